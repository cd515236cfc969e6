"""Noticing a lost sync, which PHLib does not flag: photons and overflow records just cease."""

import math
from collections.abc import Callable

from lidarctl.model.clock import Clock
from lidarctl.model.config.scan import LaserSettings
from lidarctl.model.errors import Cancelled, TransientDeviceError
from lidarctl.storage.formats.t3 import PULSES_PER_OVERFLOW

METER_GATE_S = 0.1
# Steady light leaves a silence this unlikely, in nats, once in 10^9 measurements.
_ODD_SILENCE = 21


class SyncWatch:
    """The rate meter tells for sure, but late. It is waited for only when records look wrong."""

    def __init__(self, laser: LaserSettings, clock: Clock, read_hz: Callable[[], float]) -> None:
        self._rate_hz, self._tolerance = laser.rate_mhz * 1e6, laser.rate_tolerance_ppm / 1e6
        self._clock, self._read_hz = clock, read_hz
        self._read_at_s = -math.inf
        self._photons_hz = math.inf  # So that even a first empty measurement is doubted.

    def glance(self) -> bool:
        """Read the meter, often enough to see each of its values. Returns whether it was due."""
        due = self._clock.now_s() - self._read_at_s >= METER_GATE_S / 2
        if due:
            self._check_meter()
        return due

    def check_tags(
        self, duration_s: float, photons: int, last_pulse: int, cancelled: Callable[[], bool]
    ) -> None:
        """Of a measurement that was read to its end. `last_pulse` may be an overflow's."""
        pulses = duration_s * self._rate_hz * (1 - self._tolerance) - 1
        silence = pulses - last_pulse
        if silence > PULSES_PER_OVERFLOW:
            self._check_meter()
            raise self._lost("stopped counting laser pulses during a measurement")
        if silence > 0 and photons * -math.log1p(-silence / (pulses + 1)) > _ODD_SILENCE:
            self._wait_for_meter(cancelled)
        self.check_total(duration_s, photons, cancelled)

    def check_total(self, duration_s: float, photons: int, cancelled: Callable[[], bool]) -> None:
        if not photons and self._photons_hz * duration_s > _ODD_SILENCE:
            self._wait_for_meter(cancelled)
        self.glance()

    def saw(self, photons: int, duration_s: float) -> None:
        if duration_s:
            self._photons_hz = photons / duration_s

    def _wait_for_meter(self, cancelled: Callable[[], bool]) -> None:
        self._check_meter()
        for _ in range(3):
            if cancelled():
                raise Cancelled("The measurement was stopped.")
            self._clock.sleep(METER_GATE_S / 2)
            self._check_meter()

    def _check_meter(self) -> None:
        rate_hz = self._read_hz()
        if abs(rate_hz - self._rate_hz) > self._rate_hz * self._tolerance + 2 / METER_GATE_S:
            self._read_at_s = -math.inf
            raise self._lost(
                f"sees a sync of {rate_hz / 1e6:.6g} MHz, not {self._rate_hz / 1e6:.6g} MHz"
            )
        self._read_at_s = self._clock.now_s()

    @staticmethod
    def _lost(what: str) -> TransientDeviceError:
        return TransientDeviceError(
            f"The PicoHarp {what}. Check the laser, the sync cable on channel 0, "
            "tcspc.sync_level_mv and laser.rate_mhz."
        )
