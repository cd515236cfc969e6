"""Control software for an adaptively gated single-photon lidar.

The names in `__all__` here and in `lidarctl.devices` are the public interface. They load on first
use, so that importing the package does not wait for the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lidarctl.acquisition.bench.instruments import SafeState
    from lidarctl.acquisition.events import (
        FrameDone,
        Notice,
        PixelsDone,
        Progress,
        State,
        StateChanged,
    )
    from lidarctl.api.comparison import Comparison, compare
    from lidarctl.api.connection import Connection, connect
    from lidarctl.api.controller import ScanController
    from lidarctl.api.recordings import reconstruct
    from lidarctl.api.run import Run, open_run
    from lidarctl.api.scans import calibrate, resume, scan
    from lidarctl.inference.policies.custom import LivePixel
    from lidarctl.inference.view import PixelView
    from lidarctl.model.clock import Clock
    from lidarctl.model.config import Config
    from lidarctl.model.errors import (
        Cancelled,
        DeviceError,
        InputError,
        LidarError,
        LidarWarning,
        RunError,
        StateError,
        TransientDeviceError,
    )
    from lidarctl.storage.calibration_file import Calibration
    from lidarctl.storage.config_file import load_config, save_config
    from lidarctl.storage.flags import configure
    from lidarctl.storage.formats.exports import export
    from lidarctl.storage.formats.options import MissingOption
    from lidarctl.storage.formats.reading import info

    __version__: str

__all__ = [
    "Calibration",
    "Cancelled",
    "Clock",
    "Comparison",
    "Config",
    "Connection",
    "DeviceError",
    "FrameDone",
    "InputError",
    "LidarError",
    "LidarWarning",
    "LivePixel",
    "MissingOption",
    "Notice",
    "PixelView",
    "PixelsDone",
    "Progress",
    "Run",
    "RunError",
    "SafeState",
    "ScanController",
    "State",
    "StateChanged",
    "StateError",
    "TransientDeviceError",
    "calibrate",
    "compare",
    "configure",
    "connect",
    "export",
    "info",
    "load_config",
    "open_run",
    "reconstruct",
    "resume",
    "save_config",
    "scan",
]

_HOMES = {
    "acquisition.connection": ("SafeState",),
    "acquisition.events": (
        "FrameDone",
        "Notice",
        "PixelsDone",
        "Progress",
        "State",
        "StateChanged",
    ),
    "api.comparison": ("Comparison", "compare"),
    "api.connection": ("Connection", "connect"),
    "api.controller": ("ScanController",),
    "api.recordings": ("reconstruct",),
    "api.run": ("Run", "open_run"),
    "api.scans": ("calibrate", "resume", "scan"),
    "inference.custom": ("LivePixel",),
    "inference.view": ("PixelView",),
    "model.clock": ("Clock",),
    "model.config": ("Config",),
    "model.errors": (
        "Cancelled",
        "DeviceError",
        "InputError",
        "LidarError",
        "LidarWarning",
        "RunError",
        "StateError",
        "TransientDeviceError",
    ),
    "storage.calibration_file": ("Calibration",),
    "storage.config_file": ("load_config", "save_config"),
    "storage.flags": ("configure",),
    "storage.formats.exports": ("export",),
    "storage.formats.reading": ("info",),
    "storage.formats.options": ("MissingOption",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("lidarctl")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"lidarctl.{home}"), name)
    raise AttributeError(f"module 'lidarctl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
