"""The four device interfaces, and what passes through them.

A backend is a function `create(config, context) -> device`, registered in the entry-point group
`lidarctl.tcspc`, `lidarctl.delayer`, `lidarctl.detector` or `lidarctl.scanner`. Creating a device
touches no hardware; `open` does. Failures raise `DeviceError`, or `TransientDeviceError` where
`recover` and a retry may help. Every call returns or raises within a deadline.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from lidarctl.model.clock import Clock
from lidarctl.model.errors import InputError
from lidarctl.model.photons import Histogram as Histogram
from lidarctl.model.photons import TimeTags as TimeTags
from lidarctl.model.streams import PhotonStream
from lidarctl.model.sweeps import Sweeper

DetectorMode: TypeAlias = Literal["gated", "free-running"]


@dataclass(frozen=True)
class Request:
    """Something that only a person at the bench can do."""

    action: Literal[
        "gated", "free-running", "block-laser", "unblock-laser", "cover-detector",
        "uncover-detector", "place-target", "place-edge", "place-sheet", "dump-beam",
        "remove-target",
    ]  # fmt: skip
    message: str
    distance_m: float | None = None
    size_m: tuple[float, float] | None = None
    """The width and height of a sheet."""


Operator: TypeAlias = Callable[[Request], None]
"""Returns once the request has been carried out, or raises `Cancelled`."""


@dataclass(frozen=True)
class DeviceContext:
    """What a backend gets besides the configuration."""

    clock: Clock
    operator: Operator


@dataclass(frozen=True)
class CountRates:
    sync_hz: float
    photons_hz: float


class Device(ABC):
    """An instrument with a connection."""

    @abstractmethod
    def open(self) -> None:
        """Connect and apply the configuration. A failed attempt leaves nothing open."""

    @abstractmethod
    def close(self) -> None:
        """Release the instrument, even if restoring it fails. Safe to repeat."""

    @property
    @abstractmethod
    def identity(self) -> str:
        """Model and serial number, the same every time this unit is open."""

    def recover(self) -> None:
        """Become usable again after a `TransientDeviceError`.

        The caller then sets the delay, output, mode or position again.
        """
        self.close()
        self.open()

    def warnings(self) -> list[str]:
        """What the operator should know about the open instrument, each with its fix."""
        return []

    def settings_in_use(self) -> dict[str, bool | int | float | str]:
        """Optional: what its "auto" settings became, by name. It sends no command."""
        return {}


class Tcspc(Device):
    """Times photons against the laser's sync."""

    buffer_records: int = 2**62
    """Photons that a measurement can hold however slowly they are read."""
    link_hz: float = math.inf
    """Records a second that its connection to the computer can sustain."""

    @abstractmethod
    def measure(
        self, duration_ms: int, cancelled: Callable[[], bool] = lambda: False
    ) -> TimeTags | Histogram:
        """Run one measurement to its end and return all of it, and nothing of any other.

        Raises `TransientDeviceError` if photons may have been lost, and `Cancelled` soon after
        `cancelled()` turns true. The measurement is stopped on every way out.
        """

    def sample(
        self, duration_ms: int, cancelled: Callable[[], bool] = lambda: False
    ) -> TimeTags | Histogram:
        """Like `measure`, but up to 1 ms may be left off where that saves time."""
        return self.measure(duration_ms, cancelled)

    def check_streams(self) -> None:
        """Raise `InputError` with the reason if `stream` is not offered. Works before `open`."""
        raise InputError("This TCSPC's driver streams no markers.")

    def stream(self, duration_ms: int | None = None) -> PhotonStream:
        """Optional: start a measurement with markers, for this long or until it is closed."""
        raise InputError("This TCSPC's driver streams no markers.")

    def examine(self) -> dict[str, str]:
        """Optional: measure what the driver assumes about the unit, for `doctor` to print."""
        return {}

    @abstractmethod
    def stop(self) -> None:
        """End any measurement. Harmless when none runs."""

    @abstractmethod
    def rates(self) -> CountRates:
        """The rate meters, which may lag by their gate time."""


class Delayer(Device):
    """Delays the laser's sync to trigger the detector's gate."""

    @property
    @abstractmethod
    def max_delay_ps(self) -> int:
        """The longest delay that this unit accepts."""

    @abstractmethod
    def set_delay(self, delay_ps: int) -> int:
        """Move the gate, and return the delay really applied."""

    @abstractmethod
    def set_output(self, enabled: bool) -> None:
        """Start or stop triggering the gate."""

    most_divider: int = 1
    """The largest value that `set_divider` takes; 1 if there is no divider."""

    def set_divider(self, divider: int) -> None:
        """Optional: trigger the gate on only every so many pulses. It is 1 after `open`."""
        if divider != 1:
            raise InputError("This delayer's driver has no divider.")

    def temperature_c(self) -> float | None:
        """The delay line's temperature, where the unit reports it."""
        return None


class GatedDetector(Device):
    """A SPAD that is armed by a gate, or runs freely."""

    @abstractmethod
    def set_mode(self, mode: DetectorMode) -> None:
        """Return once the detector is in this mode, asking the operator if need be."""

    @property
    @abstractmethod
    def gate_width_s(self) -> float:
        """How long a gate stays open if no photon comes."""

    @property
    @abstractmethod
    def hold_off_s(self) -> float:
        """How long the detector is blind after a photon."""


class Scanner(Device):
    """Steers the beam. Angles are optical: x to the right (first mirror), y up (second)."""

    @abstractmethod
    def check_reach(self, x_deg: float, y_deg: float) -> None:
        """Raise `InputError` if the mirrors cannot point there. Works before `open`."""

    @abstractmethod
    def move_to(self, x_deg: float, y_deg: float) -> None:
        """Command a move within the mirrors' limits. They may still be settling on return."""

    @abstractmethod
    def wait_settled(self) -> None:
        """Return once the last move has settled."""

    @abstractmethod
    def park(self) -> None:
        """Go to the rest position within the mirrors' limits, and settle."""

    def sweeper(self) -> Sweeper:
        """The optional ability to play clocked waveforms. Moves nothing, and works before `open`.

        Raises `InputError` with the reason where this scanner can only step.
        """
        raise InputError("This scanner's driver plays no clocked waveforms.")
