"""An earlier run as the prior, trusted as far as the pixels around have stayed where they were."""

import math

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.prior import FIRST, Prior
from lidarctl.inference.priors.density import add_gaussian
from lidarctl.inference.priors.neighbours import apart
from lidarctl.inference.priors.surroundings import (
    SURFACE_SHARE,
    Surroundings,
    neighbour,
    order_at,
    position_of,
)
from lidarctl.model.arrays import Floats
from lidarctl.model.jit import inner

_MOST_TRUST = 0.98  # In the old depth, even if every neighbour has stayed.
_STILL_SIGMAS = 3  # A neighbour within this many of its errors has not moved.
_UNSEEN_PIXELS, _UNSEEN_TRUST = 0.2, 0.8  # What stands in for neighbours, where there are none.
_FOLLOW = 0.7
"""How much of the neighbours' small shift is expected here too; the rest of it is noise."""
_NUDGED, _NUDGE_SIGMAS = 0.03, 2.5
"""The share for a move of a few pulse widths, whose photons would else confirm the old depth."""


@inner
def _stillness(model: Model, earlier: Floats, around: Surroundings) -> tuple[float, float]:
    """The share of the neighbours that are about where they were, and their mean shift in bins."""
    still, seen, shift = _UNSEEN_PIXELS * _UNSEEN_TRUST, _UNSEEN_PIXELS, 0.0
    for down in range(-1, 2):
        for across in range(-1, 2):
            row, column = around.row + down, around.column + across
            if order_at(around, down, across) >= 0 and math.isfinite(earlier[row, column, 0]):
                other = neighbour(around, down, across)
                seen += other.confidence + other.no_return
                moved = apart(
                    position_of(model, other.depth_m), earlier[row, column, 0], model.bins
                )
                noise = math.hypot(earlier[row, column, 1], other.depth_sigma_m / model.bin_m)
                if abs(moved) < _STILL_SIGMAS * noise:
                    still, shift = still + other.confidence, shift + other.confidence * moved
    return min(still / seen, 1.0), shift / still


@inner
def add_earlier(
    model: Model,
    earlier: Floats,
    prior: Prior,
    around: Surroundings,
    anywhere: float,
    surprise: float,
) -> float:
    """Move part of the prior to the old depth, and return the share left for a surface anywhere.

    The share `surprise` is always kept for the unexpected, so no pixel is sure without photons.
    """
    position, sigma = earlier[around.row, around.column, 0], earlier[around.row, around.column, 1]
    if not (math.isfinite(position) and math.isfinite(sigma)):
        return anywhere
    still, shift = _stillness(model, earlier, around)
    density, doubt = prior.depths[FIRST], 1 - _MOST_TRUST * still
    kept, local = max(anywhere * doubt, SURFACE_SHARE * surprise), 0.0
    if anywhere < 1:
        local = (1 - kept) * doubt
        scale = local / (1 - anywhere)
        for d in range(len(density)):
            density[d] *= scale
    position, weight = position + _FOLLOW * shift, 1 - kept - local
    add_gaussian(density, model.bins, position, sigma, weight * (1 - _NUDGED))
    nudged_sigma = sigma + _NUDGE_SIGMAS * model.sigma_bins
    add_gaussian(density, model.bins, position, nudged_sigma, weight * _NUDGED)
    if model.no_return_prior > 0:
        expected = prior.surfaces[FIRST]
        expected.no_return = max(expected.no_return * doubt, (1 - SURFACE_SHARE) * surprise)
    return kept
