"""How much a pixel's neighbours count, and how rough the scene is. The latter is learnt."""

from typing import NamedTuple

import numpy as np

from lidarctl.inference.frame.messages import STEP_EDGES, STEPS_IN_CLASS
from lidarctl.inference.posterior.results import FOUND
from lidarctl.model.arrays import Array, Floats

_THIN, _LONE = 0.16, 0.012
"""The shares of a prior that are kept for a wire or a pole, which only its own row or column
supports, and for a lone pixel. The second keeps a pixel without light from being sure."""
_USUAL_CLASSES = np.array([0.445, 0.31, 0.114, 0.048, 0.026, 0.01, 0.007, 0.04])
_UNSEEN_PAIRS, _USUAL_SHARE = 50.0, 0.4
"""The usual scene counts as so many pairs, and keeps a share, since sure pixels are smoother."""


class PriorShares(NamedTuple):
    """The shares of a pixel's prior."""

    all_round: float
    row: float
    column: float
    lone: float


class Coupling:
    """`along_rows` and `along_columns` have the share of each class of step, then that of jumps."""

    def __init__(self, mixture: PriorShares, classes: Floats, learns: bool) -> None:
        self.mixture, self._learns = mixture, learns
        self.along_rows = self.along_columns = classes

    @classmethod
    def neighbours(cls) -> "Coupling":
        return cls(PriorShares(1 - 2 * _THIN - _LONE, _THIN, _THIN, _LONE), _USUAL_CLASSES, True)

    @classmethod
    def flatness(cls, sigma_cells: float, floor: float) -> "Coupling":
        """The paper's Gaussian round the previous pixel. A stroke may go either way along a row."""
        sizes = (STEP_EDGES[:-1] + STEP_EDGES[1:] - 1) / 2
        steps = STEPS_IN_CLASS * np.exp(-0.5 * (sizes / max(sigma_cells, 0.5)) ** 2)
        classes = np.append((1 - floor) * steps / steps.sum(), floor)
        return cls(PriorShares(0.0, 1 - _LONE, 0.0, _LONE), classes, False)

    @classmethod
    def none(cls) -> "Coupling":
        return cls(PriorShares(0.0, 1 - _LONE, 0.0, _LONE), np.eye(len(STEP_EDGES))[-1], False)

    @property
    def is_none(self) -> bool:
        return bool(self.along_rows[-1] == 1)

    def learn(self, seen: Array, lit: Array, cells: int) -> None:
        """From the neighbours that both have light of their own, and are sure."""
        if self._learns:
            cell = np.where(lit & (seen["confidence"] > FOUND), seen["cell"], np.nan)
            self.along_rows, self.along_columns = (_classes(each, cells) for each in (cell, cell.T))


def _classes(cell: Floats, cells: int) -> Floats:
    steps = np.abs(np.diff(cell))
    steps = steps[np.isfinite(steps)]
    classes = STEP_EDGES.searchsorted(np.minimum(steps, cells - steps), "right") - 1
    pairs = np.bincount(classes, minlength=len(STEP_EDGES)) + _UNSEEN_PAIRS * _USUAL_CLASSES
    usual = _USUAL_SHARE * (1 - pairs[-1] / pairs.sum())
    return np.asarray((1 - usual) * pairs / pairs.sum() + usual * _USUAL_CLASSES)
