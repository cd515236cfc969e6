"""The posterior over depth and signal level: built from counts, or updated by one cycle.

With N detections and M = armed − N in each bin, and λ = b + s·h[t − d],
log L = Σ N·log(1 − e^−λ) − M·λ. Everything here is that, divided by its value for s = 0.
"""

import math
from typing import Any

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.counting.counts import ARMED, DETECTIONS, GATES
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import FLAT_CUT, SCRATCH, SIGNAL, WEIGHT, Belief
from lidarctl.inference.posterior.signal_levels import choose_levels
from lidarctl.inference.simd import LANES, load, store
from lidarctl.model.jit import inline, inner, kernel

_LEAST_LOSS = 4.0
"""Photons a period. Beside a surface that is not sought, gates must not open early in the dark."""
_TINY = 1e-24  # Keeps products clear of denormals, which can be a hundred times slower.


@inner
def _tabulate(model: Model, belief: Belief, log_gains: int) -> None:
    """Fill `factors`, and put each level's log gain for a detection in each tap into `work`."""
    state, factors, taps = belief.state[0], belief.factors, len(model.taps)
    length = taps + 2 * LANES
    shaded = state.aside or model.allowed_bins < model.bins
    state.loss = max(state.ambient, _LEAST_LOSS / model.bins if shaded else 0.0)
    state.survival = math.exp(-state.loss)
    odds = 1 / math.expm1(state.ambient)
    for k in range(state.levels):
        opening, closing, detecting = 3 * k * length, (3 * k + 1) * length, (3 * k + 2) * length
        passed = 1.0
        for j in range(taps):
            simd.keep_rolled()
            through = math.exp(-belief.levels[SIGNAL, k] * model.taps[j])
            place = LANES + taps - 1 - j
            gain = 1 + (1 - through) * odds
            belief.work[log_gains + k * taps + j] = math.log(gain)
            factors[opening + place] = 1 / passed
            factors[closing + place] = passed
            factors[detecting + place] = passed * gain
            passed = max(passed * through, _TINY)  # Its inverse must fit a float32.
        for row, after in ((opening, 1 / passed), (closing, passed), (detecting, passed)):
            store(factors, row, simd.splat(after))
            store(factors, row + LANES + taps, simd.splat(1.0))


@inline
def set_block(belief: Belief, block: int, mass: Any) -> None:
    store(belief.mass, block * LANES, mass)
    belief.mass[np.uintp(len(belief.prior) + block)] = simd.total(mass)


@inline
def _weigh_block(belief: Belief, block: int) -> None:
    state, worth = belief.state[0], simd.splat(0.0)
    for k in range(state.first_live, state.last_live + 1):
        simd.keep_rolled()
        value = load(belief.joint, (block * state.levels + k) * LANES)
        worth = worth + value * belief.ease[np.uintp(k)]
    store(belief.worth, block * LANES, worth)
    belief.worth[np.uintp(len(belief.prior) + block)] = simd.total(worth)


@inline
def sum_blocks(belief: Belief) -> None:
    depths, so_far = len(belief.prior), simd.splat(0.0)
    for start in range(0, len(belief.running), LANES):
        simd.keep_rolled()
        sums = simd.running_sum(load(belief.mass, depths + start)) + so_far
        store(belief.running, start, sums)
        so_far = simd.last_everywhere(sums)
    belief.state[0].surface = simd.first(so_far)


