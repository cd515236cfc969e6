"""A stand-in for PHLib 3.0, whose exports are C function pointers with prototypes of its own."""

import ctypes
from collections.abc import Callable
from ctypes import c_double, c_int, c_void_p
from typing import Any

import numpy as np

from lidarctl.model.arrays import Counts
from sim_devices.emulators.picoharp import PicoHarpUnit
from sim_devices.emulators.world import World

SERIAL_NUMBER = "1000001"

_ERRORS = {
    0: "NONE", -1: "DEVICE_OPEN_FAIL", -2: "DEVICE_BUSY", -10: "DEVICE_NOT_OPEN",
    -16: "INSTANCE_RUNNING", -17: "INVALID_ARGUMENT", -18: "INVALID_MODE", -19: "INVALID_OPTION",
    -22: "NOT_INITIALIZED", -23: "NOT_CALIBRATED", -36: "USB_VCMD_FAIL", -37: "USB_BULKRD_FAIL",
}  # fmt: skip
# One letter an argument: i is an int, and p a pointer.
_PROTOTYPES = {
    "GetLibraryVersion": "p", "GetErrorString": "pi", "OpenDevice": "ip", "CloseDevice": "i",
    "Initialize": "ii", "GetHardwareInfo": "ippp", "GetFeatures": "ip",
    "GetHardwareDebugInfo": "ip", "Calibrate": "i", "SetSyncDiv": "ii", "SetInputCFD": "iiii",
    "SetSyncOffset": "ii", "SetBinning": "ii", "SetOffset": "ii", "SetStopOverflow": "iii",
    "SetMultistopEnable": "ii", "GetResolution": "ip", "ClearHistMem": "ii", "StartMeas": "ii",
    "CTCStatus": "ip", "StopMeas": "i", "GetHistogram": "ipi", "GetCountRate": "iip",
    "GetFlags": "ip", "GetWarnings": "ip", "ReadFiFo": "ipip", "SetMarkerEnable": "iiiii",
    "SetMarkerEdges": "iiiii", "SetMarkerHoldoffTime": "ii",
}  # fmt: skip
_WITHOUT_USB = ("GetLibraryVersion", "GetErrorString", "OpenDevice", "CloseDevice")


class _Failure(Exception):
    """Carries a function's error code."""


def _require(condition: object, code: int = -17) -> None:
    if not condition:
        raise _Failure(code)


def _put_text(address: int, text: str) -> None:
    ctypes.memmove(address, text.encode() + b"\0", len(text) + 1)


def _put_int(address: int, value: int) -> None:
    c_int.from_address(address).value = int(value)


def _words(address: int, count: int) -> Counts:
    return np.frombuffer(memoryview((ctypes.c_uint32 * count).from_address(address)), np.uint32)


class Library:
    """What `ctypes.CDLL` would return."""

    def __init__(self, functions: "Functions") -> None:
        self._callbacks: list[Any] = []  # Their machine code lives only as long as they do.
        self._escaped: list[BaseException] = []
        for name, letters in _PROTOTYPES.items():
            prototype = ctypes.CFUNCTYPE(c_int, *(c_int if x == "i" else c_void_p for x in letters))
            self._callbacks.append(prototype(self._guarded(functions, name)))
            address = ctypes.cast(self._callbacks[-1], c_void_p).value
            assert address is not None
            export: Any = ctypes.CFUNCTYPE(c_int)(address)  # The caller must declare it.
            export.errcheck = self._raise_escaped
            setattr(self, f"PH_{name}", export)

    def _guarded(self, functions: "Functions", name: str) -> Callable[..., int]:
        def callback(*arguments: int) -> int:
            try:
                functions.dispatch(name, *arguments)
            except _Failure as failure:
                return int(failure.args[0])
            except BaseException as error:  # ctypes would swallow it, even Ctrl+C.
                self._escaped.append(error)
            return 0

        return callback

    def _raise_escaped(self, result: int, *_: object) -> int:
        if self._escaped:
            raise self._escaped.pop()
        return result


