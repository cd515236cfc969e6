"""Finding a PicoHarp 300, and setting it up for a laser."""

import math
from ctypes import byref, c_double, create_string_buffer
from dataclasses import dataclass

from drivers.picoharp import phlib
from drivers.picoharp.phlib import Phlib, text
from lidarctl.model.config import Config
from lidarctl.model.config.instruments import TcspcSettings
from lidarctl.model.errors import DeviceError, InputError, TransientDeviceError
from lidarctl.storage.formats import t3

_BASE_CODE_PS, _BINNINGS = 4, range(8)
_MAX_SYNC_MHZ, _MAX_DIVIDED_MHZ = 84, 10


@dataclass(frozen=True)
class Plan:
    """What follows from the laser's rate."""

    divider: int
    binning: int
    codes: int
    """Enough for the longest period that the tolerance allows."""


@dataclass(frozen=True)
class Found:
    """What the unit tells of itself."""

    model: str
    resolution_s: float
    has_markers: bool


def plan_for(config: Config) -> Plan:
    settings, rate_mhz = config.tcspc, config.laser.rate_mhz
    if rate_mhz > _MAX_SYNC_MHZ:
        raise InputError(
            f"laser.rate_mhz: the PicoHarp 300 takes at most {_MAX_SYNC_MHZ} MHz. Slow the laser."
        )
    # Half the limit, since a laser that is nominally on it may be just over.
    advised = next((d for d in (1, 2, 4) if rate_mhz / d <= _MAX_DIVIDED_MHZ / 2), 8)
    divider = settings.sync_divider or advised
    if divider < 8 and rate_mhz / divider > _MAX_DIVIDED_MHZ:
        raise InputError(
            f"tcspc.sync_divider: {divider} leaves the sync above {_MAX_DIVIDED_MHZ} MHz. "
            f"Use {advised}, or auto."
        )
    period_ps = 1e6 / rate_mhz * (1 + config.laser.rate_tolerance_ppm / 1e6)
    span = t3.CODES if settings.mode == "t3" else phlib.HISTOGRAM_CODES
    finest = next((k for k in _BINNINGS if span * (_BASE_CODE_PS << k) >= period_ps), None)
    if finest is None:
        slowest_mhz = 1e6 / (span * (_BASE_CODE_PS << _BINNINGS[-1]))
        raise InputError(
            f"laser.rate_mhz: in {settings.mode} mode the PicoHarp 300 cannot span a period below "
            f"{slowest_mhz:.3g} MHz. Run the laser faster."
        )
    binning = finest if settings.binning is None else settings.binning
    if binning < finest:
        raise InputError(
            f"tcspc.binning: {binning} would lose the end of each period. Use {finest}, or auto."
        )
    return Plan(divider, binning, math.ceil(period_ps / (_BASE_CODE_PS << binning)))


def claim(library: Phlib, wanted: str | None, was_open: bool) -> tuple[int, str]:
    """Open the wanted unit alone, and return its index and serial number."""
    found: dict[int, str] = {}
    refusal, chosen = None, None
    try:
        for index in phlib.DEVICE_INDICES:
            serial = create_string_buffer(8)
            code = library.status("OpenDevice", index, serial)
            if code == 0:
                found[index] = text(serial)
            elif code != phlib.NO_DEVICE:
                refusal = library.error("OpenDevice", code)
        # The label has a leading zero, which a number typed without quotes loses.
        matches = [i for i in found if wanted is None or wanted.lstrip("0") == found[i].lstrip("0")]
        serials = ", ".join(found.values())
        if len(matches) == 1:
            chosen = matches[0]
            return chosen, found[chosen]
        if matches:
            raise DeviceError(f"Several PicoHarps answer: {serials}. Set tcspc.serial_number.")
        if refusal:
            raise refusal
        if found:
            raise DeviceError(
                f"PicoHarp {wanted} is not connected, only {serials}. Correct tcspc.serial_number."
            )
        raise (TransientDeviceError if was_open else DeviceError)(
            "No PicoHarp 300 was found. Check its power and USB cable; on Linux, a udev rule must "
            "let you write to USB device 0e0d:0003."
        )
    finally:
        for index in found.keys() - {chosen}:
            library.status("CloseDevice", index)


def set_up(library: Phlib, index: int, settings: TcspcSettings, plan: Plan) -> Found:
    """Initialise in the order of PicoQuant's demos."""
    tagging = settings.mode == "t3"
    needed = phlib.FEATURE_LIBRARY | (phlib.FEATURE_TIME_TAGS if tagging else 0)
    # Features can be asked only of an initialised unit, and every unit has histogram mode.
    library.call("Initialize", index, phlib.MODE_HISTOGRAM)
    features = library.integer("GetFeatures", index)
    if missing := needed & ~features:
        raise DeviceError(
            "This PicoHarp lacks the licence for PHLib. Ask PicoQuant for it."
            if missing & phlib.FEATURE_LIBRARY
            else 'This PicoHarp lacks the time-tagging option. Set tcspc.mode = "histogram".'
        )
    if tagging:
        library.call("Initialize", index, phlib.MODE_T3)
    model, part, version = (create_string_buffer(size) for size in (16, 8, 8))
    library.call("GetHardwareInfo", index, model, part, version)
    library.call("Calibrate", index)
    library.call("SetSyncDiv", index, plan.divider)
    for channel, level_mv, zero_cross_mv in (
        (phlib.SYNC_INPUT, settings.sync_level_mv, settings.sync_zero_cross_mv),
        (phlib.PHOTON_INPUT, settings.photon_level_mv, settings.photon_zero_cross_mv),
    ):
        library.call("SetInputCFD", index, channel, level_mv, zero_cross_mv)
    library.call("SetSyncOffset", index, settings.sync_offset_ps)
    library.call("SetBinning", index, plan.binning)
    # Any other offset would hide the start of each period, and the dead time that begins there.
    library.call("SetOffset", index, 0)
    library.call("SetMultistopEnable", index, 1)
    has_markers = bool(features & phlib.FEATURE_MARKERS)
    if tagging and has_markers:  # All are on after initialising. Sweeps turn theirs on again.
        library.call("SetMarkerEnable", index, 0, 0, 0, 0)
        library.call("SetMarkerEdges", index, 1, 1, 1, 1)
    elif not tagging:
        library.call("SetStopOverflow", index, 0, phlib.FULL_COUNTER)
    resolution_ps = c_double()
    library.call("GetResolution", index, byref(resolution_ps))
    return Found(text(model), resolution_ps.value / 1e12, has_markers)
