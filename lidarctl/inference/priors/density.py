"""A depth prior as it is put together: Gaussians, and a flat share for a surface anywhere."""

import math

from lidarctl.inference import simd
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.prior import Prior
from lidarctl.inference.simd import LANES, load, store
from lidarctl.model.arrays import Floats32
from lidarctl.model.jit import inner

ROOT_TWO_PI = 2.5066
_REACH_SIGMAS = 4.5  # Beyond this, a Gaussian is far below the flat share.


@inner
def add_gaussian(
    density: Floats32, bins: int, position: float, sigma: float, weight: float
) -> None:
    """Add a Gaussian that wraps round the period. It is at least half a bin wide."""
    sigma = min(max(sigma, 0.5), bins)
    reach, height = min(_REACH_SIGMAS * sigma, bins / 2), weight / (ROOT_TWO_PI * sigma)
    if sigma > bins / (2 * _REACH_SIGMAS):  # The period cuts off its tails.
        height /= math.erf(bins / (2 * math.sqrt(2) * sigma))
    position -= math.floor(position / bins) * bins
    first, last = max(position - reach, 0.0), min(position + reach, bins - 1.0)
    if position - reach < 0 or position + reach >= bins:
        first, last = 0.0, bins - 1.0
    for d in range(int(first) // LANES * LANES, int(last) + 1, LANES):
        offset = simd.lane_numbers(d + 0.5 - position)
        z = (offset - simd.nearest_whole(offset * (1 / bins)) * bins) * (1 / sigma)
        store(density, d, load(density, d) + simd.exp(z * z * -0.5) * height)


@inner
def complete(model: Model, prior: Prior, surface: int, anywhere: float) -> None:
    """Add the flat share to a surface's Gaussians, cut it to the range window, and normalise."""
    density, flat, total = prior.depths[surface], anywhere / model.allowed_bins, simd.splat(0.0)
    for d in range(0, len(density), LANES):
        store(density, d, (load(density, d) + flat) * load(model.allowed, d))
        total = total + load(density, d)
    scale = 1 / simd.total(total)
    prior.surfaces[surface].flat = anywhere * scale
    for d in range(len(density)):
        density[d] = density[d] * scale
