"""The neighbours prior: a mixture of guesses from scanned pixels, whose weights are learnt.

Each guess is a position predicted from nearby depths. Each comes in several widths. The weights
depend on how rough the neighbourhood is, and follow the scan by online expectation-maximisation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.results import LIKELY
from lidarctl.inference.priors.density import ROOT_TWO_PI
from lidarctl.inference.priors.surroundings import (
    Surroundings,
    heading,
    neighbour,
    order_at,
    position_of,
)
from lidarctl.model.arrays import Floats
from lidarctl.model.jit import inline, inner

GUESSES, WIDTHS = 10, 5
OUTLIER = GUESSES * WIDTHS
"""The last component: a surface anywhere, which no neighbour predicts."""
_NARROWEST_BINS, _NARROWEST_SIGMAS = 0.7, 0.38  # The least width is about a sure depth's error.
_WIDEST_PERIODS, _LEAST_WIDTH_RATIO = 1 / 16, 4
_WIDTH_STEPS = np.array([0, 0.18, 0.39, 0.65, 1])  # Closest where the tolerance cuts through them.
_ROUGHNESS_LIMITS = (1.75, 3.5, 8.0, 25.0)
"""Between the classes of roughness: how far the touching pixels lie apart, in depth errors."""
_ROUGHNESS_CLASSES = len(_ROUGHNESS_LIMITS) + 1
_CONTEXTS = 2 * _ROUGHNESS_CLASSES  # Each with and without an edge between the two nearest pixels.
_EDGE_ERRORS = 2
_ON_PLANE_ERRORS, _ERRORS_PER_PIXEL = 3.5, 4.0
"""How far a pixel may lie off a plane and count for its fit; and before the slope is known."""
_SLOPE_RIDGE = 0.1  # In pixels squared. It keeps slopes modest where few neighbours are known.
_MEMORY_PIXELS = 400.0
_FIRST_TALLY_PIXELS = (
    8  # The starting weights count as this many pixels, so they are soon unlearnt.
)
_LEAST_CREDIT = 2e-4  # Lets a forgotten component return.
_FAINT_CHANCE = 0.01  # A pixel that surely has a surface gives a guess, even with this confidence.
_NODE_SIGMAS = 0.9  # Three points this far apart stand for a finished pixel's posterior.
_LEAST_SIDE = 0.12  # A side that holds a smaller share of what is known is not surveyed.

# Rows back and columns ahead, in the direction of travel. The first four touch the pixel.
_OFFSETS = np.array(
    [(0, -1), (1, 0), (1, 1), (1, -1), (0, -2), (2, 0), (1, 2), (1, -2), (2, 1), (2, -1), (0, -3),
     (2, 2), (2, -2), (3, 0)]
)  # fmt: skip
_BEHIND, _ABOVE, _ABOVE_AHEAD, _ABOVE_BEHIND, _TWO_BEHIND, _TWO_ABOVE = range(6)
_POINTS = len(_OFFSETS)
_NEARNESS = np.hypot(*_OFFSETS.T) ** -3.0


class Mixture(NamedTuple):
    tallies: Floats
    """`[context, component]`: how often each has explained a pixel."""
    sky_tallies: Floats
    """`[touching neighbours without a return, surface | no return]`."""
    widths: Floats
    points: Floats
    """`[neighbour, position | confidence]`."""
    guesses: Floats
    """`[guess, position | confidence]`."""
    weights: Floats
    """Of the components, for the pixel last surveyed."""
    shares: Floats
    sides: Floats
    """`[above | below]`: the share of what is known that lies on each side."""


def new_mixture(model: Model) -> Mixture:
    """Planes get most weight at first. Rough surroundings get wider guesses, and more outliers."""
    narrowest = max(_NARROWEST_BINS, _NARROWEST_SIGMAS * model.sigma_bins)
    by_guess = np.array([4.0, 4, 2, 1, 1, 1, 0.5, 0.5, 0.5, 0.5])
    tallies = np.zeros((_CONTEXTS, OUTLIER + 1))
    for context in range(_CONTEXTS):
        roughness = context % _ROUGHNESS_CLASSES
        by_width = np.exp(-0.9 * np.abs(np.arange(WIDTHS) - 0.3 - 0.35 * roughness))
        outlier = 0.04 + 0.04 * roughness
        local = np.outer(by_guess, by_width).ravel()
        tallies[context] = _FIRST_TALLY_PIXELS * np.append(
            (1 - outlier) * local / local.sum(), outlier
        )
    span = max(model.bins * _WIDEST_PERIODS / narrowest, _LEAST_WIDTH_RATIO)
    sky = np.array([model.no_return_prior, 0.35, 0.6, 0.75, 0.9])
    return Mixture(
        tallies=tallies,
        sky_tallies=_FIRST_TALLY_PIXELS * np.stack([1 - sky, sky], axis=1),
        widths=narrowest * span**_WIDTH_STEPS,
        points=np.zeros((_POINTS, 2)),
        guesses=np.zeros((GUESSES, 2)),
        weights=np.zeros(OUTLIER + 1),
        shares=np.zeros(OUTLIER + 1),
        sides=np.zeros(2),
    )


@inline
def apart(a: float, b: float, bins: int) -> float:
    """a − b, the short way round the period."""
    return float(a - b - bins * np.rint((a - b) / bins))


@inline
def _ahead(around: Surroundings, turn: int) -> int:
    """The way that a survey faces, with a scanned pixel behind it if there is one."""
    ahead = heading(around)
    return -ahead if turn < 0 and order_at(around, 0, ahead) >= 0 else ahead


@inner
def weigh_sides(mixture: Mixture, around: Surroundings, all_round: bool) -> None:
    """Set `mixture.sides`, so that a side that knows little does not dilute the other."""
    sides = mixture.sides
    sides[0], sides[1] = 1e-9, 0.0
    for side in range(2 * all_round):
        turn, known = 1 - 2 * side, 0.0
        ahead = _ahead(around, turn)
        for i in range(4):
            down, across = -turn * _OFFSETS[i, 0], ahead * _OFFSETS[i, 1]
            if order_at(around, down, across) >= 0:
                other = neighbour(around, down, across)
                known += max(other.confidence, other.no_return)
        sides[side] += known**3
    total = sides[0] + sides[1]
    above = sides[0] / total
    sides[0] = 0.0 if above < _LEAST_SIDE else 1.0 if above > 1 - _LEAST_SIDE else above
    sides[1] = 1 - sides[0]


@inner
def _fit_plane(mixture: Mixture, anchor: int, bins: int, unit: float) -> float:
    """Extend to the pixel the plane through the neighbours that lie on the anchor's surface."""
    points = mixture.points
    level = down = across = 0.0
    for strictness in range(2):
        # Weighted least squares about the anchor.
        w = y = x = z = yz = xz = xy = 0.0
        yy = xx = _SLOPE_RIDGE
        for i in range(_POINTS):
            if points[i, 1] == 0:
                continue
            dy, dx = _OFFSETS[i, 0] - _OFFSETS[anchor, 0], _OFFSETS[i, 1] - _OFFSETS[anchor, 1]
            dz = apart(points[i, 0], points[anchor, 0], bins)
            loose = _ERRORS_PER_PIXEL + _ERRORS_PER_PIXEL * (abs(dy) + abs(dx))
            allowed = unit * (_ON_PLANE_ERRORS if strictness else loose)
            misfit = (dz - level - down * dy - across * dx) / allowed
            weight = points[i, 1] / (1 + misfit**4) ** 2 * _NEARNESS[i]
            w, y, x, z = w + weight, y + weight * dy, x + weight * dx, z + weight * dz
            yy, xx, xy = yy + weight * dy * dy, xx + weight * dx * dx, xy + weight * dx * dy
            yz, xz = yz + weight * dy * dz, xz + weight * dx * dz
        w = max(w, 1e-30)
        yy, xx, xy = yy - y * y / w, xx - x * x / w, xy - x * y / w
        yz, xz = yz - y * z / w, xz - x * z / w
        determinant = yy * xx - xy * xy
        down, across = (yz * xx - xz * xy) / determinant, (xz * yy - yz * xy) / determinant
        level = (z - down * y - across * x) / w
    return float(
        points[anchor, 0] + level - down * _OFFSETS[anchor, 0] - across * _OFFSETS[anchor, 1]
    )


