"""The posterior multiplied by one laser cycle at a time, as in the paper's Algorithm 1.

Only a gate that moves every cycle needs this. The running posterior steers the gate and says when
to look for a result. The result itself comes from the counts alone, as on any other rig.
"""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.counting.counts import ARMED, DETECTIONS, GATES, total_of
from lidarctl.inference.model import Model, sharpness_of
from lidarctl.inference.posterior.ambient import fit_ambient
from lidarctl.inference.posterior.belief import MASS, MAX_LEVELS, SIGNAL, Belief
from lidarctl.inference.posterior.likelihood import set_group, sum_groups
from lidarctl.inference.simd import LANES, aligned_zeros, load, padded, store
from lidarctl.model.arrays import Array, Floats32, Ints
from lidarctl.model.jit import inline, inner

_FEW_CYCLES = 12
"""Where the prior has no ambient level, this many cycles first gather one."""
_REBUILD_GROWTH = 4
"""The ambient level is fitted again when the cycles have grown by this factor: its error halves."""
_LEAST_LOSS_PER_PERIOD = 4.0
"""In photons. Beside a surface that is masked, gates must not open early even in the dark."""
_TINY = 1e-24  # Keeps products clear of denormals, which can be a hundred times slower.
_SMALLEST_SUM, _LARGEST_SUM, _LARGEST_ODDS = 1e-8, 1e12, 1e130  # Well inside the floats' ranges.
_CYCLES_PER_PRUNING = 16

_STATE = np.dtype(
    [
        ("cycles", "i8"),
        ("next_rebuild", "i8"),  # The cycle at which the ambient level is fitted again.
        ("next_check", "i8"),  # The first cycle at which the stopping rule is tried again.
        ("first_live", "i8"),  # Levels outside first_live to last_live are not updated.
        ("last_live", "i8"),
        ("live_from", "i8"),  # Nor are the depths outside live_from to live_to.
        ("live_to", "i8"),
        ("loss", "f8"),  # The rate a bin at which a gate is taken to be lost to other light.
        ("survival", "f8"),  # e^−loss.
    ]
)


class Tracker(NamedTuple):
    """What is kept from cycle to cycle, beside the pixel's `Belief`."""

    state: Array
    """One record."""
    rng: Array
    """Random state."""
    drawn_group: Ints
    """One number: where the last Thompson draw fell."""
    armed_steps: Ints
    """Differences from bin to bin of the armed counts that are not yet in the belief."""
    factors: Floats32
    """`[level, open | close | detect, offset]`: what a cycle's ends multiply `joint` by."""
    detectability: Floats32
    """How quickly each level can be told from ambient light, from 0 to 1."""
    weighted: Floats32
    """Like `Belief.mass`, with each level weighted by its detectability. Search aims at it."""


