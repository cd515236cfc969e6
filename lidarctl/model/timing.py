"""The time axis of a histogram, and its ranges."""

from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np

from lidarctl.model.arrays import Array, Floats

METRES_PER_SECOND = 299_792_458.0 / 2
"""Range for each second of round trip: half the speed of light."""

Value = TypeVar("Value", float, Floats)


@dataclass(frozen=True)
class Timing:
    """Equal bins round one laser period. Position p is the time `p × bin_width_s`."""

    bins: int
    bin_width_s: float
    time_zero_s: float = 0.0
    """When a return from range 0 would arrive."""
    window_m: tuple[float, float] | None = field(default=None, kw_only=True)
    """The nearest and farthest true range of any surface. They resolve the range ambiguity."""

    @classmethod
    def for_period(cls, period_s: float, bin_width_s: float, time_zero_s: float = 0.0) -> "Timing":
        """Stretch the bins slightly so that a whole number fills the period."""
        bins = round(period_s / bin_width_s)
        if abs(bins * bin_width_s - period_s) > 1e-9 * period_s:
            bin_width_s = period_s / bins
        return cls(bins, bin_width_s, time_zero_s)

    @property
    def period_s(self) -> float:
        return self.bins * self.bin_width_s

    @property
    def bin_m(self) -> float:
        return self.bin_width_s * METRES_PER_SECOND

    @property
    def range_m(self) -> float:
        """The unambiguous range."""
        return self.bins * self.bin_m

    @property
    def start_m(self) -> float:
        """The axis's nearest range: 0, unless the axis is centred on a window beyond one period."""
        if self.window_m is None or self.window_m[1] <= self.range_m:
            return 0.0
        return (sum(self.window_m) - self.range_m) / 2

    def within(self, window_m: tuple[float, float] | None) -> Self:
        """The same axis with another range window."""
        return replace(self, window_m=window_m)

    def depth_m(self, position: Value) -> Value:
        """The true range, from `start_m` up to one unambiguous range farther."""
        first = self.time_zero_s / self.bin_width_s + self.start_m / self.bin_m
        return self.start_m + (position - first) % self.bins * self.bin_m

    def position(self, depth_m: Value) -> Value:
        return (depth_m / self.bin_m + self.time_zero_s / self.bin_width_s) % self.bins

    def bins_within(self, range_m: float) -> Array:
        """True for the bins that lie within this range of range 0, before it or behind it."""
        ranges_m = self.bin_ranges_m() % self.range_m
        return np.asarray(np.minimum(ranges_m, self.range_m - ranges_m) <= range_m)

    def bin_ranges_m(self) -> Floats:
        """The range of each bin's centre. With a time zero it wraps, so sort before plotting."""
        return self.depth_m(np.arange(self.bins, dtype=np.float64) + 0.5)
