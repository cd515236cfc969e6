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
    "Request",
    "Scanner",
    "Tcspc",
    "TimeTags",
    "TransientDeviceError",
]
