"""Makes each pixel's `Prior` from the finished pixels round it, and from any depth map."""

import math
from typing import Any, NamedTuple

import numpy as np

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.prior import FIRST, SECOND, Prior, new_prior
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
from lidarctl.inference.priors.no_return import add_second_surfaces, add_sky
from lidarctl.inference.priors.surroundings import (
    END_OF_SCAN,
    SURFACE_SHARE,
    Surroundings,
    heading,
    neighbour,
    order_at,
    position_of,
)
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config import Config, settled
from lidarctl.model.jit import inline, inner, kernel

UNIFORM_PRIOR, FLATNESS_PRIOR, NEIGHBOURS_PRIOR = range(3)
_CALIBRATION_PHOTONS = 20.0  # The calibrated ambient level is good to a quarter, at any one pixel.
_SURPRISE_PER_DOUBT = 10.0
"""The share kept for the unexpected, in stopping thresholds. A surface that no neighbour
predicts is then overlooked at most once in this many times."""
_LEAST_SURPRISE, _MOST_SURPRISE = 0.01, 0.3
_SECOND_ABSENT = 0.5
_LEAST_GUESS = 5e-4  # A guess of less weight is not worth its Gaussian.


class Priors(NamedTuple):
    """What a whole scan makes its pixels' priors from. Finished pixels teach it."""

    kind: int
    floor: float
    """The flat share under the flatness prior, and under a depth map."""
    flatness_sigma_bins: float
    least_surprise: float
    """The share of every prior that is kept for what no neighbour predicts."""
    depth_map: Floats
    """`[row, column, position | sigma]` in bins from a file, NaN for no opinion; may be empty."""
    mixture: Mixture
    flux_steps: Floats
    all_round: bool
    """Whether pixels finish in any order, so that those below may be known too."""
    map_is_earlier_run: bool = False


def build_priors(
    config: Config, model: Model, depth_m: Floats | None = None, sigma_m: Floats | None = None
) -> Priors:
    """The priors of a resolved configuration, with a depth map on the scan's pixels if any."""
    depth_map = np.empty((0, 0, 2))
    if depth_m is not None and sigma_m is not None:
        depth_map = np.stack(
            [depth_m / model.bin_m + model.zero_bins, sigma_m / model.bin_m], axis=-1
        )
    return Priors(
        kind=("uniform", "flatness", "neighbours").index(settled(config.prior.kind)),
        floor=float(config.prior.floor),
        flatness_sigma_bins=config.prior.flatness_sigma_mm / 1e3 / model.bin_m,
        least_surprise=min(max(_SURPRISE_PER_DOUBT * model.doubt, _LEAST_SURPRISE), _MOST_SURPRISE),
        depth_map=np.ascontiguousarray(depth_map, dtype=np.float64),
        mixture=new_mixture(model),
        flux_steps=np.zeros(2),
        all_round=config.acquisition.motion == "sweep" and config.rig.kind != "ideal",
    )


@inline
def _add_guesses(model: Model, mixture: Mixture, prior: Prior, scale: float) -> None:
    """A Gaussian for each guess and width. Guesses that are close for a width share one."""
    for index in range(WIDTHS):
        width, weight, position = mixture.widths[index], 0.0, 0.0
        for guess in range(GUESSES):
            more = mixture.weights[guess * WIDTHS + index]
            if more > _LEAST_GUESS:
                offset = apart(mixture.guesses[guess, 0], position, model.bins)
                if weight and abs(offset) > 0.5 * width:
                    add_gaussian(prior.depths[FIRST], model.bins, position, width, weight * scale)
                    weight = 0.0
                weight += more
                position += offset * more / weight
        if weight:
            add_gaussian(prior.depths[FIRST], model.bins, position, width, weight * scale)


@inner
def _add_neighbours(model: Model, priors: Priors, prior: Prior, around: Surroundings) -> float:
    """Add the local components, and return the share left for a surface anywhere."""
    mixture, expected = priors.mixture, prior.surfaces[FIRST]
    weigh_sides(mixture, around, priors.all_round or around.order == END_OF_SCAN)
    anywhere = no_return = 0.0
    for side in range(2):
        share = mixture.sides[side]
        if share == 0:
            continue
        sky = survey(model, mixture, around, 1 - 2 * side)[1]
        tallies = mixture.sky_tallies
        no_return += share * tallies[sky, 1] / (tallies[sky, 0] + tallies[sky, 1])
        outlier = mixture.weights[OUTLIER]
        kept = max(outlier, SURFACE_SHARE * priors.least_surprise)
        anywhere += share * kept
        _add_guesses(model, mixture, prior, share * (1 - kept) / max(1 - outlier, 1e-9))
    if model.no_return_prior > 0:
        least = priors.least_surprise
        expected.no_return = min(max(no_return, (1 - SURFACE_SHARE) * least), 1 - least)
    return anywhere