@inner
def _find_live_depths(model: Model, belief: Belief) -> None:
    """Leave out either end of the period as far as it holds a negligible share."""
    state, first, last = belief.state[0], 0, 0
    least = model.negligible * state.surface
    for start in range(0, len(belief.running), LANES):
        simd.keep_rolled()
        first += simd.first_at_least(load(belief.running, start), least)
        last += simd.first_at_least(load(belief.running, start), state.surface - least)
    state.live_from, state.live_to = first * LANES, min((last + 1) * LANES, model.bins) - 1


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
    choose_levels(model, belief)
    _tabulate(model, belief, log_gains)
    t, i = model.first_tap % model.bins, 0
    while i < misses:  # The counts, unrolled round the period so that every tap can be read.
        run = min(misses - i, model.bins - t)
        hits, armed = belief.counts[DETECTIONS, t : t + run], belief.counts[ARMED, t : t + run]
        hits_out, misses_out = work[i : i + run], work[misses + i : misses + i + run]
        ignored = belief.ignored[t : t + run]
        for j in range(run):
            counted = np.float32(ignored[j] == 0)
            hits_out[j] = np.float32(hits[j]) * counted
            misses_out[j] = np.float32(armed[j] - hits[j]) * counted
        t, i = 0, i + run
    for j in range(taps):
        work[shares + j] = model.taps[j]

    count, peak = state.levels, simd.splat(-1e30)
    for d in range(0, depths, LANES):
        missed = simd.splat(0.0)
        # A surface where none is sought must not set the scale, or all else would underflow.
        barred = (load(model.allowed, d) - 1.0) * 1e30
        for j in range(taps):
            simd.keep_rolled()
            missed = missed + load(work, misses + d + j) * work[np.uintp(shares + j)]
        for k in range(0, count, 4):  # Four levels share each load; surplus ones are dropped.
            a = b = c = e = simd.splat(0.0)
            for j in range(taps):
                simd.keep_rolled()
                photons, at = load(work, d + j), log_gains + k * taps + j
                a = a + photons * work[np.uintp(at)]  # Unsigned, or numba tests for wrapping.
                b = b + photons * work[np.uintp(at + taps)]
                c = c + photons * work[np.uintp(at + 2 * taps)]
                e = e + photons * work[np.uintp(at + 3 * taps)]
            for level in range(k, min(k + 4, count)):
                simd.keep_rolled()
                log_ratio = a - missed * belief.levels[SIGNAL, level] + barred
                store(joint, d * count + level * LANES, log_ratio)
                peak, a, b, c = simd.maximum(peak, log_ratio), b, c, e

    top = simd.largest(peak)
    for d in range(0, depths, LANES):
        store(belief.mass, d, simd.splat(0.0))
    for k in range(count):
        weight, at_level = simd.splat(belief.levels[WEIGHT, k]), simd.splat(0.0)
        cut = simd.splat(belief.levels[FLAT_CUT, k])
        for d in range(0, depths, LANES):
            simd.keep_rolled()
            place = d * count + k * LANES
            prior = simd.maximum(load(belief.prior, d) - cut, load(belief.prior, d) * 1e-3)
            value = simd.exp(load(joint, place) - top) * weight * prior
            store(joint, place, value)
            store(belief.mass, d, load(belief.mass, d) + value)
            at_level = at_level + value
        belief.levels[SCRATCH, k] = simd.total(at_level)
    for d in range(0, depths, LANES):
        simd.keep_rolled()
        set_block(belief, d // LANES, load(belief.mass, d))
    sum_blocks(belief)
    odds = state.no_return_prior / (1 - state.no_return_prior)
    state.no_return = odds * math.exp(min(-float(top), 300.0))
    state.first_live, state.last_live, state.worth_is_stale = 0, count - 1, True
    while belief.levels[SCRATCH, state.first_live] < model.negligible * state.surface:
        state.first_live += 1
    while belief.levels[SCRATCH, state.last_live] < model.negligible * state.surface:
        state.last_live -= 1
    _find_live_depths(model, belief)


@inner
def weigh(belief: Belief) -> None:
    """Bring `worth` up to date after a rebuild. Only the search policy needs it."""
    belief.state[0].worth_is_stale = False
    for block in range(len(belief.prior) // LANES):
        _weigh_block(belief, block)


@inline
def record(belief: Belief, gate: int, end: int, detected: bool) -> None:
    """Count a cycle that was armed from bin `gate` and saw no photon before bin `end`.

    `end` is not wrapped, and is at most a period after `gate`. If `detected`, a photon came in it.
    """
    bins, steps = belief.counts.shape[1], belief.armed_steps
    belief.state[0].cycles += 1
    belief.counts[GATES, np.uintp(gate)] += 1
    belief.counts[DETECTIONS, np.uintp(end - bins if end >= bins else end)] += detected
    after = end + detected
    wrapped = after >= bins
    steps[np.uintp(gate)] += 1
    steps[0] += wrapped
    steps[np.uintp(after - bins * wrapped)] -= 1


@inner
def _rescale(belief: Belief) -> None:
    state = belief.state[0]
    scale = 1 / state.surface
    for values in (belief.joint[: len(belief.prior) * state.levels], belief.mass, belief.worth):
        for place in range(0, len(values), LANES):
            simd.keep_rolled()
            # Adding and removing a little turns what would be denormal into zero.
            store(values, place, load(values, place) * scale + _TINY - _TINY)
    state.no_return = min(state.no_return * scale, 1e130)
    sum_blocks(belief)


@inline
def update(
    model: Model, belief: Belief, gate: int, end: int, detected: bool, with_worth: bool
) -> None:
    """Multiply in one cycle, given as for `record`. Only depths that it could see change.

    Depths and levels of negligible probability are skipped; the next `rebuild` makes that good.
    """
    state, joint, factors, taps = belief.state[0], belief.joint, belief.factors, len(model.taps)
    count, length = state.levels, taps + 2 * LANES
    first_live, last_live = state.first_live, state.last_live
    last_tap = model.first_tap + taps - 1
    closing = (1 + detected) * length
    if gate < last_tap:
        gate, end = gate + model.bins, end + model.bins
    # One round for each copy of the period that the cycle's reach overlaps.
    while end >= model.first_tap:
        first = max(gate - last_tap, state.live_from)
        last = min(end - model.first_tap, state.live_to)
        if first <= last:
            for block in range(first >> 4, (last >> 4) + 1):
                d = block * LANES
                opened = min(d - gate + last_tap + LANES, taps + LANES)
                closed = max(d - end + last_tap + LANES, 0) + closing
                floor = load(belief.prior, d) * _TINY
                mass = simd.splat(0.0)
                for k in range(first_live, last_live + 1):
                    simd.keep_rolled()
                    row, place = 3 * k * length, d * count + k * LANES
                    factor = load(factors, row + opened) * load(factors, row + closed)
                    value = load(joint, place) * factor + floor
                    store(joint, place, value)
                    mass = mass + value
                set_block(belief, block, mass)
                if with_worth:
                    _weigh_block(belief, block)
        gate, end = gate - model.bins, end - model.bins
    sum_blocks(belief)
    if not 1e-8 < state.surface < 1e12:
        _rescale(belief)
    if state.cycles % 16 == 0:
        _find_live_depths(model, belief)
