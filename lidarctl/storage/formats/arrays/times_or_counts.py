"""Whether lists of numbers are arrival times or the counts of histograms.

Counts scatter as Poisson's law says, round a level that changes smoothly but for peaks. Times
either rise, or come in any order with any spread.
"""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from lidarctl.model.arrays import Array, Floats

_MOST_LISTS = 64  # Enough to judge by.
FEWEST_VALUES = 8  # A shorter list says too little.
_LEAST_TIME = 10  # Whole numbers that are mostly smaller are counts.
_EVEN, _NOISY = 0.3, 3  # Variance over mean, too low and too high for counts, which have 1.
_SHUFFLED, _SMOOTH = 0.3, 0.5  # Neighbours' correlation: at most if shuffled; at least if a curve.


class ValueKind(Enum):
    RISING_TIMES = auto()
    TIMES = auto()
    COUNTS = auto()
    UNCLEAR = auto()


def spread_over(count: int) -> Array:
    """Which of so many lists to judge by."""
    return np.unique(np.linspace(0, count - 1, _MOST_LISTS).astype(np.int64))


def kind_of_values(lists: Sequence[Array]) -> ValueKind:
    """What most of them look like."""
    kinds = Counter(kind for values in lists if (kind := _kind_of_list(values.astype(np.float64))))
    if 2 * (kinds[ValueKind.RISING_TIMES] + kinds[ValueKind.TIMES]) > kinds.total():
        return ValueKind.TIMES if kinds[ValueKind.TIMES] else ValueKind.RISING_TIMES
    return ValueKind.COUNTS if 2 * kinds[ValueKind.COUNTS] > kinds.total() else ValueKind.UNCLEAR


def _kind_of_list(values: Floats) -> ValueKind | None:
    """What one list looks like; None if it is nearly empty. Zeros and NaN may mean no photon."""
    values = np.where(np.isfinite(values) & (values > 0), values, 0)
    if _are_scattered(values):
        return ValueKind.TIMES
    if len(lit := values[values > 0]) < FEWEST_VALUES:
        return None
    values = values[: np.flatnonzero(values)[-1] + 1]
    level, steps = float(np.median(lit)), np.diff(lit)
    if (steps >= 0).all() and len(np.unique(lit)) > 2 and lit[-1] > level:
        is_unbroken = len(values) - len(lit) <= max(0.1 * len(values), 1)
        if is_unbroken and (level >= _LEAST_TIME or (lit % 1).any()):
            return ValueKind.RISING_TIMES
    if (lit % 1).any():
        return ValueKind.UNCLEAR
    if level < _LEAST_TIME:
        return ValueKind.COUNTS
    far = 5 * np.sqrt(level) + 0.3 * level  # More than noise and a slope move counts off the level.
    if (variance := lit.var() / level) <= _EVEN:  # Too even for counts, unless they are made up.
        return ValueKind.TIMES if variance and len(lit) >= 2 * FEWEST_VALUES else ValueKind.UNCLEAR
    low, high = lit < level - far, lit > level + far
    ranks = np.searchsorted(np.sort(lit), lit).astype(np.float64)
    order = max(_correlation(np.log1p(values)), _correlation(lit), _correlation(ranks))
    if order > _SHUFFLED:
        is_level_with_peaks = 0 < high.mean() < 0.2 and not low.any()
        return ValueKind.COUNTS if order > _SMOOTH and is_level_with_peaks else ValueKind.UNCLEAR
    if _correlation(values) < -_SMOOTH:  # A comb.
        return ValueKind.UNCLEAR
    # A histogram has no dips far below its level, and only a few separate peaks.
    if low.mean() >= 0.01 or (high.mean() >= 0.01 and np.count_nonzero(high[1:] & ~high[:-1]) >= 4):
        return ValueKind.TIMES
    is_flat = lit.max() < level + 5 * np.median(np.abs(lit - level))
    return ValueKind.TIMES if variance > _NOISY and is_flat else ValueKind.UNCLEAR


def _are_scattered(values: Floats) -> bool:
    """Large values that stand alone among zeros, and not evenly as the teeth of a comb do."""
    places = np.flatnonzero(values)
    gaps = np.diff(places)
    return bool(
        len(places) >= 4
        and np.quantile(values[places], 0.25) >= _LEAST_TIME
        and np.mean(gaps > 1) > 0.3
        and len(np.unique(gaps)) >= 3
        and _correlation(values[places]) < _SMOOTH
        and _correlation(np.log1p(values)) < 0.4
    )


def _correlation(values: Floats) -> float:
    """The correlation of neighbours: near 1 along a curve, and near 0 in a shuffled list."""
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-30))
