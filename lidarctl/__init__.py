"""Control software for an adaptively gated single-photon lidar.

The names in `__all__` here and in `lidarctl.devices` are the public interface. They load on first
use, so that importing the package does not wait for the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lidarctl.api import resume, scan
    from lidarctl.config import Config, load_config, save_config
    from lidarctl.config.flags import configure
    from lidarctl.errors import Cancelled, DeviceError, InputError, LidarError, RunError, StateError
    from lidarctl.formats.exports import export
    from lidarctl.formats.reading import info
    from lidarctl.reconstruction.api import reconstruct
    from lidarctl.runs.run import Run, open_run
    from lidarctl.scanning.controller import ScanController
    from lidarctl.scanning.events import (
        Notice,
        PixelsDone,
        PixelView,
        Progress,
        State,
        StateChanged,
    )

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
    "errors",
    "config",
    "config.flags",
    "scanning.events",
    "runs.run",
    "api",
    "formats.exports",
    "formats.reading",
    "reconstruction.api",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if callable(found := getattr(import_module(f"lidarctl.{home}"), name, None)):
                return found
    raise AttributeError(f"module 'lidarctl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
