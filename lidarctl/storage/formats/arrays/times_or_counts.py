"""Whether lists of numbers are arrival times or the counts of histograms.

Counts scatter as Poisson's law says, round a level that changes smoothly but for peaks. Times
either rise, or come in any order with any spread.
"""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from lidarctl.model.arrays import Array, Floats

MOST_LISTS = 64
"""So many are enough to judge by."""
_FEWEST_VALUES = 8
_LEAST_TIME = 10
"""Whole numbers that are mostly smaller are counts."""


class ValueKind(Enum):
    RISING_TIMES = auto()
    TIMES = auto()
    COUNTS = auto()
    UNCLEAR = auto()


def spread_over(count: int) -> Array:
    """Which of so many lists to judge by."""
    return np.unique(np.linspace(0, count - 1, MOST_LISTS).astype(np.int64))


def kind_of_values(lists: Sequence[Array]) -> ValueKind:
    """What most of them look like."""
    looks = Counter(look for values in lists if (look := _look(values.astype(np.float64))))
    if 2 * (looks[ValueKind.RISING_TIMES] + looks[ValueKind.TIMES]) > looks.total():
        return ValueKind.TIMES if looks[ValueKind.TIMES] else ValueKind.RISING_TIMES
    return ValueKind.COUNTS if 2 * looks[ValueKind.COUNTS] > looks.total() else ValueKind.UNCLEAR


def _look(values: Floats) -> ValueKind | None:
    """None if it is all but empty. Zeros and NaN may stand for no photon."""
    values = np.where(np.isfinite(values) & (values > 0), values, 0)
    if _are_scattered(values):
        return ValueKind.TIMES
    if len(lit := values[values > 0]) < _FEWEST_VALUES:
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
    far, variance = 5 * np.sqrt(level) + 0.3 * level, lit.var() / level
    if variance <= 0.3:  # Too even for counts, unless they are made up.
        return ValueKind.TIMES if variance and len(lit) >= 2 * _FEWEST_VALUES else ValueKind.UNCLEAR
    low, high = lit < level - far, lit > level + far
    ranks = np.searchsorted(np.sort(lit), lit).astype(np.float64)
    order = max(_order(np.log1p(values)), _order(lit), _order(ranks))
    if order > 0.3:
        return (
            ValueKind.COUNTS
            if order > 0.5 and 0 < high.mean() < 0.2 and not low.any()
            else ValueKind.UNCLEAR
        )
    if _order(values) < -0.5:  # A comb.
        return ValueKind.UNCLEAR
    if low.mean() >= 0.01 or (high.mean() >= 0.01 and np.count_nonzero(high[1:] & ~high[:-1]) >= 4):
        return ValueKind.TIMES
    is_flat = lit.max() < level + 5 * np.median(np.abs(lit - level))
    return ValueKind.TIMES if variance > 3 and is_flat else ValueKind.UNCLEAR


def _are_scattered(values: Floats) -> bool:
    """Large values that stand alone among zeros, and not evenly as the teeth of a comb do."""
    places = np.flatnonzero(values)
    gaps = np.diff(places)
    return bool(
        len(places) >= 4
        and np.quantile(values[places], 0.25) >= _LEAST_TIME
        and np.mean(gaps > 1) > 0.3
        and len(np.unique(gaps)) >= 3
        and _order(values[places]) < 0.5
        and _order(np.log1p(values)) < 0.4
    )


def _order(values: Floats) -> float:
    """The correlation of neighbours: near 1 along a curve, and near 0 in a shuffled list."""
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-30))
