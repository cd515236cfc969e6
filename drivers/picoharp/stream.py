"""Photons and markers in one measurement that goes on, read on a thread of its own."""

import math
import sys
from collections import deque

from drivers.picoharp.fifo import CLOCK_DRIFT, PACKET_RECORDS, Fifo, fewest_to_come, whole_packets
from drivers.picoharp.sync import SyncMonitor
from lidarctl.model.clock import ClockedThread
from lidarctl.model.errors import TransientDeviceError
from lidarctl.model.streams import PhotonStream, Records

_SHORTEST_READ_S = 2e-3  # Short reads answer soon. Long ones waste less of the link, to catch up.
_LEFT_OFF_S = 0.25e-3  # So much of a measurement's end is given up to avoid a held read.
# A read takes the interpreter's lock several times, and a busy window would keep it for 5 ms.
_SWITCH_INTERVAL_S = 0.5e-3
_LEFTOVER_READ_RECORDS = 8192  # Larger reads pass leftovers sooner, but take longer to fill.
_MOST_WAITING_RECORDS = 1 << 25  # Bounds the memory: about 7 s at the link's full rate.


class FifoStream(PhotonStream):
    """Creating it starts the measurement. While it is open, nothing else may call the library."""

    backlog_s: float = 0.0

    def __init__(self, fifo: Fifo, sync: SyncMonitor, duration_ms: int) -> None:
        self._fifo, self._sync, self.resolution_s = fifo, sync, fifo.unit.resolution_s
        self._reads: deque[Records] = deque()
        self._read_records = self._taken_records = self._until_pulse = 0
        self._closing, self._end_pulse = False, fifo.pulses_in(duration_ms)
        fifo.start(duration_ms, marked=True)
        self.began_s, self._begun_by_s = fifo.began_s, fifo.clock.now_s()
        self._usual_switch_s = sys.getswitchinterval()
        sys.setswitchinterval(min(self._usual_switch_s, _SWITCH_INTERVAL_S))
        self._reader: ClockedThread | None = ClockedThread(
            fifo.clock, self._keep_reading, "PicoHarp reader"
        )

    def _keep_reading(self) -> None:
        fifo, period_s, count = self._fifo, self._fifo.period_s, PACKET_RECORDS
        least_lag_s, last_pulse = self._begun_by_s, None
        while not (self._closing or fifo.drained):
            read = fifo.read(count)
            fifo.unit.check_fifo()  # Before anybody sees the records.
            self._sync.poll()
            if not len(read.words):
                # Leftovers must be passed before the new records fill the FIFO behind them.
                count = count if fifo.past_leftovers else min(2 * count, _LEFTOVER_READ_RECORDS)
                continue
            self._reads.append(read)
            self._read_records += len(read.words)
            if self._read_records - self._taken_records > _MOST_WAITING_RECORDS:
                raise TransientDeviceError("The computer does not keep up. Close other programs.")
            # The two clocks drift apart, so the least lag seen is slowly forgotten.
            lag_s = fifo.clock.now_s() - read.until_pulse * period_s
            if last_pulse is None:
                if fifo.kept_from_pulse is not None:  # Pulses do not count from the start.
                    least_lag_s = math.inf
            else:
                span_s = max(read.until_pulse - last_pulse, 1) * period_s
                least_lag_s = min(least_lag_s + span_s * CLOCK_DRIFT, lag_s)
                self.backlog_s = lag_s - least_lag_s
                wanted_s = max(_SHORTEST_READ_S, self.backlog_s)
                count = whole_packets(min(len(read.words) / span_s * wanted_s, 4 * count), -1)
                left = self._end_pulse - read.until_pulse
                to_come = fewest_to_come(len(read.words), span_s / period_s, left)
                if to_come < PACKET_RECORDS and left * period_s < _LEFT_OFF_S:
                    return  # Asking for the last few records would hold the read.
                count = min(count, whole_packets(to_come, -1))
            last_pulse = read.until_pulse

    @property
    def ended(self) -> bool:
        return not self._reads and (self._reader is None or self._reader.done)

    def take(self) -> Records:
        if self._reader and self._reader.error:
            raise self._reader.error
        reads = [self._reads.popleft() for _ in range(len(self._reads))]
        records = Records.joined(reads, self._until_pulse)
        self._until_pulse = records.until_pulse
        self._taken_records += len(records.words)
        return records

    def close(self) -> None:
        reader, self._closing = self._reader, True
        if reader:
            reader.join()
            self._reader = None
            sys.setswitchinterval(self._usual_switch_s)
            if reader.error:
                self._fifo.mark_unknown()
        self._fifo.stop()
