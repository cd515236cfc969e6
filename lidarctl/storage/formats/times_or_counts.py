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


class Look(Enum):
    RISING_TIMES = auto()
    TIMES = auto()
    COUNTS = auto()
    UNCLEAR = auto()


def spread_over(count: int) -> Array:
    """Which of so many lists to judge by."""
    return np.unique(np.linspace(0, count - 1, MOST_LISTS).astype(np.int64))


def look_of(lists: Sequence[Array]) -> Look:
    """What most of them look like."""
    looks = Counter(look for values in lists if (look := _look(values.astype(np.float64))))
    if 2 * (looks[Look.RISING_TIMES] + looks[Look.TIMES]) > looks.total():
        return Look.TIMES if looks[Look.TIMES] else Look.RISING_TIMES
    return Look.COUNTS if 2 * looks[Look.COUNTS] > looks.total() else Look.UNCLEAR


def _look(values: Floats) -> Look | None:
    """None if it is all but empty. Zeros and NaN may stand for no photon."""
    values = np.where(np.isfinite(values) & (values > 0), values, 0)
    if len(lit := values[values > 0]) < _FEWEST_VALUES:
        return None
    values = values[: np.flatnonzero(values)[-1] + 1]
    level, steps = float(np.median(lit)), np.diff(lit)
    if (steps >= 0).all() and len(np.unique(lit)) > 2 and lit[-1] > level:
        is_unbroken = len(values) - len(lit) <= max(0.1 * len(values), 1)
        if is_unbroken and (level >= _LEAST_TIME or (lit % 1).any()):
            return Look.RISING_TIMES
    if (lit % 1).any():
        return Look.UNCLEAR
    if level < _LEAST_TIME:
        return Look.COUNTS
    far = 5 * np.sqrt(level) + 0.3 * level
    low, high = np.mean(lit < level - far), np.mean(lit > level + far)
    order, variance = _order(np.log1p(values)), lit.var() / level
    if order > 0.45 + 1 / np.sqrt(len(values)) and variance > 0.3:
        return Look.COUNTS if 0 < high < 0.2 and not low else Look.UNCLEAR
    if variance <= 0.3:  # Too even for counts, unless they are made up.
        return Look.TIMES if variance and len(lit) >= 2 * _FEWEST_VALUES else Look.UNCLEAR
    if order < -0.45 - 1 / np.sqrt(len(values)):  # A comb.
        return Look.UNCLEAR
    if low >= 0.01 or (high >= 0.01 and high * len(lit) >= 4):
        return Look.TIMES
    return Look.TIMES if variance > 3 and lit.max() < level + 3.5 * lit.std() else Look.UNCLEAR


def _order(values: Floats) -> float:
    """The correlation of neighbours: near 1 along a curve, and near 0 in a shuffled list."""
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-30))
