"""Measurements on a PicoHarp 300."""

import contextlib
import ctypes
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drivers.common import opened
from drivers.picoharp import phlib
from drivers.picoharp.phlib import Phlib
from drivers.picoharp.setup import claim, plan_for, set_up
from drivers.picoharp.sync import METER_GATE_S, SyncWatch
from lidarctl.model.arrays import Counts
from lidarctl.model.clock import Clock
from lidarctl.model.config import Config
from lidarctl.model.devices import CountRates, DeviceContext, Histogram, Tcspc, TimeTags
from lidarctl.model.errors import Cancelled, DeviceError, InputError, TransientDeviceError
from lidarctl.storage.formats.t3 import T3Decoder

Loader = Callable[[Path | None], Any]

_FIFO_RECORDS = 256_000
_LONGEST_MS = 360_000_000
_OVERDUE_S = 2.0
_DRAIN_S = 30.0
_SHORTEST_POLL_S, _LONGEST_POLL_S = 0.25e-3, 5e-3
# Records can trail the end of a measurement, so PicoQuant's demos read five more times. Where
# an empty read blocks (for up to 80 ms), one has waited longer than those five would.
_EMPTY_READS, _BLOCKED_READ_S = 5, 0.04

# Not 0x100, photons above 5 % of the sync rate: pile-up is expected here, and modelled.
_WARNINGS = {
    0x001: "No sync on channel 0. Check the laser, its sync cable and tcspc.sync_level_mv.",
    0x002: "The sync is too slow for a divider. Set tcspc.sync_divider to 1.",
    0x004: "The sync is too fast. Raise tcspc.sync_divider.",
    0x010: "No photons on channel 1. Check the detector, its gate and tcspc.photon_level_mv.",
    0x040: "Over 10 million photons a second on channel 1. Attenuate the light.",
    0x400: "The laser's period is longer than the codes span. Check laser.rate_mhz.",
}


def create(config: Config, context: DeviceContext, load: Loader = phlib.load_library) -> Tcspc:
    return PicoHarp(config, context.clock, load)


