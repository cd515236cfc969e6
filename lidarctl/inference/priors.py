"""What is believed about a pixel before its photons: depth, no return, signal and ambient."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.aside import look_for, take_back
from lidarctl.inference.belief import FIRST, SECOND, Belief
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
    weigh_sides,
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
_SECOND_ABSENT = 0.5
_PERSISTENCE = 0.75
"""How much of a neighbour's faint suspicion of a surface passes on to the next pixel."""


class Priors(NamedTuple):
    kind: int
    floor: float
    flatness_sigma_bins: float
    least_surprise: float
    guide: Floats
    """`[row, column, position | sigma]` in bins from a file, NaN for no opinion; may be empty."""
    mixture: Mixture
    all_round: bool
    """Whether pixels finish in any order, so that those below may be known too."""


def build_priors(
    config: Config, model: Model, depth_m: Floats | None = None, sigma_m: Floats | None = None
) -> Priors:
    """The priors of a resolved configuration, with a depth map on the scan's pixels if any."""
    guide = np.empty((0, 0, 2))
    if depth_m is not None and sigma_m is not None:
        guide = np.stack([depth_m / model.bin_m + model.zero_bins, sigma_m / model.bin_m], axis=-1)
    return Priors(
        kind=("uniform", "flatness", "neighbours").index(settled(config.prior.kind)),
        floor=float(config.prior.floor),
        flatness_sigma_bins=config.prior.flatness_sigma_mm / 1e3 / model.bin_m,
        least_surprise=min(max(_SURPRISE_PER_DOUBT * model.doubt, 0.01), 0.3),
        guide=np.ascontiguousarray(guide, dtype=np.float64),
        mixture=new_mixture(model),
        all_round=config.acquisition.motion == "sweep" and config.rig.kind != "ideal",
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
        belief.expected[FIRST].signal = signal / lit_s
    if count > 0:
        state.ambient_hint = ambient / count
        variance = max(square / count / state.ambient_hint**2 - 1, 0.0)
        state.ambient_hint_photons = 1 / (0.01 + 0.02 / count + 2 * variance)


@inner
def _add_neighbours(
    model: Model, priors: Priors, belief: Belief, pixels: Array, row: int, column: int, before: int
) -> float:
    """Add the local components, and return the share left for a surface anywhere."""
    mixture, expected = priors.mixture, belief.expected[FIRST]
    weigh_sides(mixture, pixels, row, column, before, priors.all_round or before == EVERY_PIXEL)
    anywhere = no_return = 0.0
    for side in range(2):
        share = mixture.sides[side]
        if share == 0:
            continue
        sky = survey(model, mixture, pixels, row, column, before, 1 - 2 * side)[1]
        tallies = mixture.sky_tallies
        no_return += share * tallies[sky, 1] / (tallies[sky, 0] + tallies[sky, 1])
        outlier = mixture.weights[OUTLIER]
        kept = max(outlier, 0.75 * priors.least_surprise)
        anywhere += share * kept
        for component in range(OUTLIER):
            if mixture.weights[component] > 5e-4:
                weight = share * mixture.weights[component] * (1 - kept) / (1 - outlier)
                position = mixture.guesses[component // WIDTHS, 0]
                _add_gaussian(
                    belief, model.bins, position, mixture.widths[component % WIDTHS], weight
                )
    if model.no_return_prior > 0:
        least = priors.least_surprise
        expected.no_return = min(max(no_return, 0.25 * least), 1 - least)
    return anywhere


@inner
def _add_sky(
    model: Model, priors: Priors, belief: Belief, pixels: Array, row: int, column: int, before: int
) -> None:
    """Let neighbours with no return vouch for sky, and pass on what they came nearest to finding.

    So the evidence for a wide, faint surface adds up from pixel to pixel.
    """
    expected, sky, seen, beside_surface = belief.expected[FIRST], 0.0, 0, False
    for r in range(row - 1, row + 2):
        for c in range(column - 1, column + 2):
            if (r != row or c != column) and order_of(pixels, r, c, before) >= 0:
                other = pixels[r, c]
                sky, seen = sky + other.no_return, seen + 1
                beside_surface |= other.confidence > 0.9
                if other.no_return > 0.5 and other.confidence > 0:
                    weight = min(_PERSISTENCE * other.confidence / (1 - expected.no_return), 0.5)
                    position = other.depth_m / model.bin_m + model.zero_bins
                    _add_gaussian(belief, model.bins, position, priors.mixture.widths[1], weight)
    expected.vouched = min(2 * sky / max(seen, 1), 1.0)
    if beside_surface:
        expected.no_return = min(expected.no_return, 0.7)


@inner
def _add_pairs(
    model: Model, priors: Priors, belief: Belief, pixels: Array, row: int, column: int, before: int
) -> float:
    """Add both depths of the neighbours that have two, and return the weight added."""
    expected, widths = belief.expected[SECOND], priors.mixture.widths
    pairs = seen = 0.0
    for r in range(row - 1, row + 2):
        for c in range(column - 1, column + 2):
            if (r != row or c != column) and order_of(pixels, r, c, before) >= 0:
                other = pixels[r, c]
                seen += other.confidence
                if other.second_confidence > 0:
                    pairs += other.second_confidence
                    for i in range(4):
                        depth_m = other.depth_m if i < 2 else other.second_depth_m
                        position = depth_m / model.bin_m + model.zero_bins
                        weight = other.second_confidence * (0.15 if i % 2 else 0.85)
                        _add_gaussian(belief, model.bins, position, widths[1 + i % 2 * 2], weight)
    if seen > 0.5:
        least, share = priors.least_surprise, min(pairs / seen, 1.0)
        expected.no_return = min(max(1 - 1.5 * share, least), 1 - least)
        expected.vouched = min(2 * (1 - share), 1.0)
    return 2 * pairs


@inner
def _complete(model: Model, belief: Belief, surface: int, anywhere: float) -> None:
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


@inner
def set_prior(
    model: Model, priors: Priors, belief: Belief, pixels: Array, row: int, column: int, before: int
) -> None:
    """Give the belief a pixel's prior, from the results that came `before` in the scan."""
    state, prior, bins = belief.state[0], belief.prior, model.bins
    state.ambient_hint, state.ambient_hint_photons = model.ambient_hint, _CALIBRATION_PHOTONS
    for surface in range(2):
        expected = belief.expected[surface]
        expected.no_return = _SECOND_ABSENT if surface == SECOND else model.no_return_prior
        expected.signal = expected.vouched = 0.0
    for d in range(len(prior)):
        prior[d] = 0.0
    anywhere, pairs = 1.0, 0.0
    if model.surfaces == 2:
        if priors.kind == NEIGHBOURS:
            pairs = _add_pairs(model, priors, belief, pixels, row, column, before)
        _complete(model, belief, SECOND, max(1 - pairs, 2 * priors.least_surprise * pairs))
        if pairs > 1:  # Either of a neighbour's two may be the one found first.
            for d in range(len(prior)):
                prior[d] = 0.5 * belief.depth_priors[SECOND, d]
    if priors.kind == NEIGHBOURS:
        anywhere = _add_neighbours(model, priors, belief, pixels, row, column, before)
        _add_sky(model, priors, belief, pixels, row, column, before)
        _hint_fluxes(model, belief, pixels, row, column, before)
        if pairs > 1:
            belief.expected[FIRST].signal = 0.0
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
    _complete(model, belief, FIRST, anywhere)
    take_back(belief, -1)
    look_for(belief, FIRST)


@kernel
def learn_from(model: Model, priors: Priors, pixels: Array, places: Array) -> None:
    """Teach the priors the finished pixels at `places[i] = row, column`, in that order."""
    if priors.kind == NEIGHBOURS:
        for i in range(len(places)):
            learn(model, priors.mixture, pixels, places[i, 0], places[i, 1], priors.all_round)
