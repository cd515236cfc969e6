"""What plots derive from the `PixelView`s of one pixel, such as how it has evolved."""

import numpy as np

from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Floats

FEWEST_ARMED = 20
"""Cycles. In a bin armed less often, one stray photon would tower over the transient's peak."""
_COLUMNS, _ROWS = 192, 125  # Of the images. More would show finer detail, and draw more slowly.
_FIRST_VIEWS = 96  # How many views fill the time axis at first.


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


class StareHistory:
    """The posterior and the gates as images `[range, exposure]`. A full time axis doubles."""

    def __init__(self) -> None:
        self.latest: PixelView | None = None
        self.span_s = self.range_m = 1.0
        self.near_m = 0.0
        self.filled = 0
        self.posterior: Floats = np.zeros((_ROWS, _COLUMNS))
        self.gates: Floats = np.zeros((_ROWS, _COLUMNS))

    def add(self, view: PixelView) -> None:
        if view is self.latest or view.exposure_s <= 0:
            return
        earlier = self.latest if continues(view, self.latest) else None
        if earlier is None:
            self._begin(view)
        while view.exposure_s > self.span_s:
            self._halve()
        end = min(int(view.exposure_s / self.span_s * _COLUMNS) + 1, _COLUMNS)
        columns = slice(min(self.filled, end - 1), end)
        self.posterior[:, columns] = self._by_range(view.posterior)[:, None]
        opened = view.gates - (earlier.gates if earlier else 0)
        self.gates[:, columns] += self._by_range(opened.astype(np.float64))[:, None]
        self.latest, self.filled = view, end

    def _begin(self, view: PixelView) -> None:
        bins, bin_m = len(view.range_m), bin_width_m(view.range_m)
        rows = min(_ROWS, bins)
        self.range_m = bins * bin_m
        self.near_m = float(view.range_m.min()) - bin_m / 2
        self._row_of_bin = ((view.range_m - self.near_m) / self.range_m * rows).astype(int)
        self.posterior, self.gates = np.zeros((2, rows, _COLUMNS))
        self.span_s, self.filled = view.exposure_s * _FIRST_VIEWS, 0

    def _by_range(self, by_bin: Floats) -> Floats:
        return np.asarray(np.bincount(self._row_of_bin, by_bin, len(self.gates)), np.float64)

    def _halve(self) -> None:
        for image in (self.posterior, self.gates):
            image[:, : _COLUMNS // 2] = (image[:, ::2] + image[:, 1::2]) / 2
            image[:, _COLUMNS // 2 :] = 0
        self.span_s, self.filled = 2 * self.span_s, self.filled // 2