def new_tracker(model: Model) -> Tracker:
    depths = padded(model.bins)
    return Tracker(
        state=np.zeros(1, _STATE),
        rng=np.zeros(1, np.uint64),
        drawn_group=np.zeros(1, np.int64),
        armed_steps=np.zeros(model.bins + 1, np.int64),
        factors=aligned_zeros(MAX_LEVELS * 3 * (len(model.taps) + 2 * LANES)),
        detectability=aligned_zeros(MAX_LEVELS),
        weighted=aligned_zeros(depths + padded(depths // LANES)),
    )


@inner
def start_tracking(belief: Belief, tracker: Tracker) -> None:
    """Begin on a belief that has just been given its prior and any earlier counts."""
    track = tracker.state[0]
    track.cycles, track.next_check = total_of(belief.counts, GATES), 0
    track.next_rebuild = 0 if belief.prior.ambient[0].level > 0 else _FEW_CYCLES


@inline
def record(belief: Belief, tracker: Tracker, gate: int, end: int, detected: bool) -> None:
    """Count a cycle that was armed from bin `gate` and saw no photon before bin `end`.

    `end` is not wrapped, and is at most a period after `gate`. If `detected`, a photon came in it.
    """
    bins, steps = belief.counts.shape[1], tracker.armed_steps
    tracker.state[0].cycles += 1
    belief.counts[GATES, np.uintp(gate)] += 1
    belief.counts[DETECTIONS, np.uintp(end - bins if end >= bins else end)] += detected
    after = end + detected
    wrapped = after >= bins
    steps[np.uintp(gate)] += 1
    steps[0] += wrapped
    steps[np.uintp(after - bins * wrapped)] -= 1


@inner
def settle_counts(belief: Belief, tracker: Tracker) -> None:
    """Bring `counts[ARMED]` up to date with the cycles recorded."""
    running = 0
    for t in range(belief.counts.shape[1]):
        running += tracker.armed_steps[t]
        tracker.armed_steps[t] = 0
        belief.counts[ARMED, t] += running


@inner
def refresh(model: Model, belief: Belief, tracker: Tracker, with_weights: bool) -> None:
    """Fit the ambient level to the cycles so far, and rebuild the posterior with it."""
    settle_counts(belief, tracker)
    has_earlier_counts = belief.state[0].ambient == 0 and tracker.state[0].cycles > _FEW_CYCLES
    fit_ambient(model, belief, 1 + has_earlier_counts, False)
    follow_rebuild(model, belief, tracker, with_weights)


@inner
def follow_rebuild(model: Model, belief: Belief, tracker: Tracker, with_weights: bool) -> None:
    """Prepare `update` for a posterior that has been rebuilt from the counts."""
    state, track, hint = belief.state[0], tracker.state[0], belief.prior.ambient[0]
    track.next_rebuild = _REBUILD_GROWTH * track.cycles + _FEW_CYCLES
    track.next_rebuild += int(hint.photons) * (hint.level > 0)
    beside_other_light = state.masked or model.allowed_bins < model.bins
    least_loss = _LEAST_LOSS_PER_PERIOD / model.bins if beside_other_light else 0.0
    track.loss = max(state.ambient, least_loss)
    track.survival = math.exp(-track.loss)
    _tabulate_factors(model, belief, tracker.factors)
    track.first_live, track.last_live = 0, state.levels - 1
    while belief.levels[MASS, track.first_live] < model.negligible * state.surface:
        track.first_live += 1
    while belief.levels[MASS, track.last_live] < model.negligible * state.surface:
        track.last_live -= 1
    _find_live_depths(model, belief, tracker)
    if with_weights:
        noise = 2 * state.ambient / sharpness_of(model)
        for k in range(state.levels):
            signal = belief.levels[SIGNAL, k]
            tracker.detectability[k] = signal / (signal + noise)
        for group in range(len(belief.depth_prior) // LANES):
            _weigh_group(belief, tracker, group)


@inner
def _tabulate_factors(model: Model, belief: Belief, factors: Floats32) -> None:
    state, taps = belief.state[0], len(model.taps)
    length, odds = taps + 2 * LANES, 1 / math.expm1(state.ambient)
    for k in range(state.levels):
        opening, closing, detecting = 3 * k * length, (3 * k + 1) * length, (3 * k + 2) * length
        passed = 1.0
        for j in range(taps):
            simd.keep_rolled()
            through, place = belief.no_signal_photon[k, j], LANES + taps - 1 - j
            factors[opening + place] = 1 / passed
            factors[closing + place] = passed
            factors[detecting + place] = passed * (1 + (1 - through) * odds)
            passed = max(passed * through, _TINY)  # Its inverse must fit a float32.
        for row, after in ((opening, 1 / passed), (closing, passed), (detecting, passed)):
            store(factors, row, simd.splat(after))
            store(factors, row + LANES + taps, simd.splat(1.0))


@inline
def _weigh_group(belief: Belief, tracker: Tracker, group: int) -> None:
    track, weighted = tracker.state[0], simd.splat(0.0)
    for k in range(track.first_live, track.last_live + 1):
        simd.keep_rolled()
        value = load(belief.joint, (group * belief.state[0].levels + k) * LANES)
        weighted = weighted + value * tracker.detectability[np.uintp(k)]
    store(tracker.weighted, group * LANES, weighted)
    tracker.weighted[np.uintp(len(belief.depth_prior) + group)] = simd.total(weighted)


@inline
def _find_live_depths(model: Model, belief: Belief, tracker: Tracker) -> None:
    """Leave out either end of the period as far as it holds a negligible share."""
    state, track, first, last = belief.state[0], tracker.state[0], 0, 0
    least = model.negligible * state.surface
    for start in range(0, len(belief.running), LANES):
        simd.keep_rolled()
        first += simd.first_at_least(load(belief.running, start), least)
        last += simd.first_at_least(load(belief.running, start), state.surface - least)
    track.live_from, track.live_to = first * LANES, min((last + 1) * LANES, model.bins) - 1


@inner
def _rescale(belief: Belief, tracker: Tracker) -> None:
    state = belief.state[0]
    scale, joint = 1 / state.surface, belief.joint[: len(belief.depth_prior) * state.levels]
    for values in (joint, belief.mass, tracker.weighted):
        for place in range(0, len(values), LANES):
            simd.keep_rolled()
            # Adding and removing a little turns what would be denormal into zero.
            store(values, place, load(values, place) * scale + _TINY - _TINY)
    state.no_return_mass = min(state.no_return_mass * scale, _LARGEST_ODDS)
    sum_groups(belief)


@inline
def update(
    model: Model,
    belief: Belief,
    tracker: Tracker,
    gate: int,
    end: int,
    detected: bool,
    with_weights: bool,
) -> None:
    """Multiply in one cycle, given as for `record`. Only depths that it could see change.

    Depths and levels of negligible probability are skipped; the next rebuild makes that good.
    """
    state, track, taps = belief.state[0], tracker.state[0], len(model.taps)
    joint, factors = belief.joint, tracker.factors
    count, length = state.levels, taps + 2 * LANES
    first_live, last_live = track.first_live, track.last_live
    last_tap = model.first_tap + taps - 1
    closing = (1 + detected) * length
    if gate < last_tap:
        gate, end = gate + model.bins, end + model.bins
    # One round for each copy of the period that the cycle's reach overlaps.
    while end >= model.first_tap:
        first = max(gate - last_tap, track.live_from)
        last = min(end - model.first_tap, track.live_to)
        if first <= last:
            for group in range(first >> 4, (last >> 4) + 1):
                d = group * LANES
                opened = min(d - gate + last_tap + LANES, taps + LANES)
                closed = max(d - end + last_tap + LANES, 0) + closing
                floor = load(belief.depth_prior, d) * _TINY
                mass = simd.splat(0.0)
                for k in range(first_live, last_live + 1):
                    simd.keep_rolled()
                    row, place = 3 * k * length, d * count + k * LANES
                    factor = load(factors, row + opened) * load(factors, row + closed)
                    value = load(joint, place) * factor + floor
                    store(joint, place, value)
                    mass = mass + value
                set_group(belief, group, mass)
                if with_weights:
                    _weigh_group(belief, tracker, group)
        gate, end = gate - model.bins, end - model.bins
    sum_groups(belief)
    if not _SMALLEST_SUM < state.surface < _LARGEST_SUM:
        _rescale(belief, tracker)
    if track.cycles % _CYCLES_PER_PRUNING == 0:
        _find_live_depths(model, belief, tracker)
