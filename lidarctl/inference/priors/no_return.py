"""What the neighbours say of whether a pixel has no surface, one or two."""

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.prior import FIRST, SECOND, Prior
from lidarctl.inference.posterior.results import FOUND, LIKELY
from lidarctl.inference.priors.density import add_gaussian
from lidarctl.inference.priors.surroundings import Surroundings, neighbour, order_at, position_of
from lidarctl.model.arrays import Floats
from lidarctl.model.jit import inner

_PERSISTENCE, _MOST_PASSED_ON = 0.4, 0.5
"""The share of a sky neighbour's best peak that enters the prior, and the most weight it gets."""
_MOST_SKY_BESIDE_SURFACE = 0.7  # At an edge, the surface may well go on.
_NARROW, _WIDE, _WIDE_SHARE = 1, 3, 0.15
"""Two of the neighbours prior's widths, and the share of a neighbour's depth in the wider."""
_SECOND_SPREADS = 1.5
"""The prior of a second surface over the share of neighbours with one, so that nets grow."""


@inner
def add_sky(model: Model, widths: Floats, prior: Prior, around: Surroundings) -> None:
    """Note how many neighbours have no return, and add the depth that each came nearest to.

    So the evidence for a wide, faint surface adds up from pixel to pixel.
    """
    expected, sky, seen, beside_surface = prior.surfaces[FIRST], 0.0, 0, False
    for down in range(-1, 2):
        for across in range(-1, 2):
            if order_at(around, down, across) >= 0:
                other = neighbour(around, down, across)
                sky, seen = sky + other.no_return, seen + 1
                beside_surface |= other.confidence > FOUND
                if other.no_return > LIKELY and other.confidence > 0:
                    weight = _PERSISTENCE * other.confidence / (1 - expected.no_return)
                    weight = min(weight, _MOST_PASSED_ON)
                    position = position_of(model, other.depth_m)
                    add_gaussian(prior.depths[FIRST], model.bins, position, widths[_NARROW], weight)
    expected.sky_support = min(2 * sky / max(seen, 1), 1.0)
    if beside_surface:
        expected.no_return = min(expected.no_return, _MOST_SKY_BESIDE_SURFACE)


@inner
def add_second_surfaces(
    model: Model, widths: Floats, prior: Prior, around: Surroundings, least: float
) -> float:
    """Add both depths of the neighbours that have two, and return the weight added.

    A second surface, and the lack of one, each keep at least the probability `least`.
    """
    expected, pairs, seen = prior.surfaces[SECOND], 0.0, 0.0
    for down in range(-1, 2):
        for across in range(-1, 2):
            if order_at(around, down, across) >= 0:
                other = neighbour(around, down, across)
                pairs, seen = pairs + other.second_confidence, seen + other.confidence
                for i in range(4 * (other.second_confidence > 0)):
                    position = position_of(model, other.depth_m if i < 2 else other.second_depth_m)
                    width = widths[_WIDE if i % 2 else _NARROW]
                    share = _WIDE_SHARE if i % 2 else 1 - _WIDE_SHARE
                    weight = share * other.second_confidence
                    add_gaussian(prior.depths[SECOND], model.bins, position, width, weight)
    if seen > LIKELY:
        share = min(pairs / seen, 1.0)
        expected.no_return = min(max(1 - _SECOND_SPREADS * share, least), 1 - least)
        expected.sky_support = min(2 * (1 - share), 1.0)
    return 2 * pairs
