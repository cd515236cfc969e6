"""What is believed about a pixel before its photons: depth, no return, signal and ambient."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import FIRST, SECOND, Belief
from lidarctl.inference.posterior.masking import look_for, take_back
from lidarctl.inference.priors.density import add_gaussian, complete
from lidarctl.inference.priors.earlier_run import add_earlier
from lidarctl.inference.priors.fluxes import hint_fluxes, learn_fluxes
from lidarctl.inference.priors.neighbours import (
    GUESSES,
    OUTLIER,
    WIDTHS,
    Mixture,
    apart,
    learn,
    new_mixture,
    survey,
    weigh_sides,
)
from lidarctl.inference.priors.no_return import add_pairs, add_sky
from lidarctl.inference.priors.surroundings import Site, heading, neighbour, order_at, position_of
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config import Config, settled
from lidarctl.model.jit import inline, inner, kernel

UNIFORM, FLATNESS, NEIGHBOURS = range(3)
EVERY_PIXEL = 2**31 - 1
"""As a place in the scan: a second visit, which comes after all first ones."""
_CALIBRATION_PHOTONS = 20.0
_SURPRISE_PER_DOUBT = 10.0
"""The share kept for the unexpected, in stopping thresholds. A surface that no neighbour
predicts is then overlooked at most once in this many times."""
_SECOND_ABSENT = 0.5


class Priors(NamedTuple):
    kind: int
    floor: float
    flatness_sigma_bins: float
    least_surprise: float
    guide: Floats
    """`[row, column, position | sigma]` in bins from a file, NaN for no opinion; may be empty."""
    mixture: Mixture
    flux_steps: Floats
    all_round: bool
    """Whether pixels finish in any order, so that those below may be known too."""
    guide_is_earlier_run: bool = False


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
        flux_steps=np.zeros(2),
        all_round=config.acquisition.motion == "sweep" and config.rig.kind != "ideal",
    )


@inline
def _add_guesses(model: Model, mixture: Mixture, belief: Belief, scale: float) -> None:
    """A bump for each guess and width. Guesses that are close for a width share one."""
    for rung in range(WIDTHS):
        width, weight, position = mixture.widths[rung], 0.0, 0.0
        for guess in range(GUESSES):
            more = mixture.weights[guess * WIDTHS + rung]
            if more > 5e-4:
                offset = apart(mixture.guesses[guess, 0], position, model.bins)
                if weight and abs(offset) > 0.5 * width:
                    add_gaussian(belief, model.bins, position, width, weight * scale)
                    weight = 0.0
                weight += more
                position += offset * more / weight
        if weight:
            add_gaussian(belief, model.bins, position, width, weight * scale)


@inner
def _add_neighbours(model: Model, priors: Priors, belief: Belief, site: Site) -> float:
    """Add the local components, and return the share left for a surface anywhere."""
    mixture, expected = priors.mixture, belief.expected[FIRST]
    pixels, row, column, before = site
    weigh_sides(mixture, site, priors.all_round or before == EVERY_PIXEL)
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
        _add_guesses(model, mixture, belief, share * (1 - kept) / max(1 - outlier, 1e-9))
    if model.no_return_prior > 0:
        least = priors.least_surprise
        expected.no_return = min(max(no_return, 0.25 * least), 1 - least)
    return anywhere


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
        expected.signal = expected.power = expected.vouched = 0.0
    for d in range(len(prior)):
        prior[d] = 0.0
    site, widths = Site(pixels, row, column, before), priors.mixture.widths
    anywhere, pairs = 1.0, 0.0
    if model.surfaces == 2:
        if priors.kind == NEIGHBOURS:
            pairs = add_pairs(model, widths, belief, site, priors.least_surprise)
        complete(model, belief, SECOND, max(1 - pairs, 2 * priors.least_surprise * pairs))
        if pairs > 1:  # Either of a neighbour's two may be the one found first.
            for d in range(len(prior)):
                prior[d] = 0.5 * belief.depth_priors[SECOND, d]
    if priors.kind == NEIGHBOURS:
        anywhere = _add_neighbours(model, priors, belief, site)
        add_sky(model, widths, belief, site)
        hint_fluxes(model, priors.flux_steps, belief, site)
        if pairs > 1:
            belief.expected[FIRST].signal = 0.0
    elif priors.kind == FLATNESS:
        down, across = 0, -heading(site)
        if order_at(site, down, across) < 0:
            down, across = -1, 0
        if order_at(site, down, across) >= 0 and neighbour(site, down, across).confidence > 0:
            previous = neighbour(site, down, across)
            weight = (1 - priors.floor) * previous.confidence
            position = position_of(model, previous.depth_m)
            add_gaussian(belief, bins, position, priors.flatness_sigma_bins, weight)
            anywhere -= weight
    if priors.guide_is_earlier_run:
        anywhere = add_earlier(model, priors.guide, belief, site, anywhere, priors.least_surprise)
    elif priors.guide.size:
        position, sigma = priors.guide[row, column, 0], priors.guide[row, column, 1]
        if math.isfinite(position) and math.isfinite(sigma):
            add_gaussian(belief, bins, position, sigma, anywhere * (1 - priors.floor))
            anywhere *= priors.floor
    complete(model, belief, FIRST, anywhere)
    take_back(belief, -1)
    look_for(belief, FIRST)


@inner
def learn_pixel(model: Model, priors: Priors, pixels: Array, row: int, column: int) -> None:
    """Teach the priors a pixel that has just finished its first visit."""
    if priors.kind == NEIGHBOURS:
        # With a 32-bit order, everything that takes a site would be compiled twice.
        site = Site(pixels, row, column, int(np.int64(pixels[row, column].order)))
        learn(model, priors.mixture, site, priors.all_round)
        learn_fluxes(priors.flux_steps, site)


@kernel
def learn_from(model: Model, priors: Priors, pixels: Array, places: Array) -> None:
    """Teach the priors the finished pixels at `places[i] = row, column`, in that order."""
    for i in range(len(places)):
        learn_pixel(model, priors, pixels, places[i, 0], places[i, 1])
