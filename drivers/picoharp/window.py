"""One block of time tags: reads sized by the rate, and an end set by the count of pulses."""

from collections.abc import Callable

import numpy as np

from drivers.picoharp.fifo import (
    LINK_HZ,
    PACKET_RECORDS,
    WATCHDOG_S,
    Fifo,
    surely_to_come,
    whole_packets,
)
from drivers.picoharp.sync import SyncWatch
from drivers.picoharp.unit import Unit
from lidarctl.model.config.scan import LaserSettings
from lidarctl.model.errors import Cancelled
from lidarctl.model.photons import TimeTags, first_live_pulse
from lidarctl.model.streams import Records
from lidarctl.storage.formats.t3 import PULSES_PER_OVERFLOW

_OPEN_END_MS = round(WATCHDOG_S * 1e3) - 10
"""Running on fills the last read. The measurement still ends before that read gives up, which
lets out a last packet that is only part full."""
_BRIGHT_HZ = 0.8 * LINK_HZ
_LONGEST_READ_S, _MOST_LEFT_OFF_S = 0.01, 0.8e-3


class Windows:
    """Remembers the last rate, from which the next measurement is planned."""

    def __init__(
        self, unit: Unit, fifo: Fifo, sync: SyncWatch, laser: LaserSettings, resolution_s: float
    ) -> None:
        self._unit, self._fifo, self._sync, self._resolution_s = unit, fifo, sync, resolution_s
        self._period_s, self._tolerance = 1e-6 / laser.rate_mhz, laser.rate_tolerance_ppm / 1e6
        self._records_hz = 0.0

    def take(self, duration_ms: int, exact: bool, cancelled: Callable[[], bool]) -> TimeTags:
        """Unless `exact`, what the blind start and the last packet would cost is left off."""
        wanted = round(duration_ms / 1e3 / self._period_s)
        while True:
            # In sunlight, running on would leave more to read than USB can catch up with.
            bright = self._records_hz > _BRIGHT_HZ
            dark = self._records_hz * _OPEN_END_MS / 1e3 < PACKET_RECORDS
            timed = bright or not self._fifo.holds
            extra_ms = int(exact) if timed else 1 if dark else _OPEN_END_MS
            run_ms = duration_ms + extra_ms + int(duration_ms * 2 * self._tolerance)
            self._fifo.start(run_ms)
            reads = self._read(wanted, run_ms, trimmed=not extra_ms, cancelled=cancelled)
            self._unit.check_fifo()
            tags = self._cut(reads, wanted, run_ms, cancelled)
            self._fifo.stop()
            if tags.elapsed_s >= wanted * self._period_s - (not exact) * _MOST_LEFT_OFF_S:
                return tags
            # Too much could have been leftovers, and was dropped. Now there are none.
            if not self._fifo.drained:
                self._fifo.distrust()
            self._records_hz = 0.0

    def _first_live(self, reads: list[Records]) -> int:
        first = next((int(read.pulse[0]) for read in reads if len(read.pulse)), None)
        return max(first_live_pulse(first, self._period_s), self._fifo.from_pulse + 1)

    def _read(
        self, wanted: int, run_ms: int, *, trimmed: bool, cancelled: Callable[[], bool]
    ) -> list[Records]:
        fifo, reads, records = self._fifo, list[Records](), 0
        # The light may have changed, so the first read only samples it.
        count = whole_packets(min(self._records_hz * wanted * self._period_s, 2 * PACKET_RECORDS))
        while not fifo.drained:
            if cancelled():
                raise Cancelled("The measurement was stopped.")
            read = fifo.read(count)
            if self._sync.glance():
                self._unit.check_fifo()
            if not len(read.words):
                continue
            reads.append(read)
            records, first = records + len(read.words), self._first_live(reads)
            left = first + wanted - fifo.until_pulse
            per_pulse = records / max(fifo.until_pulse - first, 1)
            self._records_hz = per_pulse / self._period_s
            if trimmed:
                left = fifo.pulses_in(run_ms) - fifo.until_pulse
                to_come = surely_to_come(records, fifo.until_pulse - first, left)
                if to_come < PACKET_RECORDS and records >= PACKET_RECORDS:
                    break
                count = whole_packets(to_come, -1)
            elif left > 0:
                count = whole_packets(left * per_pulse)
            else:
                break
            count = min(count, whole_packets(self._records_hz * _LONGEST_READ_S))
        return reads

    def _cut(
        self, reads: list[Records], wanted: int, run_ms: int, cancelled: Callable[[], bool]
    ) -> TimeTags:
        fifo, first, whole = self._fifo, self._first_live(reads), Records.joined(reads)
        until = whole.until_pulse
        if fifo.drained and fifo.fresh and fifo.whole:
            self._sync.check_tags(run_ms / 1e3, len(whole.pulse), until, cancelled)
            until = fifo.pulses_in(run_ms)
            self._records_hz = len(whole.words) / run_ms * 1e3
        end = max(min(first + wanted, until), first)
        low, high = np.searchsorted(whole.pulse, [first, end])
        self._sync.saw(high - low, (end - first) * self._period_s)
        return TimeTags(
            whole.pulse[low:high] - first,
            whole.code[low:high],
            self._resolution_s,
            (end - first) * self._period_s,
            whole.words[: high + (end - 1) // PULSES_PER_OVERFLOW],
            began_pulse=first,
        )