class Functions:
    """PHLib's functions, named without `PH_`. `dispatch` checks and drops the device index."""

    def __init__(self, world: World, seed: int) -> None:
        self._world, self._faults = world, world.faults
        self.unit = PicoHarpUnit(world, seed)
        self.version, self.features = "3.0", 0x07
        self.serials = {0: SERIAL_NUMBER}
        """By device index. Only one unit at a time can be initialised."""
        self.busy: set[int] = set()
        """Indices that another program holds."""
        self.opened: set[int] = set()
        self.cfd_mv: dict[int, tuple[int, int]] = {}
        self.system_error = False
        self._initialised: int | None = None
        self._calibrated = self._unplugged = False
        self._rates_hz = [0, 0]

    def dispatch(self, name: str, *arguments: int) -> None:
        if name in _WITHOUT_USB:
            getattr(self, name)(*arguments)
            return
        index, *rest = arguments
        _require(index in self.opened, -10)
        _require(name == "Initialize" or index == self._initialised, -22)
        world, slow = self._world, name in ("StartMeas", "StopMeas")
        latency_ms = world.truth.start_stop_ms / 2 if slow else world.settings.usb_call_ms
        self.unit.take_time(latency_ms / 1e3)
        if self._faults.strikes("tcspc-unplugged"):
            self._unplugged = True
            self.unit.stop()
        if self._faults.strikes("usb-error") or self._unplugged:
            if name == "ReadFiFo":
                self.unit.read(np.empty(rest[1], np.uint32))  # The block is lost on the way.
            raise _Failure(-37 if name in ("ReadFiFo", "GetHistogram") else -36)
        if name == "Initialize":
            self._initialised = index
        getattr(self, name)(*rest)

    def GetLibraryVersion(self, version: int) -> None:
        _put_text(version, self.version)

    def GetErrorString(self, text: int, code: int) -> None:
        _require(code in _ERRORS)
        _put_text(text, f"ERROR_{_ERRORS[code]}")

    def OpenDevice(self, index: int, serial: int) -> None:
        _require(0 <= index < 8)
        _require(index in self.serials and not self._faults.strikes("tcspc-unplugged"), -1)
        _require(index not in self.busy | self.opened, -2)
        _put_text(serial, self.serials[index])
        self.opened.add(index)
        self._unplugged = False
        self._world.connected.add("tcspc")

    def CloseDevice(self, index: int) -> None:
        self.opened.discard(index)
        if index == self._initialised:
            self._initialised = None
        if not self.opened:
            self._world.connected.discard("tcspc")

    def Initialize(self, mode: int) -> None:
        _require(mode in (0, 3), -18)  # T2 is not emulated.
        _require(mode == 0 or self.features & 0x02, -19)
        self.unit.initialise(histograms=mode == 0)
        self._calibrated = False

    def GetHardwareInfo(self, model: int, part: int, version: int) -> None:
        for address, text in ((model, "PicoHarp 300"), (part, "930004"), (version, "2.0")):
            _put_text(address, text)

    def GetFeatures(self, features: int) -> None:
        _put_int(features, self.features)

    def GetHardwareDebugInfo(self, text: int) -> None:
        _put_text(text, "emulated")

    def Calibrate(self) -> None:
        self._calibrated = True

    def SetSyncDiv(self, divider: int) -> None:
        _require(divider in (1, 2, 4, 8))
        self.unit.divider = divider
        self.unit.restart_meters()

    def SetInputCFD(self, channel: int, level_mv: int, zero_cross_mv: int) -> None:
        _require(channel in (0, 1) and 0 <= level_mv <= 800 and 0 <= zero_cross_mv <= 20)
        self.cfd_mv[channel] = (level_mv, zero_cross_mv)

    def SetSyncOffset(self, offset_ps: int) -> None:
        _require(abs(offset_ps) <= 99_999)
        self.unit.channel.sync_offset_ps = 4 * round(offset_ps / 4)

    def SetBinning(self, binning: int) -> None:
        _require(0 <= binning <= 7)
        self.unit.channel.code_ps = 4.0 * 2**binning

    def SetOffset(self, offset_ps: int) -> None:
        _require(offset_ps == 0)  # No other is emulated.

    def SetStopOverflow(self, stop: int, count: int) -> None:
        _require(stop == 0 and 1 <= count <= 65_535)  # Stopping is not emulated.

    def SetMultistopEnable(self, enable: int) -> None:
        _require(enable == 1)  # As after `Initialize`. Switching it off is not emulated.

    def GetResolution(self, resolution_ps: int) -> None:
        c_double.from_address(resolution_ps).value = self.unit.channel.code_ps

    def ClearHistMem(self, block: int) -> None:
        _require(block == 0)
        self.unit.histogram[:] = 0

    def StartMeas(self, duration_ms: int) -> None:
        _require(1 <= duration_ms <= 360_000_000)
        _require(self._calibrated, -23)
        _require(self.unit.channel.histograms or self.features & 0x02, -19)
        _require(not self._world.measuring, -16)
        self.unit.start(duration_ms / 1e3)
        self._world.return_from_start()

    def CTCStatus(self, ended: int) -> None:
        _put_int(ended, self.unit.ended)

    def StopMeas(self) -> None:
        self.unit.stop()

    def GetHistogram(self, counts: int, block: int) -> None:
        _require(block == 0)
        _require(self.unit.channel.histograms, -18)
        self.unit.catch_up()
        _words(counts, 65_536)[:] = self.unit.histogram
        self._world.clock.sleep(65_536 / self._world.settings.usb_records_per_s)

    def GetCountRate(self, channel: int, rate_hz: int) -> None:
        _require(channel in (0, 1))
        meter = self.unit.photon_rate_hz if channel else self.unit.sync_rate_hz
        self._rates_hz[channel] = meter()
        _put_int(rate_hz, self._rates_hz[channel])

    def GetFlags(self, flags: int) -> None:
        _put_int(flags, 0x0002 * self.unit.has_overrun() | 0x0100 * self.system_error)

    def GetWarnings(self, warnings: int) -> None:
        (sync_hz, photons_hz), channel = self._rates_hz, self.unit.channel
        raised = {
            0x001: sync_hz == 0,
            0x002: 0 < sync_hz < 1000 and self.unit.divider > 1,
            0x010: photons_hz == 0,
            0x040: photons_hz > 10e6,
            0x100: photons_hz > 0.05 * sync_hz > 0,
            0x400: sync_hz > 0 and 1e12 / sync_hz > channel.codes * channel.code_ps,
        }
        _put_int(warnings, sum(bit for bit, true in raised.items() if true))

    def ReadFiFo(self, buffer: int, count: int, actual: int) -> None:
        _require(not self.unit.channel.histograms, -18)
        _require(0 < count <= 131_072 and count % 512 == 0)
        _put_int(actual, self.unit.read(_words(buffer, count)))

    def SetMarkerEnable(self, *switches: int) -> None:
        self.SetMarkerEdges(*switches)
        self.unit.channel.markers = sum(on << bit for bit, on in enumerate(switches))

    def SetMarkerHoldoffTime(self, hold_off_ns: int) -> None:
        _require(self.features & 0x04, -19)
        _require(0 <= hold_off_ns <= 210_480)
        self.unit.channel.marker_hold_off_s = hold_off_ns / 1e9

    def SetMarkerEdges(self, *switches: int) -> None:
        _require(self.features & 0x04, -19)
        _require(set(switches) <= {0, 1})
