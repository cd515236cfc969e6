"""Photons and markers in one measurement that goes on, read on a thread of its own."""

import math
import sys
from collections import deque

from drivers.picoharp.fifo import PACKET_RECORDS, Fifo, surely_to_come, whole_packets
from drivers.picoharp.sync import SyncWatch
from drivers.picoharp.unit import Unit
from lidarctl.model.clock import Clock, Sideline
from lidarctl.model.errors import TransientDeviceError
from lidarctl.model.streams import PhotonStream, Records

_SHORTEST_READ_S, _LEFT_OFF_S = 2e-3, 0.25e-3
_SWITCH_S = 0.5e-3
_LEFTOVER_RECORDS = 8192
_MOST_WAITING_RECORDS = 1 << 25


class FifoStream(PhotonStream):
    """While it is open, nothing else may call the library."""

    def __init__(
        self, unit: Unit, fifo: Fifo, sync: SyncWatch, clock: Clock, period_s: float
    ) -> None:
        self._unit, self._fifo, self._sync = unit, fifo, sync
        self._clock, self._period_s = clock, period_s
        self._reads: deque[Records] = deque()
        self._read_records = self._taken_records = self._until_pulse = 0
        self._closing = False
        self._reader: Sideline | None = None
        self._backlog_s = 0.0

    def start(self, duration_ms: int) -> None:
        self._end_pulse = self._fifo.pulses_in(duration_ms)
        self._fifo.start(duration_ms)
        # A read takes the interpreter's lock several times, and a busy window keeps it for 5 ms.
        self._switch_s = sys.getswitchinterval()
        sys.setswitchinterval(min(self._switch_s, _SWITCH_S))
        self._reader = Sideline(self._clock, self._keep_reading, "PicoHarp reader")

    def _keep_reading(self) -> None:
        fifo, clock, count = self._fifo, self._clock, whole_packets(0)
        least_lag_s, last_pulse = math.inf, None
        while not (self._closing or fifo.drained):
            read = fifo.read(count)
            self._unit.check_fifo()  # Before anybody sees the records.
            self._sync.glance()
            if not len(read.words):
                # Leftovers must be passed before the new records fill the FIFO behind them.
                count = count if fifo.fresh else min(2 * count, _LEFTOVER_RECORDS)
                continue
            self._reads.append(read)
            self._read_records += len(read.words)
            if self._read_records - self._taken_records > _MOST_WAITING_RECORDS:
                raise TransientDeviceError("The computer does not keep up. Close other programs.")
            # The two clocks drift apart, so the least lag seen is slowly forgotten.
            lag_s = clock.now_s() - read.until_pulse * self._period_s
            if last_pulse is not None:
                span_s = max(read.until_pulse - last_pulse, 1) * self._period_s
                least_lag_s = min(least_lag_s + span_s * 1e-3, lag_s)
                self._backlog_s = lag_s - least_lag_s
                # Short reads answer soon. Long ones waste less of the link, to catch up.
                wanted_s = max(_SHORTEST_READ_S, self._backlog_s / 2)
                count = whole_packets(min(len(read.words) / span_s * wanted_s, 4 * count), -1)
                left = self._end_pulse - read.until_pulse
                surely = surely_to_come(len(read.words), span_s / self._period_s, left)
                if surely < PACKET_RECORDS and left * self._period_s < _LEFT_OFF_S:
                    return  # Asking for the last few records would hold the read.
                count = min(count, whole_packets(surely, -1))
            last_pulse = read.until_pulse

    @property
    def backlog_s(self) -> float:
        return self._backlog_s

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
            sys.setswitchinterval(self._switch_s)
            if reader.error:
                self._fifo.distrust()
        self._fifo.stop()