@inner
def _add_previous(model: Model, priors: Priors, prior: Prior, around: Surroundings) -> float:
    """The paper's flatness prior. Returns the share left for a surface anywhere."""
    down, across = 0, -heading(around)
    if order_at(around, down, across) < 0:
        down, across = -1, 0
    if order_at(around, down, across) < 0 or neighbour(around, down, across).confidence <= 0:
        return 1.0
    previous = neighbour(around, down, across)
    weight = (1 - priors.floor) * previous.confidence
    position = position_of(model, previous.depth_m)
    add_gaussian(prior.depths[FIRST], model.bins, position, priors.flatness_sigma_bins, weight)
    return float(1 - weight)


def prior_of(model: Model, priors: Priors, around: Surroundings) -> Prior:
    prior = new_prior(model)
    set_prior(model, priors, around, prior)
    return prior


@kernel
def set_prior(model: Model, priors: Priors, around: Surroundings, prior: Prior) -> None:
    """`prior_of` for kernels, which allocate nothing."""
    first, second, widths = prior.depths[FIRST], prior.depths[SECOND], priors.mixture.widths
    prior.ambient[0].level, prior.ambient[0].photons = model.ambient_hint, _CALIBRATION_PHOTONS
    for surface in range(2):
        expected = prior.surfaces[surface]
        expected.no_return = _SECOND_ABSENT if surface == SECOND else model.no_return_prior
        expected.signal = expected.power = expected.sky_support = 0.0
    for d in range(len(first)):
        first[d] = second[d] = 0.0
    anywhere, pairs, surprise = 1.0, 0.0, priors.least_surprise
    if model.surfaces == 2:
        if priors.kind == NEIGHBOURS_PRIOR:
            pairs = add_second_surfaces(model, widths, prior, around, surprise)
        complete(model, prior, SECOND, max(1 - pairs, 2 * surprise * pairs))
        if pairs > 1:  # Either of a neighbour's two may be the one found first.
            for d in range(len(first)):
                first[d] = 0.5 * second[d]
    if priors.kind == NEIGHBOURS_PRIOR:
        anywhere = _add_neighbours(model, priors, prior, around)
        add_sky(model, widths, prior, around)
        hint_fluxes(model, priors.flux_steps, prior, around)
        if pairs > 1:
            prior.surfaces[FIRST].signal = 0.0
    elif priors.kind == FLATNESS_PRIOR:
        anywhere = _add_previous(model, priors, prior, around)
    if priors.map_is_earlier_run:
        anywhere = add_earlier(model, priors.depth_map, prior, around, anywhere, surprise)
    elif priors.depth_map.size:
        mapped = priors.depth_map[around.row, around.column]
        position, sigma = mapped[0], mapped[1]
        if math.isfinite(position) and math.isfinite(sigma):
            add_gaussian(first, model.bins, position, sigma, anywhere * (1 - priors.floor))
            anywhere *= priors.floor
    complete(model, prior, FIRST, anywhere)


@kernel
def enter_result(
    model: Model, priors: Priors, around: Surroundings, result: Any, exposure_s: float
) -> None:
    """Complete a pixel's result, enter it in the frame, and let the priors learn from it."""
    earlier, again = neighbour(around, 0, 0), around.order == END_OF_SCAN
    result.exposure_s = exposure_s + earlier.exposure_s
    result.visits = earlier.visits + 1
    result.order = earlier.order if again else around.order
    around.pixels[around.row, around.column] = result
    if not again:
        _learn_pixel(model, priors, around)


@inner
def _learn_pixel(model: Model, priors: Priors, around: Surroundings) -> None:
    if priors.kind == NEIGHBOURS_PRIOR:
        learn(model, priors.mixture, around, priors.all_round)
        learn_fluxes(priors.flux_steps, around)


@kernel
def learn_from(model: Model, priors: Priors, pixels: Array, places: Array) -> None:
    """Teach the priors the finished pixels at `places[i] = row, column`, in that order."""
    for i in range(len(places)):
        row, column = places[i, 0], places[i, 1]
        # With a 32-bit order, everything that takes surroundings would be compiled twice.
        order = int(np.int64(pixels[row, column].order))
        _learn_pixel(model, priors, Surroundings(pixels, row, column, order))
