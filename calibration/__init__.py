"""Procedures that measure what a scan assumes about the rig."""

from calibration.api import calibrate

__all__ = ["calibrate"]
