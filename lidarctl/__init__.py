"""Control software for an adaptively gated single-photon lidar.

The names in `__all__` here and in `lidarctl.devices` are the public interface. They load on first
use, so that importing the package does not wait for the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lidarctl.acquisition.events import (
        Notice,
        PixelsDone,
        Progress,
        State,
        StateChanged,
    )
    from lidarctl.api.controller import ScanController
    from lidarctl.api.recordings import reconstruct
    from lidarctl.api.run import Run, open_run
    from lidarctl.api.scans import resume, scan
    from lidarctl.inference.view import PixelView
    from lidarctl.model.config import Config
    from lidarctl.model.errors import (
        Cancelled,
        DeviceError,
        InputError,
        LidarError,
        RunError,
        StateError,
    )
    from lidarctl.storage.config_file import load_config, save_config
    from lidarctl.storage.flags import configure
    from lidarctl.storage.formats.exports import export
    from lidarctl.storage.formats.reading import info

__all__ = [
    "Cancelled",
    "Config",
    "DeviceError",
    "InputError",
    "LidarError",
    "Notice",
    "PixelView",
    "PixelsDone",
    "Progress",
    "Run",
    "RunError",
    "ScanController",
    "State",
    "StateChanged",
    "StateError",
    "configure",
    "export",
    "info",
    "load_config",
    "open_run",
    "reconstruct",
    "resume",
    "save_config",
    "scan",
]

# Lightest first.
_HOMES = (
    "model.errors",
    "storage.config_file",
    "storage.flags",
    "acquisition.events",
    "api.run",
    "api.scans",
    "storage.formats.exports",
    "storage.formats.reading",
    "api.recordings",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if callable(found := getattr(import_module(f"lidarctl.{home}"), name, None)):
                return found
    raise AttributeError(f"module 'lidarctl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
