"""What is believed about a pixel before its photons: depth, no return, signal and ambient."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.belief import Belief
from lidarctl.inference.model import Model
from lidarctl.inference.neighbours import (
    OUTLIER,
    WIDTHS,
    Mixture,
    heading,
    learn,
    new_mixture,
    order_of,
    survey,
)
from lidarctl.inference.simd import LANES, load, store
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config import Config, settled
from lidarctl.model.jit import inner, kernel

UNIFORM, FLATNESS, NEIGHBOURS = range(3)
EVERY_PIXEL = 2**31 - 1
"""As a place in the scan: a second visit, which comes after all first ones."""
_CALIBRATION_PHOTONS = 20.0
_SURPRISE_PER_DOUBT = 10.0
"""The share kept for the unexpected, in stopping thresholds. A surface that no neighbour
predicts is then overlooked at most once in this many times."""


class Priors(NamedTuple):
    kind: int
    floor: float
    flatness_sigma_bins: float
    least_surprise: float
    guide: Floats
    """`[row, column, position | sigma]` in bins from a file, NaN for no opinion; may be empty."""
    mixture: Mixture


def build_priors(
    config: Config, model: Model, depth_m: Floats | None = None, sigma_m: Floats | None = None
) -> Priors:
    """The priors of a resolved configuration, with a depth map on the scan's pixels if any."""
    guide = np.empty((0, 0, 2))
    if depth_m is not None and sigma_m is not None:
        guide = np.stack([depth_m / model.bin_m + model.zero_bins, sigma_m / model.bin_m], axis=-1)
    acquisition = config.acquisition
    doubt = settled(acquisition.stop_below) if acquisition.stop_rule == "confidence" else 0
    return Priors(
        kind=("uniform", "flatness", "neighbours").index(settled(config.prior.kind)),
        floor=float(config.prior.floor),
        flatness_sigma_bins=config.prior.flatness_sigma_mm / 1e3 / model.bin_m,
        least_surprise=min(max(_SURPRISE_PER_DOUBT * (doubt or 0.005), 0.01), 0.3),
        guide=np.ascontiguousarray(guide, dtype=np.float64),
        mixture=new_mixture(model),
    )


