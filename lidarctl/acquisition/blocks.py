"""Takes one block at a time: mirrors and gate in place, then one measurement.

Nothing moves during a measurement, so each photon belongs to exactly one pixel and one gate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from lidarctl.acquisition.connection import Instruments
from lidarctl.acquisition.control import Control
from lidarctl.inference.plausibility import ends_early, photons_in, sees_ambient
from lidarctl.model.config import Config
from lidarctl.model.devices import DetectorMode, Histogram, TimeTags
from lidarctl.model.errors import DeviceError, TransientDeviceError

Result = TypeVar("Result")

_RETRY_WAIT_S = 0.15  # Longer than the gate time of a rate meter.
_LONGEST_BLOCK_MS = 200  # A pause waits for the block.
_SURELY_SOME_PHOTONS = 30


@dataclass(frozen=True)
class Block:
    data: TimeTags | Histogram
    delay_ps: int | None
    """As applied; None when free-running."""


@dataclass
class Overheads:
    """Running means of what this rig has been seen to need."""

    measurement_s: float = 1e-3
    gate_change_s: float = 1.5e-3
    thinking_s: float = 1e-3

    @property
    def block_s(self) -> float:
        """What every block costs besides its exposure."""
        return self.measurement_s + self.thinking_s


class BlockTaker:
    """Remembers what the devices were last told, and retakes a block after a passing fault."""

    def __init__(
        self, instruments: Instruments, config: Config, mode: DetectorMode, overheads: Overheads
    ) -> None:
        self.overheads = overheads
        self.wanted_delay_ps: int | None = None
        """The request that put the gate where it is."""
        self._instruments = instruments
        self._config = config
        self._timing = config.timing()
        self._mode = mode
        self._mode_is_set = False
        self._output_is_set = False
        self._applied_delay_ps: int | None = None
        self._angles_deg: tuple[float, float] | None = None
        self._photons_hz: float | None = None
        self._in_ambient_light = False
        self._busy = "tcspc"

    def longest_ms(self, dead_s: float) -> int:
        """The longest block that cannot overrun the buffer, even if the light doubles."""
        most_hz = 1 / max(dead_s, 1e-9)
        rate_hz = most_hz if self._photons_hz is None else min(2 * self._photons_hz + 1, most_hz)
        longest_ms = 0.8e3 * self._instruments.tcspc.buffer_records / rate_hz
        return int(max(min(longest_ms, _LONGEST_BLOCK_MS), 1))

    def take(
        self,
        angles_deg: tuple[float, float],
        delay_ps: int | None,
        length_ms: int,
        control: Control,
    ) -> Block:
        def attempt() -> Block:
            self._aim(angles_deg, delay_ps)
            data = self._measure(length_ms, control)
            return Block(data, None if delay_ps is None else self._applied_delay_ps)

        return self.retrying(attempt, control)

    def retrying(self, attempt: Callable[[], Result], control: Control) -> Result:
        """Recover the device that failed (the TCSPC, if none was addressed here) and try again."""
        retries, failed = self._config.rig.retries, None
        while True:
            try:
                if failed:
                    self._recover(failed)
                self._busy = "tcspc"
                return attempt()
            except TransientDeviceError as error:
                if not retries:
                    tries = self._config.rig.retries + 1
                    raise DeviceError(f"{error} (It failed {tries} times in a row.)") from error
                control.notify(f"{error} Trying again.", "fault")
                retries, failed = retries - 1, self._busy
                self._photons_hz = None
                self._instruments.clock.sleep(_RETRY_WAIT_S)
                if control.stopping():
                    control.checkpoint()

    def _recover(self, role: str) -> None:
        self._busy = role
        self._instruments.device(role).recover()
        self._angles_deg = self.wanted_delay_ps = None
        self._output_is_set = False
        self._mode_is_set &= role != "detector"

    def _aim(self, angles_deg: tuple[float, float], delay_ps: int | None) -> None:
        """The gate moves while the mirrors settle."""
        devices, clock = self._instruments, self._instruments.clock
        if angles_deg != self._angles_deg:
            self._busy = "scanner"
            devices.scanner.move_to(*angles_deg)
            self._angles_deg = angles_deg
        self._busy = "delayer"
        if delay_ps is not None and delay_ps != self.wanted_delay_ps:
            began_s = clock.now_s()
            self._applied_delay_ps = devices.delayer.set_delay(delay_ps)
            self.wanted_delay_ps = delay_ps
            self.overheads.gate_change_s += (
                clock.now_s() - began_s - self.overheads.gate_change_s
            ) / 4
        if not self._output_is_set:
            devices.delayer.set_output(self._mode == "gated")
            self._output_is_set = True
        if not self._mode_is_set:
            self._busy = "detector"
            devices.detector.set_mode(self._mode)
            self._mode_is_set = True
        self._busy = "scanner"
        devices.scanner.wait_settled()

    def _measure(self, length_ms: int, control: Control) -> TimeTags | Histogram:
        self._busy, clock = "tcspc", self._instruments.clock
        began_s = clock.now_s()
        data = self._instruments.tcspc.measure(length_ms, control.stopping)
        overhead_s = clock.now_s() - began_s - data.elapsed_s
        # A long block's overhead is mostly read-out, which a shorter one would not save.
        if length_ms <= 2 or overhead_s < self.overheads.measurement_s or self._photons_hz is None:
            self.overheads.measurement_s += (overhead_s - self.overheads.measurement_s) / 4
        photons = photons_in(data)
        expected = (self._photons_hz or 0) * data.elapsed_s * self._in_ambient_light
        if ends_early(data, self._timing) or (photons == 0 and expected > _SURELY_SOME_PHOTONS):
            raise TransientDeviceError(
                "The photons stopped suddenly. Check the sync, gate and detector cables."
            )
        if photons == 0 and self._instruments.tcspc.rates().sync_hz == 0:
            raise TransientDeviceError("The TCSPC sees no sync. Check the laser and its cable.")
        self._photons_hz, self._in_ambient_light = photons / data.elapsed_s, sees_ambient(data)
        return data
