"""The posterior over depth and signal level: built from counts, or updated by one cycle.

With N detections and M = armed − N in each bin, and λ = b + s·h[t − d],
log L = Σ N·log(1 − e^−λ) − M·λ. Everything here is that, divided by its value for s = 0.
"""

import math
from typing import Any

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.belief import ARMED, DETECTIONS, GATES, MAX_LEVELS, Belief
from lidarctl.inference.model import Model
from lidarctl.inference.simd import LANES, load, store
from lidarctl.jit import inline, inner, kernel

STRONGEST_SIGNAL = 2.0
LEVEL_RATIO = 2.2
_DETECTABLE_NATS = 6.0
_HINT_SHARE, _HINT_LOG_SIGMA = 0.9, 0.45
_TINY = 1e-24  # Keeps products clear of denormals, which are a hundred times slower.
import os

_ALPHA = float(os.environ.get("ALPHA", 1.0))
_SAT = float(os.environ.get("SAT", 1.0))
_TAPER = float(os.environ.get("TAPER", 0.3))


@inner
def _choose_levels(model: Model, belief: Belief) -> None:
    """A geometric ladder from the weakest signal that the exposure cap could reveal."""
    state, levels = belief.state[0], belief.levels
    sharpness = 0.0
    for share in model.taps:
        sharpness += share * share
    nats = _DETECTABLE_NATS / model.passes
    weakest = min(math.sqrt(2 * state.ambient * nats / sharpness) + nats / 2, 0.25)
    span = math.log(STRONGEST_SIGNAL / weakest)
    count = min(int(span / math.log(LEVEL_RATIO) + 1.5), MAX_LEVELS)
    step = span / (count - 1)
    hint = 0.0
    if state.signal_hint > 0:  # Slide the ladder until a rung is on the hint.
        hint = min(max(math.log(state.signal_hint / weakest) / step, 0.0), count - 1.0)
        weakest *= math.exp(step * (hint - round(hint)))
    broad, near, ratio = 0.0, 0.0, math.exp(step)
    for k in range(count):
        levels[0, k] = weakest if k == 0 else levels[0, k - 1] * ratio
        # Strong returns announce themselves at once, so they need little prior weight.
        levels[1, k] = min(1.0, _TAPER / levels[0, k])
        levels[2, k] = math.exp(-0.5 * ((k - round(hint)) * step / _HINT_LOG_SIGMA) ** 2)
        broad += levels[1, k]
        near += levels[2, k]
    share = _HINT_SHARE if state.signal_hint > 0 else 0.0
    for k in range(count):
        levels[1, k] = (1 - share) * levels[1, k] / broad + share * levels[2, k] / near
        levels[2, k] = (levels[0, k] / (levels[0, k] + _SAT * state.ambient / sharpness)) ** _ALPHA
    state.levels = count


@inner
def _tabulate(model: Model, belief: Belief, log_gains: int) -> None:
    """Fill `factors`, and put each level's log gain for a detection in each tap into `work`."""
    state, factors, taps = belief.state[0], belief.factors, len(model.taps)
    length = taps + 2 * LANES
    odds = 1 / math.expm1(state.ambient)
    for k in range(state.levels):
        start, passed = 3 * k * length, 1.0
        for place in range(length - 1, -1, -1):
            j, gain, through = taps + LANES - 1 - place, 1.0, 1.0
            if 0 <= j < taps:
                lost = -math.expm1(-belief.levels[0, k] * model.taps[j])
                gain, through = 1 + lost * odds, 1 - lost
                belief.work[log_gains + k * taps + j] = math.log(gain)
            factors[start + place] = 1 / passed
            factors[start + length + place] = passed
            factors[start + 2 * length + place] = passed * gain
            passed *= through


@inline
def _set_block(belief: Belief, block: int, mass: Any, worth: Any) -> None:
    depths = len(belief.prior)
    store(belief.mass, block * LANES, mass)
    store(belief.worth, block * LANES, worth)
    belief.mass[depths + block] = simd.total(mass)
    belief.worth[depths + block] = simd.total(worth)


@inline
def _sum_blocks(belief: Belief) -> None:
    mass = simd.splat(0.0)
    for start in range(len(belief.prior), len(belief.mass), LANES):
        mass = mass + load(belief.mass, start)
    belief.state[0].surface = simd.total(mass)


@inner
def settle_counts(belief: Belief) -> None:
    """Bring `counts[ARMED]` up to date with the cycles recorded."""
    running = 0
    for t in range(belief.counts.shape[1]):
        running += belief.armed_steps[t]
        belief.armed_steps[t] = 0
        belief.counts[ARMED, t] += running


