"""Neighbours vouch for sky, and for a second surface or the lack of one, as they do for depth."""

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import FIRST, SECOND, Belief
from lidarctl.inference.priors.density import add_gaussian
from lidarctl.inference.priors.surroundings import Site, neighbour, order_at, position_of
from lidarctl.model.arrays import Floats
from lidarctl.model.jit import inner

_PERSISTENCE = 0.4
"""How much of a neighbour's faint suspicion of a surface passes on to the next pixel."""
_MOST_SKY_BESIDE_SURFACE = 0.7


@inner
def add_sky(model: Model, widths: Floats, belief: Belief, site: Site) -> None:
    """Let neighbours with no return vouch for sky, and pass on what they came nearest to finding.

    So the evidence for a wide, faint surface adds up from pixel to pixel.
    """
    expected, sky, seen, beside_surface = belief.expected[FIRST], 0.0, 0, False
    for down in range(-1, 2):
        for across in range(-1, 2):
            if order_at(site, down, across) >= 0:
                other = neighbour(site, down, across)
                sky, seen = sky + other.no_return, seen + 1
                beside_surface |= other.confidence > 0.9
                if other.no_return > 0.5 and other.confidence > 0:
                    weight = min(_PERSISTENCE * other.confidence / (1 - expected.no_return), 0.5)
                    position = position_of(model, other.depth_m)
                    add_gaussian(belief, model.bins, position, widths[1], weight)
    expected.vouched = min(2 * sky / max(seen, 1), 1.0)
    if beside_surface:
        expected.no_return = min(expected.no_return, _MOST_SKY_BESIDE_SURFACE)


@inner
def add_pairs(model: Model, widths: Floats, belief: Belief, site: Site, least: float) -> float:
    """Add both depths of the neighbours that have two, and return the weight added.

    A second surface, and the lack of one, each keep at least the probability `least`.
    """
    expected, pairs, seen = belief.expected[SECOND], 0.0, 0.0
    for down in range(-1, 2):
        for across in range(-1, 2):
            if order_at(site, down, across) >= 0:
                other = neighbour(site, down, across)
                pairs, seen = pairs + other.second_confidence, seen + other.confidence
                for i in range(4 * (other.second_confidence > 0)):
                    position = position_of(model, other.depth_m if i < 2 else other.second_depth_m)
                    width, share = (widths[3], 0.15) if i % 2 else (widths[1], 0.85)
                    weight = share * other.second_confidence
                    add_gaussian(belief, model.bins, position, width, weight)
    if seen > 0.5:
        share = min(pairs / seen, 1.0)
        expected.no_return = min(max(1 - 1.5 * share, least), 1 - least)
        expected.vouched = min(2 * (1 - share), 1.0)
    return 2 * pairs
