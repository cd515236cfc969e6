"""A pixel's second surface, when the number of armed cycles is unknown.

The photons under the first return are removed, and the low-flux estimator searches the rest. A
scan's `finish_pixel` takes the same steps, but its likelihood needs armed counts, from which it
also corrects for the first return's shadow. Here there are none, so the second surfaces' signal
levels, depths and frequency are learnt from the whole picture, and the shadow is ignored.
"""

import math
from dataclasses import replace

import numpy as np

from lidarctl.inference.posterior.results import LIKELY
from lidarctl.model.arrays import Array, Floats
from lidarctl.reconstruction.binning import Histograms, pixel_of_entries
from lidarctl.reconstruction.low_flux.estimator import FEWEST_POOLED, LowFluxModel
from lidarctl.reconstruction.low_flux.sky import priors_with_sky
from lidarctl.storage.runs.accuracy import SURE

_LEAST_NO_SECOND = 0.5  # The prior that a pixel has none, whatever the picture suggests.
_FAINTEST_SHARE = 0.01  # Of the first's photons. Afterpulses and a pulse's tail reach as much.
_TAIL_SHARE = 1e-4  # Of a return, left on either side: too little to pass for a second one.


def _without_return(
    model: LowFluxModel, photons: Histograms, positions: Floats
) -> tuple[LowFluxModel, Histograms]:
    """The photons but those of a return at each position, and a new model for what is left."""
    timing, room = model.timing, model.timing.observed_bins // 2
    front, back = (time_s / timing.bin_width_s for time_s in model.pulse.span_s(_TAIL_SHARE))
    # What lies within the tolerance is the same surface.
    front, back = min(front, -model.tolerance_bins), max(back, model.tolerance_bins)
    first = max(math.floor(front) - 1, -room // 2)
    hidden_bins = min(math.ceil(back) + 2 - first, room)
    late = photons.indices - (np.floor(positions) + first)[pixel_of_entries(photons)]
    if timing.wraps:
        late %= timing.bins
    rest = photons.copy()
    rest.data[(late >= 0) & (late < hidden_bins)] = 0
    rest.eliminate_zeros()
    return replace(model, hidden_bins=hidden_bins), rest


def second_surface(model: LowFluxModel, photons: Histograms, first: Array) -> Array:
    """The `ESTIMATE` of another surface in each pixel, given those that `model` made of one."""
    model, rest = _without_return(model, photons, first["position"])
    if len(first) >= FEWEST_POOLED:
        model.learn_prior(rest)
    model.learn_levels(rest)
    second = model.estimate(rest, priors_with_sky(model, rest, _LEAST_NO_SECOND))
    real = second["signal_photons"] > _FAINTEST_SHARE * first["signal_photons"]
    second["confidence"] *= real
    second["position"][~real | (second["no_return"] > SURE)] = np.nan
    return second


def both_surfaces(
    model: LowFluxModel, photons: Histograms, first: Array, priors: Floats | None
) -> tuple[Array, Array]:
    """The stronger surface and the weaker, given the estimates that `model` made of one."""
    second = second_surface(model, photons, first)
    first, two = first.copy(), np.flatnonzero(second["confidence"] > LIKELY)
    if len(two):  # Estimate the first again, without the second to compete for its posterior.
        again, rest = _without_return(model, photons[two], second["position"][two])
        again.prior, own = model.prior, None if priors is None else priors[two]
        again.learn_levels(rest, own)
        first[two] = again.estimate(rest, own)
        first["photons"][two] = photons[two].sum(axis=1)
        swap = two[second["signal_photons"][two] > first["signal_photons"][two]]
        second["photons"] = first["photons"]
        first[swap], second[swap] = second[swap], first[swap]
    return first, second
