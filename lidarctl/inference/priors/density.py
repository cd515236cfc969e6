"""A depth prior as it is put together in `belief.prior`: Gaussian bumps over a flat share."""

import math

from lidarctl.inference import simd
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.simd import LANES, load, store
from lidarctl.model.arrays import Floats32
from lidarctl.model.jit import inline, inner


@inline
def add_gaussian(belief: Belief, bins: int, position: float, sigma: float, weight: float) -> None:
    """Add a bump that wraps round the period."""
    _add_to(belief.prior, bins, position, sigma, weight)  # Passing a whole belief costs as much.


@inner
def _add_to(prior: Floats32, bins: int, position: float, sigma: float, weight: float) -> None:
    sigma = min(max(sigma, 0.5), bins)
    reach, height = min(4.5 * sigma, bins / 2), weight / (2.5066 * sigma)
    if sigma > bins / 9:  # The period cuts off its tails.
        height /= math.erf(bins / (2 * math.sqrt(2) * sigma))
    position -= math.floor(position / bins) * bins
    first, last = max(position - reach, 0.0), min(position + reach, bins - 1.0)
    if position - reach < 0 or position + reach >= bins:
        first, last = 0.0, bins - 1.0
    for d in range(int(first) // LANES * LANES, int(last) + 1, LANES):
        offset = simd.lane_numbers(d + 0.5 - position)
        z = (offset - simd.nearest_whole(offset * (1 / bins)) * bins) * (1 / sigma)
        store(prior, d, load(prior, d) + simd.exp(z * z * -0.5) * height)


@inner
def complete(model: Model, belief: Belief, surface: int, anywhere: float) -> None:
    """Add the flat share to the bumps in `prior`, and move it all to that surface's prior."""
    prior, flat, total = belief.prior, anywhere / model.allowed_bins, simd.splat(0.0)
    for d in range(0, len(prior), LANES):
        store(prior, d, (load(prior, d) + flat) * load(model.allowed, d))
        total = total + load(prior, d)
    scale = 1 / simd.total(total)
    belief.expected[surface].flat = anywhere * scale
    for d in range(len(prior)):
        belief.depth_priors[surface, d] = prior[d] * scale
        prior[d] = 0.0