class PicoHarp(Tcspc):
    """One measurement at a time, in T3 or histogram mode."""

    def __init__(self, config: Config, clock: Clock, load: Loader) -> None:
        self._settings, self._plan = config.tcspc, plan_for(config)
        self._clock, self._load = clock, load
        self._tagging = config.tcspc.mode == "t3"
        if self._tagging:
            self.buffer_records = _FIFO_RECORDS
        self._sync = SyncWatch(config.laser, clock, lambda: self._rate(phlib.SYNC_INPUT))
        self._buffer = np.zeros(phlib.READ_RECORDS, np.uint32)
        self._pointer = self._buffer.ctypes.data_as(ctypes.POINTER(ctypes.c_uint))
        self._library: Phlib | None = None
        self._index, self._serial = 0, config.tcspc.serial_number
        self._model, self._resolution_s = "PicoHarp 300", 0.0
        self._unfinished = False

    @property
    def identity(self) -> str:
        return f"{self._model} {self._serial or ''}".strip()

    def open(self) -> None:
        if self._library:
            return
        library = Phlib(self._load(self._settings.library))
        self._index, self._serial = claim(library, self._serial)
        try:
            self._model, self._resolution_s = set_up(
                library, self._index, self._settings, self._plan
            )
            self._clock.sleep(2 * METER_GATE_S)  # Until then the rate meters are invalid.
        except BaseException:
            library.status("CloseDevice", self._index)
            raise
        self._library, self._unfinished = library, False

    def close(self) -> None:
        if library := self._library:
            self._library = None
            try:
                if self._unfinished:
                    library.status("StopMeas", self._index)
            finally:
                library.status("CloseDevice", self._index)

    def rates(self) -> CountRates:
        return CountRates(self._rate(phlib.SYNC_INPUT), self._rate(phlib.PHOTON_INPUT))

    def warnings(self) -> list[str]:
        self.rates()  # The library judges the rates that were last read.
        bits = self._integer("GetWarnings")
        return [message for bit, message in _WARNINGS.items() if bits & bit]

    def measure(
        self, duration_ms: int, cancelled: Callable[[], bool] = lambda: False
    ) -> TimeTags | Histogram:
        if not 1 <= duration_ms <= _LONGEST_MS or duration_ms != int(duration_ms):
            raise InputError(
                f"The PicoHarp measures for whole milliseconds from 1 to {_LONGEST_MS:,}, "
                f"not {duration_ms}."
            )
        self.stop()
        take = self._take_tags if self._tagging else self._take_histogram
        try:
            return take(int(duration_ms), cancelled)
        except BaseException:
            with contextlib.suppress(DeviceError):  # It is tried again before the next start.
                self.stop()
            raise

    def stop(self) -> None:
        if not (self._library and self._unfinished):
            return
        # Whether a stop or a start clears the FIFO is unknown, so it is emptied on both sides.
        try:
            if self._tagging:
                for _ in range(_FIFO_RECORDS // phlib.READ_RECORDS + 1):
                    if len(self._read()) < phlib.READ_RECORDS:
                        break
        finally:
            self._call("StopMeas")
        if self._tagging:
            for _records in self._drain():
                pass
        self._unfinished = False

    def _take_tags(self, duration_ms: int, cancelled: Callable[[], bool]) -> TimeTags:
        reads = []
        for _ in self._running(duration_ms, cancelled):
            reads.append(self._read())
            self._check_flags()
        reads.extend(self._drain())
        self._check_flags()
        self._call("StopMeas")

        records, duration_s = np.concatenate(reads), duration_ms / 1e3
        events = T3Decoder().decode(records)
        pulse = events.pulse
        last_pulse = int(pulse[-1]) if len(pulse) else 0
        if (pulse[1:] < pulse[:-1]).any() or (events.channel - 1).max(initial=0) > 3:
            raise TransientDeviceError(
                "The PicoHarp's records are corrupt or out of order. Check its USB cable."
            )
        self._unfinished = False
        self._sync.check_tags(duration_s, len(pulse), last_pulse, events.overflows)
        return TimeTags(pulse, events.code, self._resolution_s, duration_s, records)

    def _take_histogram(self, duration_ms: int, cancelled: Callable[[], bool]) -> Histogram:
        self._call("ClearHistMem", 0)
        for _ in self._running(duration_ms, cancelled):
            pass
        self._call("StopMeas")
        self._unfinished = False
        self._call("GetHistogram", self._pointer, 0)
        counts = self._buffer[: self._plan.codes].copy()
        if self._check_flags() & phlib.FLAG_OVERFLOW or counts.max() >= phlib.FULL_COUNTER:
            raise DeviceError(
                f"A counter of the PicoHarp's histogram clipped at {phlib.FULL_COUNTER:,} within "
                f"{duration_ms} ms. Shorten acquisition.block_ms, or attenuate the light."
            )
        self._sync.check_total(duration_ms / 1e3, int(counts.sum()))
        return Histogram(counts, self._resolution_s, duration_ms / 1e3)

    def _running(self, duration_ms: int, cancelled: Callable[[], bool]) -> Iterator[None]:
        """Start a measurement, and yield for each poll, at least once, until it has ended."""
        clock = self._clock
        self._unfinished = True
        self._call("StartMeas", duration_ms)
        end_s = clock.now_s() + duration_ms / 1e3
        while True:
            if cancelled():
                raise Cancelled("The measurement was stopped.")
            began_s = clock.now_s()
            yield
            self._sync.glance()
            now_s = clock.now_s()
            if now_s < end_s:
                # Polls crowd towards the end, so that little is left to transfer after it.
                poll_s = min(max((end_s - now_s) / 4, _SHORTEST_POLL_S), _LONGEST_POLL_S)
                clock.sleep(min(began_s + poll_s, end_s) - now_s)
                if clock.now_s() < end_s:
                    continue
            if self._integer("CTCStatus"):
                return
            # The two clocks may drift apart by far less than this share.
            if now_s > end_s + _OVERDUE_S + duration_ms / 1e6:
                raise TransientDeviceError(
                    "The PicoHarp's measurement did not end. Switch it off and on."
                )
            clock.sleep(_SHORTEST_POLL_S)

    def _drain(self) -> Iterator[Counts]:
        """What is left in the FIFO once no more is coming."""
        deadline_s, empty = self._clock.now_s() + _DRAIN_S, 0
        while empty < _EMPTY_READS:
            began_s = self._clock.now_s()
            if began_s > deadline_s:
                raise TransientDeviceError(
                    "The PicoHarp keeps sending after its measurement. Switch it off and on."
                )
            if len(records := self._read()):
                empty = 0
                yield records
            elif self._clock.now_s() - began_s > _BLOCKED_READ_S:
                return
            else:
                empty += 1

    def _read(self) -> Counts:
        # Never retried: a lost block may hold overflow records.
        return self._buffer[: self._integer("ReadFiFo", self._pointer, phlib.READ_RECORDS)].copy()

    def _check_flags(self) -> int:
        flags = self._integer("GetFlags")
        if flags & phlib.FLAG_SYSTEM_ERROR:
            raise TransientDeviceError(
                "The PicoHarp reports a system error. Switch it off and on; PHLib 3.0.0.3 cures "
                "occasional ones."
            )
        if self._tagging and flags & phlib.FLAG_FIFO_FULL:
            raise TransientDeviceError(
                "The PicoHarp's FIFO overran, so photons were lost. Shorten acquisition.block_ms, "
                "attenuate the light, or give it a USB port of its own."
            )
        return flags

    def _rate(self, channel: int) -> float:
        return float(self._integer("GetCountRate", channel))

    def _call(self, name: str, *arguments: Any) -> None:
        opened(self._library, "PicoHarp").call(name, self._index, *arguments)

    def _integer(self, name: str, *arguments: Any) -> int:
        return opened(self._library, "PicoHarp").integer(name, self._index, *arguments)
