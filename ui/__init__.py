"""The command line and the GUI."""

from lidarctl.model.packages import lab_folders

__all__: list[str] = []

__path__ = [*__path__, *lab_folders(__name__)]
