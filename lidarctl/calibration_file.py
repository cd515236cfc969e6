"""The type that `calibrate` returns."""

from lidarctl.storage.calibration_file import Calibration

__all__ = ["Calibration"]
