"""Detects a lost sync, which PHLib does not flag: photons and overflow records just cease."""

import math
from collections.abc import Callable

from drivers.common import raise_if_cancelled
from lidarctl.model.clock import Clock
from lidarctl.model.config.scan import LaserSettings
from lidarctl.model.errors import TransientDeviceError
from lidarctl.storage.formats.t3 import PULSES_PER_OVERFLOW

METER_GATE_S = 0.1  # The rate meters count for this long, and then show a new value.
_METER_ERROR_HZ = 2 / METER_GATE_S  # A gate may take in a pulse more or less at either end.
_SUSPICIOUS_NATS = 21  # Steady light leaves a gap this unlikely once in 10^9 measurements.


class SyncMonitor:
    """The sync's rate meter is sure but late, so it is waited for only when records look wrong."""

    def __init__(self, laser: LaserSettings, clock: Clock, read_hz: Callable[[], float]) -> None:
        self._rate_hz, self._tolerance = laser.rate_mhz * 1e6, laser.rate_tolerance_ppm / 1e6
        self._clock, self._read_hz = clock, read_hz
        self._read_at_s = -math.inf
        self._photons_hz = math.inf  # So that even a first empty measurement is doubted.

    def poll(self) -> bool:
        """Check the meter if half its gate has passed, so no value is missed. True if it had."""
        due = self._clock.now_s() - self._read_at_s >= METER_GATE_S / 2
        if due:
            self._check_meter()
        return due

    def check_tags(
        self, duration_s: float, photons: int, last_pulse: int, cancelled: Callable[[], bool]
    ) -> None:
        """Check a measurement that was read to its end for a gap after its last record."""
        pulses = duration_s * self._rate_hz * (1 - self._tolerance) - 1
        gap = pulses - last_pulse
        if gap > PULSES_PER_OVERFLOW:  # Even in the dark an overflow record would have come.
            self._check_meter()
            raise _sync_lost("stopped counting laser pulses during a measurement")
        if gap > 0 and photons * -math.log1p(-gap / (pulses + 1)) > _SUSPICIOUS_NATS:
            self._wait_for_meter(cancelled)
        self.check_total(duration_s, photons, cancelled)

    def check_total(self, duration_s: float, photons: int, cancelled: Callable[[], bool]) -> None:
        """Check a measurement that is empty although the one before had light."""
        if not photons and self._photons_hz * duration_s > _SUSPICIOUS_NATS:
            self._wait_for_meter(cancelled)
        self.poll()

    def note_rate(self, photons: int, duration_s: float) -> None:
        if duration_s:
            self._photons_hz = photons / duration_s

    def _wait_for_meter(self, cancelled: Callable[[], bool]) -> None:
        self._check_meter()
        for _ in range(3):  # One and a half gates, by when the gate that is open now has ended.
            raise_if_cancelled(cancelled)
            self._clock.sleep(METER_GATE_S / 2)
            self._check_meter()

    def _check_meter(self) -> None:
        rate_hz = self._read_hz()
        if abs(rate_hz - self._rate_hz) > self._rate_hz * self._tolerance + _METER_ERROR_HZ:
            self._read_at_s = -math.inf
            raise _sync_lost(
                f"sees a sync of {rate_hz / 1e6:.6g} MHz, not {self._rate_hz / 1e6:.6g} MHz"
            )
        self._read_at_s = self._clock.now_s()


def _sync_lost(what: str) -> TransientDeviceError:
    return TransientDeviceError(
        f"The PicoHarp {what}. Check the laser, the sync cable on channel 0, "
        "tcspc.sync_level_mv and laser.rate_mhz."
    )