@inner
def _add_gaussian(belief: Belief, bins: int, position: float, sigma: float, weight: float) -> None:
    """Add a bump that wraps round the period."""
    sigma = min(max(sigma, 0.5), bins)
    reach, height = min(4.5 * sigma, bins / 2), weight / (2.5066 * sigma)
    if sigma > bins / 9:  # The period cuts off its tails.
        height /= math.erf(bins / (2 * math.sqrt(2) * sigma))
    position %= bins
    first, last = max(position - reach, 0.0), min(position + reach, bins - 1.0)
    if position - reach < 0 or position + reach >= bins:
        first, last = 0.0, bins - 1.0
    for d in range(int(first) // LANES * LANES, int(last) + 1, LANES):
        offset = simd.lane_numbers(d + 0.5 - position)
        z = (offset - simd.nearest_whole(offset * (1 / bins)) * bins) * (1 / sigma)
        store(belief.prior, d, load(belief.prior, d) + simd.exp(z * z * -0.5) * height)


@inner
def _hint_fluxes(
    model: Model, belief: Belief, pixels: Array, row: int, column: int, before: int
) -> None:
    """Pool the signal and ambient levels of the pixels around."""
    state = belief.state[0]
    signal = lit_s = ambient = square = count = 0.0
    for r in range(row - 2, row + 3):
        for c in range(column - 2, column + 3):
            if (r != row or c != column) and order_of(pixels, r, c, before) >= 0:
                other, weight = pixels[r, c], 1 / ((r - row) ** 2 + (c - column) ** 2)
                level = other.ambient_per_ns * model.bin_width_s * 1e9
                count, ambient = count + weight, ambient + weight * level
                square += weight * level * level
                # By exposure: a pixel that stopped early did so because its signal looked high.
                weight *= other.exposure_s * (1 - other.no_return) * (other.no_return < 0.5)
                signal, lit_s = signal + weight * other.signal_per_pulse, lit_s + weight
    if lit_s > 0:
        state.signal_hint = signal / lit_s
    if count > 0:
        state.ambient_hint = ambient / count
        variance = max(square / count / state.ambient_hint**2 - 1, 0.0)
        state.ambient_hint_photons = 1 / (0.01 + 0.02 / count + 2 * variance)


@inner
def _add_neighbours(
    model: Model, priors: Priors, belief: Belief, pixels: Array, row: int, column: int, before: int
) -> float:
    """Add the local components, and return the share left for a surface anywhere."""
    mixture, state = priors.mixture, belief.state[0]
    turns = 2 if before == EVERY_PIXEL else 1
    anywhere = no_return = 0.0
    for turn in range(turns):
        _, sky = survey(model, mixture, pixels, row, column, before, 1 - 2 * turn)
        tallies = mixture.sky_tallies
        no_return += tallies[sky, 1] / (tallies[sky, 0] + tallies[sky, 1]) / turns
        outlier = mixture.weights[OUTLIER]
        kept = max(outlier, 0.75 * priors.least_surprise)
        anywhere += kept / turns
        for component in range(OUTLIER):
            if mixture.weights[component] > 5e-4:
                weight = mixture.weights[component] * (1 - kept) / (1 - outlier) / turns
                position = mixture.guesses[component // WIDTHS, 0]
                _add_gaussian(
                    belief, model.bins, position, mixture.widths[component % WIDTHS], weight
                )
    if model.no_return_prior > 0:
        least = priors.least_surprise
        state.no_return_prior = min(max(no_return, 0.25 * least), 1 - least)
    _hint_fluxes(model, belief, pixels, row, column, before)
    return anywhere


@inner
def set_prior(
    model: Model, priors: Priors, belief: Belief, pixels: Array, row: int, column: int, before: int
) -> None:
    """Give the belief a pixel's prior, from the results that came `before` in the scan."""
    state, prior, bins = belief.state[0], belief.prior, model.bins
    state.no_return_prior, state.signal_hint = model.no_return_prior, 0.0
    state.ambient_hint, state.ambient_hint_photons = model.ambient_hint, _CALIBRATION_PHOTONS
    for d in range(len(prior)):
        prior[d] = 0.0
    anywhere = 1.0
    if priors.kind == NEIGHBOURS:
        anywhere = _add_neighbours(model, priors, belief, pixels, row, column, before)
    elif priors.kind == FLATNESS:
        r, c = row, column - heading(pixels, row, column, before)
        if order_of(pixels, r, c, before) < 0:
            r, c = row - 1, column
        if order_of(pixels, r, c, before) >= 0 and pixels[r, c].confidence > 0:
            weight = (1 - priors.floor) * pixels[r, c].confidence
            position = pixels[r, c].depth_m / model.bin_m + model.zero_bins
            _add_gaussian(belief, bins, position, priors.flatness_sigma_bins, weight)
            anywhere -= weight
    if priors.guide.size:
        position, sigma = priors.guide[row, column, 0], priors.guide[row, column, 1]
        if math.isfinite(position) and math.isfinite(sigma):
            _add_gaussian(belief, bins, position, sigma, anywhere * (1 - priors.floor))
            anywhere *= priors.floor
    total = anywhere
    for d in range(bins):
        total += prior[d]
    for d in range(len(prior)):
        prior[d] = (prior[d] + anywhere / bins) / total if d < bins else 0.0


@kernel
def learn_from(model: Model, priors: Priors, pixels: Array, places: Array) -> None:
    """Teach the priors the finished pixels at `places[i] = row, column`, in that order."""
    if priors.kind == NEIGHBOURS:
        for i in range(len(places)):
            learn(model, priors.mixture, pixels, places[i, 0], places[i, 1])
