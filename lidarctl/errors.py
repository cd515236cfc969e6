"""The errors, as drivers import them."""

from lidarctl.model.errors import (
    Cancelled,
    DeviceError,
    InputError,
    LidarError,
    RunError,
    StateError,
    TransientDeviceError,
)

__all__ = [
    "Cancelled",
    "DeviceError",
    "InputError",
    "LidarError",
    "RunError",
    "StateError",
    "TransientDeviceError",
]
