"""One block of time tags: reads sized by the rate, and an end set by the count of pulses."""

from collections.abc import Callable

import numpy as np

from drivers.common import raise_if_cancelled
from drivers.picoharp.fifo import (
    LINK_HZ,
    PACKET_RECORDS,
    WATCHDOG_S,
    Fifo,
    fewest_to_come,
    whole_packets,
)
from drivers.picoharp.sync import SyncMonitor
from lidarctl.model.photons import TimeTags, first_live_pulse
from lidarctl.model.streams import Records
from lidarctl.storage.formats.t3 import PULSES_PER_OVERFLOW

_RUN_ON_MS = round(WATCHDOG_S * 1e3) - 10
"""How long a measurement runs on after its block, so that photons fill the last read. It still
ends before that read times out, which lets out a last packet that is only part full."""
_BRIGHT_HZ = 0.8 * LINK_HZ  # Above this, running on leaves more records than USB catches up with.
_LONGEST_READ_S = 0.01  # Longer reads cost fewer USB calls, but a stop has to wait for one.
_MOST_LEFT_OFF_S = 0.8e-3  # Of a block that need not be exact; `Tcspc.sample` allows 1 ms.


class BlockReader:
    """Measures blocks of time tags, planning each by the rate of records in the one before."""

    def __init__(self, fifo: Fifo, sync: SyncMonitor) -> None:
        self._fifo, self._sync, self._period_s = fifo, sync, fifo.period_s
        self._records_hz = 0.0

    def take(self, duration_ms: int, exact: bool, cancelled: Callable[[], bool]) -> TimeTags:
        """Unless `exact`, what the blind start and the last packet would cost is left off."""
        fifo, wanted = self._fifo, round(duration_ms / 1e3 / self._period_s)
        while True:
            if self._records_hz > _BRIGHT_HZ or not fifo.holds_reads:
                extra_ms = 1 if exact else 0  # To make up for the blind start.
            else:  # In the dark, running on would not fill a read either.
                dark = self._records_hz * _RUN_ON_MS / 1e3 < PACKET_RECORDS
                extra_ms = 1 if dark else _RUN_ON_MS
            run_ms = duration_ms + extra_ms + int(duration_ms * 2 * fifo.rate_tolerance)
            fifo.start(run_ms)
            reads = self._read(wanted, run_ms, trimmed=not extra_ms, cancelled=cancelled)
            fifo.unit.check_fifo()
            tags = self._cut(reads, wanted, run_ms, cancelled)
            fifo.stop()
            if tags.elapsed_s >= wanted * self._period_s - (not exact) * _MOST_LEFT_OFF_S:
                return tags
            # Too much could have been leftovers, and was dropped. Repeat with an empty FIFO.
            if not fifo.drained:
                fifo.mark_unknown()
            self._records_hz = 0.0

    def _first_live(self, reads: list[Records]) -> int:
        first = next((int(read.pulse[0]) for read in reads if len(read.pulse)), None)
        return max(first_live_pulse(first, self._period_s), (self._fifo.kept_from_pulse or 0) + 1)

    def _read(
        self, wanted: int, run_ms: int, *, trimmed: bool, cancelled: Callable[[], bool]
    ) -> list[Records]:
        """Read `wanted` live pulses, or if `trimmed`, as many as come in whole packets."""
        fifo, reads, records = self._fifo, list[Records](), 0
        # The light may have changed, so the first read only samples it.
        count = whole_packets(min(self._records_hz * wanted * self._period_s, 2 * PACKET_RECORDS))
        while not fifo.drained:
            raise_if_cancelled(cancelled)
            read = fifo.read(count)
            if self._sync.poll():
                fifo.unit.check_fifo()
            if not len(read.words):
                continue
            reads.append(read)
            records, first = records + len(read.words), self._first_live(reads)
            left = first + wanted - fifo.until_pulse
            per_pulse = records / max(fifo.until_pulse - first, 1)
            self._records_hz = per_pulse / self._period_s
            if trimmed:
                left = fifo.pulses_in(run_ms) - fifo.until_pulse
                to_come = fewest_to_come(records, fifo.until_pulse - first, left)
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
        fifo, first, joined = self._fifo, self._first_live(reads), Records.joined(reads)
        until = joined.until_pulse
        if fifo.drained and fifo.past_leftovers and fifo.kept_from_pulse is None:
            self._sync.check_tags(run_ms / 1e3, len(joined.pulse), until, cancelled)
            until = fifo.pulses_in(run_ms)
            self._records_hz = len(joined.words) / run_ms * 1e3
        end = max(min(first + wanted, until), first)
        low, high = np.searchsorted(joined.pulse, [first, end])
        self._sync.note_rate(high - low, (end - first) * self._period_s)
        return TimeTags(
            joined.pulse[low:high] - first,
            joined.code[low:high],
            fifo.unit.resolution_s,
            (end - first) * self._period_s,
            joined.words[: high + (end - 1) // PULSES_PER_OVERFLOW],
            began_pulse=first,
        )
