"""Procedures that measure what a scan assumes about the rig."""

from calibration.api import calibrate
from lidarctl.model.packages import lab_folders

__all__ = ["calibrate"]

__path__ = [*__path__, *lab_folders(__name__)]
