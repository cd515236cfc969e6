"""Measurements on a PicoHarp 300."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from drivers.common import opened, raise_if_cancelled
from drivers.picoharp import phlib
from drivers.picoharp.blocks import BlockReader
from drivers.picoharp.fifo import CLOCK_DRIFT, LINK_HZ, NEVER_ENDED, OVERDUE_S, Fifo
from drivers.picoharp.probe import probe
from drivers.picoharp.setup import open_unit, set_up, sync_setup_for
from drivers.picoharp.stream import FifoStream
from drivers.picoharp.sync import METER_GATE_S, SyncMonitor
from lidarctl.model.config import Config
from lidarctl.model.devices import CountRates, DeviceContext, Histogram, Tcspc, TimeTags
from lidarctl.model.errors import DeviceError, InputError, TransientDeviceError
from lidarctl.model.streams import PhotonStream

Loader = Callable[[Path | None], Any]
_FIFO_RECORDS, _LONGEST_MS = 256_000, 360_000_000  # From the manual.
_SHORTEST_POLL_S, _LONGEST_POLL_S = 0.25e-3, 5e-3  # For a histogram's end: USB calls against delay.
# Not 0x100, photons above 5 % of the sync rate: pile-up is expected here, and modelled.
_WARNINGS = {
    0x001: "No sync on channel 0. Check the laser, its sync cable and tcspc.sync_level_mv.",
    0x002: "The sync is too slow for a divider. Set tcspc.sync_divider to 1.",
    0x004: "The sync is too fast. Raise tcspc.sync_divider.",
    0x010: "No photons on channel 1. Check the detector, its gate and tcspc.photon_level_mv.",
    0x040: "Over 10 million photons a second on channel 1. Attenuate the light.",
    0x400: "The laser's period is longer than the codes span. Check laser.rate_mhz.",
}


class PicoHarp(Tcspc):
    """One measurement at a time, in T3 or histogram mode."""

    def __init__(
        self, config: Config, context: DeviceContext, load: Loader = phlib.load_library
    ) -> None:
        self._settings, self._laser = config.tcspc, config.laser
        self._clock, self._load, self._sync_setup = context.clock, load, sync_setup_for(config)
        self._tagging = config.tcspc.mode == "t3"
        if self._tagging:
            self.buffer_records, self.link_hz = _FIFO_RECORDS, LINK_HZ
        self._sync = SyncMonitor(config.laser, self._clock, lambda: self._rate(phlib.SYNC_INPUT))
        self._unit: phlib.Unit | None = None
        self._stream: FifoStream | None = None
        self._serial, self._model = config.tcspc.serial_number, "PicoHarp 300"
        self._histogram_runs = self._markers_on = self._was_open = False

    @property
    def identity(self) -> str:
        return f"{self._model} {self._serial or ''}".strip()

    def open(self) -> None:
        if self._unit:
            return
        library = phlib.Phlib(self._load(self._settings.library))
        unit = open_unit(library, self._serial, self._was_open)
        self._serial, fifo = unit.serial, Fifo(unit, self._clock, self._laser)
        try:
            set_up(unit, self._settings, self._sync_setup)
            meters_valid_s = self._clock.now_s() + 2 * METER_GATE_S  # As PicoQuant's demos wait.
            if self._tagging:
                fifo.empty()
            self._clock.sleep(meters_valid_s - self._clock.now_s())
        except BaseException:
            with contextlib.suppress(DeviceError):
                fifo.stop()
            unit.release()
            raise
        self._model, self._fifo, self._blocks = unit.model, fifo, BlockReader(fifo, self._sync)
        self._unit, self._was_open = unit, True
        self._histogram_runs = self._markers_on = False

    def close(self) -> None:
        if unit := self._unit:
            try:
                with contextlib.suppress(DeviceError):
                    self.stop()
            finally:
                self._unit = None
                unit.release()

    def rates(self) -> CountRates:
        return CountRates(self._rate(phlib.SYNC_INPUT), self._rate(phlib.PHOTON_INPUT))

    def warnings(self) -> list[str]:
        self.rates()  # The library judges the rates that were last read.
        bits = self._open_unit().integer("GetWarnings")
        return [message for bit, message in _WARNINGS.items() if bits & bit]

    def settings_in_use(self) -> dict[str, bool | int | float | str]:
        return {"sync_divider": self._sync_setup.divider, "binning": self._sync_setup.binning}

    def measure(
        self, duration_ms: int, cancelled: Callable[[], bool] = lambda: False
    ) -> TimeTags | Histogram:
        return self._measure(duration_ms, True, cancelled)

    def sample(
        self, duration_ms: int, cancelled: Callable[[], bool] = lambda: False
    ) -> TimeTags | Histogram:
        return self._measure(duration_ms, False, cancelled)

    def check_streams(self) -> None:
        if not self._tagging:
            raise InputError('Histograms have no markers. Set tcspc.mode = "t3".')
        if self._unit and not self._unit.has_markers:
            raise InputError("This PicoHarp lacks the option for markers.")

    def stream(self, duration_ms: int | None = None) -> PhotonStream:
        self.check_streams()
        with self._new_measurement(markers=True):
            self._stream = FifoStream(self._fifo, self._sync, duration_ms or _LONGEST_MS)
        return self._stream

    def examine(self) -> dict[str, str]:
        if not self._tagging:
            return {}
        with self._new_measurement(markers=False):
            return probe(self._fifo)

    def stop(self) -> None:
        if not self._unit:
            return
        stream, self._stream = self._stream, None
        if stream:
            stream.close()
        self._fifo.stop()
        if self._histogram_runs:
            self._unit.call("StopMeas")
            self._histogram_runs = False

    def _measure(
        self, duration_ms: int, exact: bool, cancelled: Callable[[], bool]
    ) -> TimeTags | Histogram:
        if not 1 <= duration_ms <= _LONGEST_MS or duration_ms != int(duration_ms):
            raise InputError(
                f"The PicoHarp measures for whole milliseconds from 1 to {_LONGEST_MS:,}, "
                f"not {duration_ms}."
            )
        with self._new_measurement(markers=False):
            if self._tagging:
                return self._blocks.take(int(duration_ms), exact, cancelled)
            return self._take_histogram(int(duration_ms), cancelled)

    @contextlib.contextmanager
    def _new_measurement(self, markers: bool) -> Iterator[None]:
        """Stop any earlier measurement and switch the marker input. Stop again on a failure."""
        unit = self._open_unit()
        self.stop()
        if markers != self._markers_on:  # An open input could pick up noise.
            wired = self._settings.marker_input
            unit.call("SetMarkerEnable", *(int(markers and n == wired) for n in (1, 2, 3, 4)))
            self._markers_on = markers
        try:
            yield
        except BaseException:
            self._fifo.mark_unknown()
            with contextlib.suppress(DeviceError):  # It is tried again before the next start.
                self.stop()
            raise

    def _take_histogram(self, duration_ms: int, cancelled: Callable[[], bool]) -> Histogram:
        unit, clock = self._open_unit(), self._clock
        unit.call("ClearHistMem", 0)
        self._histogram_runs = True
        unit.call("StartMeas", duration_ms)
        end_s = clock.now_s() + duration_ms / 1e3
        while clock.now_s() < end_s or not unit.integer("CTCStatus"):
            raise_if_cancelled(cancelled)
            if clock.now_s() > end_s + OVERDUE_S + duration_ms / 1e3 * CLOCK_DRIFT:
                raise TransientDeviceError(NEVER_ENDED)
            self._sync.poll()
            clock.sleep(min(max(end_s - clock.now_s(), _SHORTEST_POLL_S), _LONGEST_POLL_S))
        self.stop()
        counts = unit.read_histogram(self._sync_setup.codes)
        if unit.checked_flags() & phlib.FLAG_OVERFLOW or counts.max() >= phlib.FULL_COUNTER:
            raise DeviceError(
                f"A counter of the PicoHarp's histogram clipped at {phlib.FULL_COUNTER:,} within "
                f"{duration_ms} ms. Shorten acquisition.block_ms, or attenuate the light."
            )
        self._sync.check_total(duration_ms / 1e3, int(counts.sum()), cancelled)
        self._sync.note_rate(int(counts.sum()), duration_ms / 1e3)
        return Histogram(counts, unit.resolution_s, duration_ms / 1e3)

    def _rate(self, channel: int) -> float:
        return float(self._open_unit().integer("GetCountRate", channel))

    def _open_unit(self) -> phlib.Unit:
        return opened(self._unit, "PicoHarp")
