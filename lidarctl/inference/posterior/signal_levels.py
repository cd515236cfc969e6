"""The ladder of signal levels over which the posterior is taken, and their prior."""

import math

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import (
    FLAT_CUT,
    MAX_LEVELS,
    SCRATCH,
    SIGNAL,
    WEIGHT,
    Belief,
)
from lidarctl.model.jit import inner

_STRONGEST_USUAL = 1.0
"""The ladder's top until a return looks stronger. Pile-up pulls only those far forward."""
_STRONGEST = 150.0
SATURATING = 2.0
"""A stronger return fires nearly every time, so a few photons say little about its level."""
_COMMON_SIGNAL = 0.3
_LEAST_WEIGHT = 0.05
_LEVEL_RATIO = 2.4
_DETECTABLE_NATS = 16.0  # About what it takes to be sure of one depth among hundreds.
_HINT_SHARE, _HINT_LOG_SIGMA = 0.96, 0.35
_FAINT = 7.0
"""In weakest levels: ruling out less than this at every depth takes much of the exposure cap."""
_FAINT_KEPT = 0.02


@inner
def choose_levels(model: Model, belief: Belief) -> None:
    """A geometric ladder from the weakest signal that the exposure cap could reveal."""
    state, levels = belief.state[0], belief.levels
    expected = belief.expected[state.sought]
    sharpness = 0.0
    for share in model.taps:
        sharpness += share * share
    nats = _DETECTABLE_NATS / model.passes
    weakest = min(math.sqrt(2 * state.ambient * nats / sharpness) + nats / 2, 0.25)
    faint = _FAINT * weakest
    hinted = expected.signal * state.ambient**expected.power
    state.bright |= hinted > _STRONGEST_USUAL
    if 0 < hinted < weakest:  # Where neighbours say what to look for, less will do.
        weakest = max(hinted, weakest / _LEVEL_RATIO)
    span = math.log((_STRONGEST if state.bright else _STRONGEST_USUAL) / weakest)
    count = min(int(span / math.log(_LEVEL_RATIO) + 1.5), MAX_LEVELS)
    step = span / (count - 1)
    hint = 0.0
    if 0 < hinted < SATURATING:  # Slide the ladder until a rung is on the hint.
        hint = min(max(math.log(hinted / weakest) / step, 0.0), count - 1.0)
        weakest *= math.exp(step * (hint - round(hint)))
    broad, near, ratio = 0.0, 0.0, math.exp(step)
    for k in range(count):
        signal = weakest if k == 0 else levels[SIGNAL, k - 1] * ratio
        levels[SIGNAL, k] = signal
        # Strong returns announce themselves at once, so they need little prior weight.
        levels[WEIGHT, k] = min(1.0, max(_COMMON_SIGNAL / signal, _LEAST_WEIGHT))
        levels[SCRATCH, k] = math.exp(-0.5 * ((k - round(hint)) * step / _HINT_LOG_SIGMA) ** 2)
        if hinted >= SATURATING:
            levels[SCRATCH, k] = signal > _STRONGEST_USUAL
        broad += levels[WEIGHT, k]
        near += levels[SCRATCH, k]
    share, total = _HINT_SHARE if hinted > 0 else 0.0, 0.0
    for k in range(count):
        signal = levels[SIGNAL, k]
        weight = (1 - share) * levels[WEIGHT, k] / broad + share * levels[SCRATCH, k] / near
        # A faint surface at a depth that no neighbour suspects would hardly have escaped them all.
        cut = expected.vouched * (1 - _FAINT_KEPT) / (1 + (signal / faint) ** 4)
        levels[WEIGHT, k], levels[FLAT_CUT, k] = weight, cut * expected.flat / model.allowed_bins
        total += weight * (1 - cut * expected.flat)
        belief.ease[k] = signal / (signal + 2 * state.ambient / sharpness)
    for k in range(count):
        levels[WEIGHT, k] /= total
    state.levels = count


@inner
def believed_signal(belief: Belief) -> tuple[float, float]:
    """The geometric mean of the levels, and the spread of their logarithm, after a rebuild."""
    mass = mean = square = 0.0
    for k in range(belief.state[0].levels):
        weight, level = belief.levels[SCRATCH, k], math.log(belief.levels[SIGNAL, k])
        mass, mean, square = mass + weight, mean + weight * level, square + weight * level**2
    return math.exp(mean / mass), math.sqrt(max(square / mass - (mean / mass) ** 2, 0.0))