@kernel
def rebuild(model: Model, belief: Belief) -> None:
    """Compute the posterior afresh from the counts, the prior and `state.ambient`."""
    state, work, joint, taps = belief.state[0], belief.work, belief.joint, len(model.taps)
    depths = len(belief.prior)
    misses = depths + taps
    shares = 2 * misses
    log_gains = shares + taps
    settle_counts(belief)
    _choose_levels(model, belief)
    _tabulate(model, belief, log_gains)
    t = model.first_tap % model.bins
    for i in range(misses):
        work[i] = belief.counts[DETECTIONS, t]
        work[misses + i] = belief.counts[ARMED, t] - belief.counts[DETECTIONS, t]
        t = t + 1 if t + 1 < model.bins else 0
    for j in range(taps):
        work[shares + j] = model.taps[j]

    count, peak = state.levels, simd.splat(-1e30)
    for d in range(0, depths, LANES):
        missed = simd.splat(0.0)
        for j in range(taps):
            missed = missed + load(work, misses + d + j) * work[np.uintp(shares + j)]
        for k in range(count):
            log_ratio = missed * -belief.levels[0, k]
            for j in range(taps):
                gain = work[np.uintp(log_gains + k * taps + j)]  # Unsigned: no test for wrapping.
                log_ratio = log_ratio + load(work, d + j) * gain
            store(joint, d * count + k * LANES, log_ratio)
            peak = simd.maximum(peak, log_ratio)

    top = simd.largest(peak)
    for d in range(0, depths, LANES):
        prior = load(belief.prior, d)
        mass = worth = simd.splat(0.0)
        for k in range(count):
            place = d * count + k * LANES
            value = simd.exp(load(joint, place) - top) * belief.levels[1, k] * prior
            store(joint, place, value)
            mass, worth = mass + value, worth + value * belief.levels[2, k]
        _set_block(belief, d // LANES, mass, worth)
    _sum_blocks(belief)
    odds = state.no_return_prior / (1 - state.no_return_prior)
    state.no_return = odds * math.exp(min(-float(top), 300.0))


@inline
def record(belief: Belief, gate: int, end: int, detected: bool) -> None:
    """Count a cycle that was armed from bin `gate` and saw no photon before bin `end`.

    `end` is not wrapped, and lies at most a period after `gate`. If `detected`, a photon came in it.
    """
    bins, steps = belief.counts.shape[1], belief.armed_steps
    belief.state[0].cycles += 1
    belief.counts[GATES, gate] += 1
    belief.counts[DETECTIONS, end - bins if end >= bins else end] += detected
    after = end + detected
    wrapped = after >= bins
    steps[gate] += 1
    steps[0] += wrapped
    steps[after - bins * wrapped] -= 1


@inner
def _rescale(belief: Belief) -> None:
    state = belief.state[0]
    scale = 1 / state.surface
    for place in range(0, len(belief.prior) * state.levels, LANES):
        store(belief.joint, place, load(belief.joint, place) * scale)
    for place in range(0, len(belief.mass), LANES):
        store(belief.mass, place, load(belief.mass, place) * scale)
        store(belief.worth, place, load(belief.worth, place) * scale)
    state.no_return = min(state.no_return * scale, 1e130)
    state.surface = 1.0


@inline
def update(model: Model, belief: Belief, gate: int, end: int, detected: bool) -> None:
    """Multiply in one cycle, given as for `record`. Only depths that it could see change."""
    state, joint, factors, taps = belief.state[0], belief.joint, belief.factors, len(model.taps)
    count, length = state.levels, taps + 2 * LANES
    last_tap = model.first_tap + taps - 1
    closing = (1 + detected) * length
    if gate < last_tap:
        gate, end = gate + model.bins, end + model.bins
    # One round for each copy of the period that the cycle's reach overlaps.
    while end >= model.first_tap:
        first = max(gate - last_tap, 0)
        last = min(end - model.first_tap, model.bins - 1)
        if first <= last:
            for block in range(first >> 4, (last >> 4) + 1):
                d = block * LANES
                opened = min(max(d - gate + last_tap + LANES, 0), taps + LANES)
                closed = min(max(d - end + last_tap + LANES, 0), taps + LANES) + closing
                floor = load(belief.prior, d) * _TINY
                mass = worth = simd.splat(0.0)
                for k in range(count):
                    row, place = 3 * k * length, d * count + k * LANES
                    factor = load(factors, row + opened) * load(factors, row + closed)
                    value = simd.maximum(load(joint, place) * factor, floor)
                    store(joint, place, value)
                    mass, worth = mass + value, worth + value * belief.levels[2, k]
                _set_block(belief, block, mass, worth)
        gate, end = gate - model.bins, end - model.bins
    _sum_blocks(belief)
    if not 1e-8 < state.surface < 1e12:
        _rescale(belief)
