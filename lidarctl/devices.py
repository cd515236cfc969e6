"""What a driver is written against. The classes' docstrings are the contract."""

from lidarctl.model.clock import Clock
from lidarctl.model.devices import (
    CountRates,
    Delayer,
    DetectorMode,
    Device,
    DeviceContext,
    GatedDetector,
    Histogram,
    Operator,
    Request,
    Scanner,
    Tcspc,
    TimeTags,
)
from lidarctl.model.errors import DeviceError, TransientDeviceError
from lidarctl.model.streams import Overrun, PhotonStream, Records
from lidarctl.model.sweeps import Sweeper, SweepLimits, Waveform

__all__ = [
    "Clock",
    "CountRates",
    "Delayer",
    "DetectorMode",
    "Device",
    "DeviceContext",
    "DeviceError",
    "GatedDetector",
    "Histogram",
    "Operator",
    "Overrun",
    "PhotonStream",
    "Records",
    "Request",
    "Scanner",
    "SweepLimits",
    "Sweeper",
    "Tcspc",
    "TimeTags",
    "TransientDeviceError",
    "Waveform",
]
