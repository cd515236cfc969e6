"""What the low-flux kernels take and give. Positions are in bins."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.model.arrays import Array, Floats, Floats32, Ints
from lidarctl.model.jit import inline

BLOCK = 32
CENTRE, SIGMA, WEIGHT, SKY = range(4)
"""Columns of a guide, which is a pixel's prior: a bump that has the share `WEIGHT`. Of the rest,
no return has the share `SKY`, and a surface anywhere the remainder."""

ESTIMATE = np.dtype(
    [
        ("position", "f8"),
        ("spread", "f8"),
        ("confidence", "f8"),
        ("entropy_bits", "f8"),
        ("no_return", "f8"),
        ("signal_photons", "f8"),
        ("photons", "f8"),
        ("log_ratio", "f8"),  # Of the photons' likelihood under the prior, to that of no return.
    ]
)
FIT = np.dtype([("log_ratio", "f8"), ("slope", "f8"), ("signal_photons", "f8")])
"""How well a given position explains a pixel, and how that changes as the surface recedes."""


class SparsePhotons(NamedTuple):
    """A pixel has the entries from `starts[pixel]` up to `starts[pixel + 1]`."""

    starts: Ints
    times: Array
    counts: Array


class Results(NamedTuple):
    estimates: Array
    """An `ESTIMATE` for each pixel."""
    levels: Floats
    """`[pixel, level]`: the probability of each signal level."""


class Tables(NamedTuple):
    bins: int
    first: int
    stop: int
    """Surfaces are looked for from bin `first` up to `stop`."""
    wraps: bool
    first_tap: int
    contrast: Floats
    """W·h in bin `d + first_tap + j`."""
    gains: Floats32
    """`[level, taps − 1 − j]`: log(1 + contrast[j] · f / (1 − f))."""
    losses: Floats
    """log(1 − f) of each level."""
    log_weights: Floats
    prior: Floats
    """Of a surface anywhere. 0 where none is looked for, and padded to whole blocks."""
    block_priors: Floats
    tolerance_bins: float


class Work(NamedTuple):
    scores: Floats32
    """`[level, bin]`; all 0 between pixels."""
    score_bits: Array
    """The same memory as integers, whose maximum the compiler can vectorise."""
    touched: Array
    """By block of depths."""
    tops: Floats32
    """`[level, block]`: the highest score."""
    top_bits: Array
    prior: Floats
    mass: Floats
    """The last pixel's posterior, unnormalised."""
    bases: Floats
    shares: Floats
    """The last pixel's mass in each level."""


@inline
def nearest(tables: Tables, offset: float) -> float:
    """An offset in bins, the short way round the period."""
    return offset - tables.bins * math.floor(offset / tables.bins + 0.5) * tables.wraps


@inline
def bin_at(tables: Tables, d: int) -> int:
    """-1 where no surface is looked for."""
    if tables.wraps:
        return d % tables.bins
    return d if tables.first <= d < tables.stop else -1
