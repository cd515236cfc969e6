"""A pixel's counts: all that the posterior knows of its photons.

They are an array `[DETECTIONS | ARMED | GATES, bin]`. For each bin of the laser's period it holds
the photons detected there, how often the detector was armed there, and the gates that opened there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from lidarctl.model.arrays import Array, Counts, Floats, Ints
from lidarctl.model.jit import inline

DETECTIONS, ARMED, GATES = range(3)
COUNT_NAMES = ("detections", "armed", "gates")
MOST_COUNT = 2**32 - 1
"""Counts are stored in 32 bits."""


@dataclass(frozen=True, eq=False)
class Counted:
    """The counts of one step or stroke. A spoilt stroke gives zero counts and zero exposure."""

    places: Ints
    """`[i, row | column]`."""
    exposure_s: Floats
    counts: Counts
    """`[i, DETECTIONS | ARMED | GATES, bin]`."""

    @classmethod
    def nothing(cls, places: Ints, bins: int) -> "Counted":
        return cls(places, np.zeros(len(places)), np.zeros((len(places), 3, bins), np.uint32))


@inline
def total_of(counts: Array, kind: int) -> int:
    """The sum over all bins of `DETECTIONS`, `ARMED` or `GATES`, inside a kernel."""
    total = 0
    for t in range(counts.shape[1]):
        total += counts[kind, t]
    return total


def coates_where_armed(detections: Any, armed: Any) -> Any:
    """Coates' formula, for arrays and inside kernels. `armed` must not be zero.

    A bin that fired every time is given half a miss, so that its flux is finite.
    """
    return -np.log1p(-np.minimum(detections, armed - 0.5) / armed)


register_jitable(coates_where_armed)


def coates(detections: Array, armed: Array) -> Floats:
    """The generalised Coates estimate, in photons a pulse in each bin; NaN where never armed."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(armed > 0, coates_where_armed(detections, armed), np.nan)
