"""The ambient level in a set of counts, with any return left out."""

import math
from dataclasses import dataclass

import numpy as np

from calibration.photons import find_returns, poisson_interval, widened
from lidarctl.inference.counting.counts import coates
from lidarctl.model.arrays import Array, Ints
from lidarctl.model.timing import Timing

_WIDTHS_S = (0.3e-9, 1.2e-9, 5e-9)
_HISTOGRAM_DOUBT = 0.05
_MARGIN_S = 0.8e-9  # For a return's skirts, which are lost in the noise but add up.


@dataclass(frozen=True, eq=False)
class Level:
    per_ns: float
    photons: int
    clear: Array
    """The bins that it rests on."""
    signal_per_pulse: float
    """Of the returns that were left out."""

    @classmethod
    def of(
        cls, counts: Ints, timing: Timing, returns_in: Ints | None, exact: bool = True
    ) -> "Level":
        """Returns are looked for in `returns_in`, which is None if the laser is blocked.

        Unless `exact`, the armed counts are a histogram's, and hold to a few per cent.
        """
        width_s, clear, signal = timing.bin_width_s, counts[1] > 0, 0.0
        if returns_in is not None:
            typical = float(np.median(np.nan_to_num(coates(*returns_in))))
            widths = [round(each_s / width_s) for each_s in _WIDTHS_S]
            returns = find_returns(returns_in, widths, 0.0 if exact else _HISTOGRAM_DOUBT * typical)
            clear &= ~widened(returns.excess > 0, math.ceil(_MARGIN_S / width_s))
            signal = float(returns.excess.sum())
        photons, armed = counts[:, clear].sum(axis=1)
        per_ns = float(np.nan_to_num(coates(photons, armed))) / width_s / 1e9
        return cls(per_ns, int(photons), clear, signal)

    def interval_per_ns(self, widening: float = 1.0) -> tuple[float, float]:
        """95 %. There must be photons."""
        low, high = (limit / self.photons - 1 for limit in poisson_interval(self.photons))
        return self.per_ns * max(1 + low * widening, 0), self.per_ns * (1 + high * widening)
