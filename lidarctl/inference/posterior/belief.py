"""One pixel's counts, prior and posterior, in the arrays that the kernels work on."""

from typing import NamedTuple

import numpy as np

from lidarctl.inference.model import SUBSTEPS, Model
from lidarctl.inference.posterior.prior import Prior, new_prior
from lidarctl.inference.simd import LANES, aligned_zeros, padded
from lidarctl.model.arrays import Array, Floats, Floats32, Ints

MAX_LEVELS = 16
SIGNAL, WEIGHT, MASS, FLAT_CUT = range(4)
"""The rows of `Belief.levels`."""

_STATE = np.dtype(
    [
        ("ambient", "f8"),  # Photons a bin; 0 until there is an estimate.
        ("first_level", "f8"),  # Of the ambient light, before there is a posterior.
        ("ambient_error", "f8"),  # Relative.
        ("ripple_variance", "f8"),  # The background's least relative variance, in a pulse's width.
        ("first_signal", "f8"),  # The signal of the first surface, while the second is sought.
        ("no_return_prior", "f8"),  # Of the surface that is sought.
        ("no_return_mass", "f8"),  # Its posterior, on the scale of `joint`.
        ("surface", "f8"),  # The sum of `joint`.
        ("levels", "i8"),  # How many signal levels are in use.
        ("bright", "i8"),  # Whether the levels go up to those of a retroreflector.
        ("sought", "i8"),  # Whether the posterior is of the FIRST or the SECOND surface.
        ("masked", "i8"),  # Every reason that occurs in `mask`.
    ]
)


class Belief(NamedTuple):
    """The posterior is not normalised. Its depths are padded to whole groups of `LANES` bins."""

    state: Array
    """One record."""
    counts: Ints
    """`[DETECTIONS | ARMED | GATES, bin]`."""
    mask: Array
    """By bin: 0, or the reasons why its counts are left out of the likelihood."""
    extra: Floats
    """By bin: the background beyond the ambient level, in photons a pulse."""
    weight: Floats
    """By bin: how much its counts are trusted, from 0 to 1."""
    prior: Prior
    depth_prior: Floats32
    """That of the surface being sought, with masked depths all but ruled out."""
    levels: Floats
    """`[SIGNAL | WEIGHT | MASS | FLAT_CUT, level]`. The prior of a level at a depth is
    WEIGHT × (depth prior − FLAT_CUT). MASS is the level's posterior, summed over depth."""
    no_signal_photon: Floats
    """`[level, tap]`: the chance that one return puts no photon in that bin of the pulse."""
    joint: Floats32
    """The posterior over depth and signal level: `[group, level, lane]`, flattened."""
    mass: Floats32
    """The posterior over depth: `joint` summed over levels, followed by its sum in each group."""
    running: Floats32
    """The running sum of the groups' masses."""
    work: Floats32
    windows: Floats
    fine: Floats
    """These three are scratch space."""


def new_belief(model: Model) -> Belief:
    depths, taps = padded(model.bins), len(model.taps)
    sums = depths + padded(depths // LANES)
    return Belief(
        state=np.zeros(1, _STATE),
        counts=np.zeros((3, model.bins), np.int64),
        mask=np.zeros(model.bins, np.uint8),
        extra=np.zeros(model.bins),
        weight=np.ones(model.bins),
        prior=new_prior(model),
        depth_prior=aligned_zeros(depths),
        levels=np.zeros((4, MAX_LEVELS)),
        no_signal_photon=np.zeros((MAX_LEVELS, taps)),
        joint=aligned_zeros(depths * MAX_LEVELS),
        mass=aligned_zeros(sums),
        running=aligned_zeros(sums - depths),
        work=aligned_zeros(3 * (depths + taps) + (MAX_LEVELS + 5) * taps),
        windows=np.zeros((4, model.bins)),
        # The sub-bin fit tries up to half a pulse, and a bin, on either side of the peak.
        fine=np.zeros((SUBSTEPS + 2) * (taps + 2 * (taps // 2 + 1) + 1)),
    )
