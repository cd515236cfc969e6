"""The light that every pixel of a frame shares besides ambient light, and the bins' sensitivity.

With ambient light b, and a return of s photons with the pulse's shape h from depth d, a bin gets

    λ[t] = e[t] · (b + g[t] + s · h[t − d])

photons a pulse. The sensitivity e and the stray light g are the same in every pixel.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from lidarctl.model.arrays import Array, Floats

_GROUP = "background/"


@dataclass(frozen=True, eq=False)
class Background:
    """Each array is by bin."""

    stray: Floats
    """g, in photons a pulse."""
    sensitivity: Floats
    """e, with a mean of 1."""
    set_aside: Array
    """True where stray light hides any surface. Neither counts nor depths there are used."""
    drift_s: float = 0.0
    """How much later time zero was found to be than in the calibration."""
    keeps_stronger: bool = False
    """Whether pixels may hold two surfaces although one is asked for, which is the stronger."""
    varying: bool = False
    """Whether ambient light was seen to change."""
    ripple_variance: float = 0.0
    """The least relative variance, in a pulse's width, that e and g leave unexplained."""

    @classmethod
    def flat(cls, bins: int) -> Self:
        return cls(np.zeros(bins), np.ones(bins), np.zeros(bins, bool))

    def inputs(self) -> dict[str, Array]:
        """For a run's header, from which `of` makes it again."""
        return {_GROUP + each.name: np.asarray(getattr(self, each.name)) for each in fields(self)}

    @classmethod
    def of(cls, inputs: Mapping[str, Array]) -> Self | None:
        """None for a run that took its background to be flat and steady."""
        if _GROUP + "stray" not in inputs:
            return None
        arrays = (np.asarray(inputs[_GROUP + each.name]) for each in fields(cls))
        values: list[Any] = [array if array.ndim else array.item() for array in arrays]
        return cls(*values)
