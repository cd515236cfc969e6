"""The working memory of one pixel: its counts, prior and posterior."""

from typing import NamedTuple

import numpy as np

from lidarctl.inference.model import SUBSTEPS, Model
from lidarctl.inference.simd import LANES, aligned_zeros, padded
from lidarctl.model.arrays import Array, Floats, Floats32, Ints

MAX_LEVELS = 16
SIGNAL, WEIGHT, SCRATCH, FLAT_CUT = range(4)
FIRST, SECOND = range(2)

_STATE = np.dtype(
    [
        ("ambient", "f8"),  # Photons a bin; 0 until there is an estimate.
        ("ambient_hint", "f8"),
        ("ambient_hint_photons", "f8"),
        ("no_return_prior", "f8"),
        ("no_return", "f8"),  # On the scale of `joint`.
        ("surface", "f8"),  # The sum of `joint`.
        ("levels", "i8"),
        ("first_live", "i8"),  # Levels outside first_live to last_live are not updated.
        ("last_live", "i8"),
        ("live_from", "i8"),  # Nor are the depths outside live_from to live_to.
        ("live_to", "i8"),
        ("drawn_block", "i8"),
        ("worth_is_stale", "i8"),
        ("loss", "f8"),  # The rate a bin at which a gate is taken to be lost to other light.
        ("survival", "f8"),  # e^−loss.
        ("bright", "i8"),  # Whether the levels go up to those of a retroreflector.
        ("sought", "i8"),  # Whether the posterior is of the FIRST or the SECOND surface.
        ("aside", "i8"),  # Every reason that occurs in `ignored`.
        ("cycles", "i8"),
        ("next_rebuild", "i8"),
        ("next_check", "i8"),
    ]
)

_EXPECTED = np.dtype(
    [
        ("no_return", "f8"),
        ("signal", "f8"),  # Times ambient to the `power`, a hint of the signal; 0 for none.
        ("power", "f8"),
        ("flat", "f8"),  # The share of the depth prior that is spread evenly.
        ("vouched", "f8"),  # How far the neighbours vouch for there being nothing, from 0 to 1.
    ]
)


class Belief(NamedTuple):
    """Posterior arrays are unnormalised, and padded to whole blocks of `LANES` depths."""

    state: Array
    stream: Array
    counts: Ints
    """`[DETECTIONS | ARMED | GATES, bin]`."""
    armed_steps: Ints
    """Differences of the armed counts that are not yet in `counts`."""
    ignored: Array
    """By bin: 0, or the reasons why its counts are left out."""
    expected: Array
    """`[FIRST | SECOND]`: what else is believed of each surface before any photon."""
    depth_priors: Floats32
    """`[FIRST | SECOND, bin]`, given that surface; each sums to 1."""
    prior: Floats32
    """That of the surface being sought, less the depths that are set aside."""
    levels: Floats
    """`[SIGNAL | WEIGHT | SCRATCH | FLAT_CUT, level]`. A level's prior is its weight times the
    depth prior less its cut."""
    ease: Floats32
    """How quickly each level can be told from ambient light, from 0 to 1."""
    joint: Floats32
    """`[block, level, lane]`, flattened."""
    mass: Floats32
    """`joint` summed over levels, followed by its sum in each block."""
    worth: Floats32
    """Like `mass`, with each level weighted by its `ease`."""
    running: Floats32
    """The running sum of the blocks' masses."""
    factors: Floats32
    """`[level, open | close | detect, offset]`: what a cycle's ends multiply `joint` by."""
    work: Floats32
    fine: Floats


def new_belief(model: Model) -> Belief:
    depths, taps = padded(model.bins), len(model.taps)
    sums = depths + padded(depths // LANES)
    return Belief(
        state=np.zeros(1, _STATE),
        stream=np.zeros(1, np.uint64),
        counts=np.zeros((3, model.bins), np.int64),
        armed_steps=np.zeros(model.bins + 1, np.int64),
        ignored=np.zeros(model.bins, np.uint8),
        expected=np.zeros(2, _EXPECTED),
        depth_priors=aligned_zeros(2 * depths).reshape(2, depths),
        prior=aligned_zeros(depths),
        levels=np.zeros((4, MAX_LEVELS)),
        ease=aligned_zeros(MAX_LEVELS),
        joint=aligned_zeros(depths * MAX_LEVELS),
        mass=aligned_zeros(sums),
        worth=aligned_zeros(sums),
        running=aligned_zeros(sums - depths),
        factors=aligned_zeros(MAX_LEVELS * 3 * (taps + 2 * LANES)),
        work=aligned_zeros(2 * (depths + taps) + (MAX_LEVELS + 4) * taps),
        fine=np.zeros((SUBSTEPS + 2) * (taps + 2 * fit_reach(model) + 1)),
    )


def fit_reach(model: Model) -> int:
    """Bins either side of the posterior's peak that the sub-bin fit has room for."""
    return len(model.taps) // 2 + 1
