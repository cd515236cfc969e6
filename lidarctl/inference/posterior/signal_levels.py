"""The signal levels over which the posterior is taken, and their prior.

A surface's signal is unknown, so the posterior has a geometric series of levels, in photons a
pulse. It begins at the weakest signal that the exposure cap could reveal, above any ripple.
"""

import math

from lidarctl.inference.model import Model, sharpness_of
from lidarctl.inference.posterior.belief import FLAT_CUT, MASS, MAX_LEVELS, SIGNAL, WEIGHT, Belief
from lidarctl.inference.posterior.prior import FRAME_LEVELS, SECOND
from lidarctl.model.jit import inner, kernel

_STRONGEST_USUAL = 1.0
"""The top level, until a return looks stronger. Pile-up pulls only those far forward."""
_STRONGEST = 150.0
SATURATING = 2.0
"""A stronger return fires nearly every time, so a few photons say little about its level."""
_COMMON_SIGNAL, _LEAST_WEIGHT = 0.3, 0.05
"""Stronger returns show at once, so their prior weight falls as 1 / signal, down to this."""
_LEVEL_RATIO = 2.4  # Closer levels would cost time, and a signal between two loses little evidence.
_DETECTABLE_NATS = 16.0  # About what it takes to be sure of one depth among hundreds.
_HIGHEST_WEAKEST = 0.25  # However short the exposure, there are levels from here to the top.
_HINT_SHARE, _HINT_LOG_SIGMA = 0.96, 0.35
"""This share of the prior is log-normal round the signal that the neighbours suggest."""
_FAINT = 7.0
"""In weakest levels: ruling out less than this at every depth takes much of the exposure cap."""
_FAINT_KEPT = 0.02
"""Among sky pixels, the share that faint surfaces keep of their flat prior."""


@kernel
def weakest_signals(model: Model, ambient: float, ripple_variance: float) -> tuple[float, float]:
    """That the exposure cap could reveal, and that stands above the ripples."""
    sharpness, nats = sharpness_of(model), _DETECTABLE_NATS / model.passes
    by_ripple = ambient / sharpness * math.sqrt(2 * _DETECTABLE_NATS * ripple_variance)
    return math.sqrt(2 * ambient * nats / sharpness) + nats / 2, by_ripple


@inner
def _take_frames_levels(belief: Belief) -> None:
    expected, levels, total = belief.prior.surfaces[belief.state[0].sought], belief.levels, 0.0
    for k in range(FRAME_LEVELS):
        total += expected.weights[k]
    for k in range(FRAME_LEVELS):
        levels[SIGNAL, k], levels[WEIGHT, k] = expected.levels[k], expected.weights[k] / total
        levels[FLAT_CUT, k] = 0.0
    belief.state[0].levels = FRAME_LEVELS


@inner
def choose_levels(model: Model, belief: Belief) -> None:
    """Set the levels and their prior for the present ambient level."""
    state, levels = belief.state[0], belief.levels
    expected = belief.prior.surfaces[state.sought]
    if expected.levels[0] > 0 and not state.bright:
        _take_frames_levels(belief)
        return
    weakest, ripple = weakest_signals(model, state.ambient, state.ripple_variance)
    faint = _FAINT * min(weakest, _HIGHEST_WEAKEST)
    weakest = math.hypot(weakest, ripple)
    if (
        model.keeps_stronger and state.sought == SECOND
    ):  # Only one that may be the stronger matters.
        weakest = max(weakest, state.first_signal / _LEVEL_RATIO)
    weakest = min(weakest, _HIGHEST_WEAKEST)
    hinted = expected.signal * state.ambient**expected.power
    state.bright |= hinted > _STRONGEST_USUAL
    if 0 < hinted < ripple:  # Neighbours share a ripple, and would hand it on as a surface.
        hinted = min(ripple, _HIGHEST_WEAKEST)
    if 0 < hinted < weakest:  # Where neighbours say what to look for, less will do.
        weakest = max(hinted, weakest / _LEVEL_RATIO)
    span = math.log((_STRONGEST if state.bright else _STRONGEST_USUAL) / weakest)
    count = min(int(span / math.log(_LEVEL_RATIO) + 1.5), MAX_LEVELS)
    step = span / (count - 1)
    hint = 0.0
    if 0 < hinted < SATURATING:  # Shift the series so that one level is the suggested signal.
        hint = min(max(math.log(hinted / weakest) / step, 0.0), count - 1.0)
        weakest *= math.exp(step * (hint - round(hint)))
    near_hint = levels[MASS]  # Free until the rebuild that follows.
    broad, near, ratio = 0.0, 0.0, math.exp(step)
    for k in range(count):
        signal = weakest if k == 0 else levels[SIGNAL, k - 1] * ratio
        levels[SIGNAL, k] = signal
        levels[WEIGHT, k] = min(1.0, max(_COMMON_SIGNAL / signal, _LEAST_WEIGHT))
        near_hint[k] = math.exp(-0.5 * ((k - round(hint)) * step / _HINT_LOG_SIGMA) ** 2)
        if hinted >= SATURATING:
            near_hint[k] = signal > _STRONGEST_USUAL
        broad += levels[WEIGHT, k]
        near += near_hint[k]
    share, total = _HINT_SHARE if hinted > 0 else 0.0, 0.0
    for k in range(count):
        signal = levels[SIGNAL, k]
        weight = (1 - share) * levels[WEIGHT, k] / broad + share * near_hint[k] / near
        # A faint surface at a depth that no neighbour suspects would hardly have escaped them all.
        cut = expected.sky_support * (1 - _FAINT_KEPT) / (1 + (signal / faint) ** 4)
        levels[WEIGHT, k], levels[FLAT_CUT, k] = weight, cut * expected.flat / model.allowed_bins
        total += weight * (1 - cut * expected.flat)
    for k in range(count):
        levels[WEIGHT, k] /= total
    state.levels = count


@inner
def believed_signal(belief: Belief) -> tuple[float, float]:
    """The geometric mean of the levels, and the spread of their logarithm, after a rebuild."""
    mass = mean = square = 0.0
    for k in range(belief.state[0].levels):
        weight, level = belief.levels[MASS, k], math.log(belief.levels[SIGNAL, k])
        mass, mean, square = mass + weight, mean + weight * level, square + weight * level**2
    return math.exp(mean / mass), math.sqrt(max(square / mass - (mean / mass) ** 2, 0.0))
