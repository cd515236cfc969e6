"""What several plots need to know about a `PixelView`."""

import numpy as np

from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Floats

FEWEST_ARMED = 20
"""Cycles. In a bin armed less often, one stray photon would tower over the transient's peak."""


def bin_width_m(range_m: Floats) -> float:
    return float(np.ptp(range_m)) / (len(range_m) - 1)


def continues(view: PixelView, earlier: PixelView | None) -> bool:
    """Whether a view is a later one of the same visit to a pixel, so that its counts have grown."""
    return (
        earlier is not None
        and (view.row, view.column) == (earlier.row, earlier.column)
        and view.exposure_s >= earlier.exposure_s
        and bool((view.detections >= earlier.detections).all())
    )
