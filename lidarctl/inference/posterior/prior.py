"""What is believed about one pixel before any of its photons. `inference/priors` fills it in."""

from typing import NamedTuple

import numpy as np

from lidarctl.inference.model import Model
from lidarctl.inference.simd import LANES, aligned_zeros, load, padded, store
from lidarctl.model.arrays import Array, Floats32
from lidarctl.model.jit import inline

FIRST, SECOND = range(2)
"""A pixel may hold two surfaces, such as a net and the wall behind it."""
FRAME_LEVELS = 4
"""How many signal levels the frame's belief has."""

_SURFACE = np.dtype(
    [
        ("no_return", "f8"),  # The probability that this surface does not exist.
        ("signal", "f8"),  # The signal expected is signal × ambient^power; 0 if none is.
        ("power", "f8"),
        ("flat", "f8"),  # The share of the depth prior that is spread evenly.
        ("sky_support", "f8"),  # From 0 to 1: how clearly the neighbours lack this surface.
        ("levels", "f8", FRAME_LEVELS),  # The signals of the frame's belief; 0 if there is none.
        ("weights", "f8", FRAME_LEVELS),  # Their probabilities.
    ]
)
_AMBIENT = np.dtype(
    [
        ("level", "f8"),  # Photons a bin; 0 if nothing is known.
        ("photons", "f8"),  # The level is as certain as if measured with this many photons.
    ]
)


class Prior(NamedTuple):
    depths: Floats32
    """`[FIRST | SECOND, bin]`: where each surface is, given that it exists. Each sums to 1."""
    surfaces: Array
    """A record each for `FIRST` and `SECOND`."""
    ambient: Array
    """One record."""


def new_prior(model: Model) -> Prior:
    depths = aligned_zeros(2 * padded(model.bins)).reshape(2, -1)
    return Prior(depths, np.zeros(2, _SURFACE), np.zeros(1, _AMBIENT))


@inline
def copy_prior(source: Prior, target: Prior) -> None:
    target.ambient[0] = source.ambient[0]
    for surface in range(2):
        target.surfaces[surface] = source.surfaces[surface]
        for d in range(0, source.depths.shape[1], LANES):
            store(target.depths[surface], d, load(source.depths[surface], d))
