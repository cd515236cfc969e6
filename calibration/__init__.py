"""Procedures that measure what a scan assumes about the rig."""

from typing import TYPE_CHECKING

import lazy_loader

from lidarctl.model.packages import lab_folders

if TYPE_CHECKING:
    from calibration.api import calibrate
else:  # The procedures take seconds to import, and a scan needs only the forecast.
    __getattr__, __dir__, _ = lazy_loader.attach(__name__, submod_attrs={"api": ["calibrate"]})

__all__ = ["calibrate"]

__path__ = [*__path__, *lab_folders(__name__)]