@inline
def _extrapolate(mixture: Mixture, guess: int, start: int, to: int, origin: int, bins: int) -> None:
    """Guess the depth at `start` plus the step from `origin` to `to`."""
    points = mixture.points
    mixture.guesses[guess, 0] = points[start, 0] + apart(points[to, 0], points[origin, 0], bins)
    mixture.guesses[guess, 1] = min(points[start, 1], points[to, 1], points[origin, 1])


@inner
def survey(model: Model, mixture: Mixture, around: Surroundings, turn: int) -> tuple[int, int]:
    """Set the guesses and their weights. Returns the context, and the neighbours with no return.

    `turn` = -1 looks at the rows below instead.
    """
    points, guesses, bins = mixture.points, mixture.guesses, model.bins
    ahead, sky, seen = _ahead(around, turn), 0.0, 0
    for i in range(_POINTS):
        down, across = -turn * _OFFSETS[i, 0], ahead * _OFFSETS[i, 1]
        points[i, 0] = points[i, 1] = 0.0
        if order_at(around, down, across) >= 0:
            other = neighbour(around, down, across)
            if i < 4:
                sky, seen = sky + other.no_return, seen + 1
            if other.confidence > LIKELY or other.no_return < _FAINT_CHANCE < other.confidence:
                points[i, 0] = position_of(model, other.depth_m)
                points[i, 1] = other.confidence
    unit = mixture.widths[0] / _NARROWEST_BINS
    for i in range(4):
        guesses[3 + i, 0], guesses[3 + i, 1] = points[i, 0], points[i, 1]
        if i < 3:
            guesses[i, 0] = _fit_plane(mixture, i, bins, unit) if points[i, 1] else 0.0
            guesses[i, 1] = points[i, 1]
    _extrapolate(mixture, 7, _ABOVE, _ABOVE, _TWO_ABOVE, bins)
    _extrapolate(mixture, 8, _BEHIND, _BEHIND, _TWO_BEHIND, bins)
    _extrapolate(mixture, 9, _BEHIND, _ABOVE, _ABOVE_BEHIND, bins)

    anchor, spread = _BEHIND if points[_BEHIND, 1] else _ABOVE, 0.0
    for i in range(4):
        if points[i, 1]:
            spread = max(spread, abs(apart(points[i, 0], guesses[anchor, 0], bins)) / unit)
    context = 0
    for limit in _ROUGHNESS_LIMITS:
        context += spread > limit
    both = points[_BEHIND, 1] > 0 and points[_ABOVE, 1] > 0
    if not both or abs(apart(guesses[0, 0], guesses[1, 0], bins)) > _EDGE_ERRORS * unit:
        context += _ROUGHNESS_CLASSES

    total = mixture.weights[OUTLIER] = mixture.tallies[context, OUTLIER]
    for component in range(OUTLIER):
        weight = mixture.tallies[context, component] * guesses[component // WIDTHS, 1]
        mixture.weights[component] = weight
        total += weight
    for component in range(OUTLIER + 1):
        mixture.weights[component] /= total
    return context, int(4 * sky / max(seen, 1) + 0.5)


@inner
def learn(model: Model, mixture: Mixture, around: Surroundings, all_round: bool) -> None:
    """Credit the components that explain a finished pixel."""
    pixel = neighbour(around, 0, 0)
    weigh_sides(mixture, around, all_round)
    for side in range(2):
        share = mixture.sides[side]
        if share > 0:
            context, sky = survey(model, mixture, around, 1 - 2 * side)
            keep, tallies = 1 - share / _MEMORY_PIXELS, mixture.sky_tallies
            tallies[sky, 0] = keep * tallies[sky, 0] + share * (1 - pixel.no_return)
            tallies[sky, 1] = keep * tallies[sky, 1] + share * pixel.no_return
            if pixel.confidence > 0 and pixel.no_return <= LIKELY and mixture.weights[OUTLIER] < 1:
                _credit(model, mixture, pixel, context, share)


@inner
def _credit(model: Model, mixture: Mixture, pixel: Any, context: int, share: float) -> None:
    shares, keep = mixture.shares, 1 - share / _MEMORY_PIXELS
    for component in range(OUTLIER + 1):
        mixture.tallies[context, component] = (
            keep * mixture.tallies[context, component] + _LEAST_CREDIT
        )
    # The pixel's mean depth alone would teach too narrow widths.
    for node in range(-1, 2):
        position = position_of(model, pixel.depth_m + node * _NODE_SIGMAS * pixel.depth_sigma_m)
        total = shares[OUTLIER] = mixture.weights[OUTLIER] / model.bins
        for component in range(OUTLIER):
            width = mixture.widths[component % WIDTHS]
            z = apart(position, mixture.guesses[component // WIDTHS, 0], model.bins) / width
            density = math.exp(-0.5 * z * z) / (ROOT_TWO_PI * width) if abs(z) < 5 else 0.0
            shares[component] = mixture.weights[component] * density
            total += shares[component]
        credit = share * pixel.confidence * (1 / 6 if node else 2 / 3) / total
        for component in range(OUTLIER + 1):
            mixture.tallies[context, component] += credit * shares[component]
