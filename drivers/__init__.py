"""Drivers for the real instruments, found through entry points."""

from lidarctl.model.packages import lab_folders

__all__: list[str] = []

# A lab's own folder of this name comes first, as it would if we were not installed.
__path__ = [*lab_folders(__name__), *__path__]
