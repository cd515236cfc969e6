"""The gate policies for a gate that can move every laser cycle, as the paper assumes."""

import math
from typing import Any

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.model import Model
from lidarctl.inference.policies.cycle_update import Tracker
from lidarctl.inference.policies.gate_search import (
    draw_depth,
    gate_scores,
    response_spectrum,
    spread_evenly,
)
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.posterior.peak import (
    centre_of_peak,
    entropy_bits,
    half_window,
    largest_of,
    mass_near,
    wrap,
)
from lidarctl.inference.random_numbers import uniform
from lidarctl.inference.rules import FIXED, FREE_RUNNING, FUNCTION, SEARCH, UNIFORM, PolicySettings
from lidarctl.inference.simd import LANES, load, store
from lidarctl.model.arrays import Floats
from lidarctl.model.jit import inline, inner

_EXPLORE_SHARE = 0.04
"""Share of the search policy's gates that are Thompson draws, against sitting on a false peak."""


def plain_search_rates(weighted: Floats, ambient: float, earliest: int, dead_bins: int) -> Floats:
    """For each first depth to watch, the gate's score over the time that its cycle takes.

    This is the plain twin of `search`, which returns the place of the maximum.
    """
    bins = len(weighted)
    scores = gate_scores(weighted[None], response_spectrum(np.exp(-ambient * np.arange(bins))))
    wait = (np.arange(bins) - earliest) % bins
    cycle = min(1 / ambient, bins) + dead_bins * min(ambient * bins, 1)
    return np.asarray(scores / (wait + cycle))


@inline
def _per_time(reach: Any, wait: Any, bins: int, cycle_bins: float) -> Any:
    """Divide by the time that a cycle takes, waiting round the period for its gate."""
    return reach / (wait - simd.nearest_whole((wait + 0.5) * (1 / bins) - 0.5) * bins + cycle_bins)


@inner
def search(model: Model, belief: Belief, tracker: Tracker, earliest: int, dead_bins: int) -> int:
    """The first depth to watch that gives the highest score for the time that its cycle takes.

    `earliest` is the first that needs no waiting. The response is the chance of still being armed,
    an exponential, so running sums give all scores. Groups are searched first, then bins.
    """
    bins, weighted, work = model.bins, tracker.weighted, belief.work
    state, track, depths = belief.state[0], tracker.state[0], len(belief.depth_prior)
    groups, sums = depths // LANES, len(weighted) - depths
    ambient, survival = track.loss, track.survival
    cycle_bins = min(1 / ambient, bins) + dead_bins * min(state.ambient * bins, 1.0)
    lanes, half_group = simd.lane_numbers(0.0), ((survival * survival) ** 2) ** 2
    fresh = 1 - simd.first(simd.exp(simd.splat(-ambient * bins)))
    # With U the decayed sum up to the period's end, that over a whole period ahead of i is
    # (1 − r^n)·U[i] + r^(n − i)·U[0].
    ahead, carried = 0.0, simd.exp((lanes - LANES) * (ambient * LANES))
    for start in range(sums - LANES, -1, -LANES):
        simd.keep_rolled()
        reach = simd.decayed_sum_ahead(load(weighted, depths + start), half_group * half_group)
        reach = reach + carried * ahead
        store(work, start, reach)
        ahead = simd.first(reach)
    for start in range(0, sums, LANES):
        simd.keep_rolled()
        place = (lanes + start) * LANES
        reach = (
            load(work, start) * fresh + simd.exp(simd.minimum(place - bins, 0.0) * ambient) * ahead
        )
        store(work, start, reach)
        rate = _per_time(reach, place + (LANES - 1 - earliest), bins, cycle_bins)
        store(work, sums + start, simd.minimum(rate, (bins - place) * 1e30))  # Never the padding.
    best = largest_of(work, sums, 2 * sums) - sums
    ahead = work[wrap(best + 2, groups)] * half_group
    for i in range(2, -1, -1):  # The best group and its neighbours, from the far end.
        d = wrap(best - 1 + i, groups) * LANES
        carried = simd.exp(simd.minimum(lanes - min(bins - d, LANES), 0.0) * ambient)
        reach = simd.decayed_sum_ahead(load(weighted, d), survival) * fresh + carried * ahead
        rate = _per_time(reach, lanes + (d - earliest), bins, cycle_bins)
        store(work, i * LANES, simd.minimum(rate, (bins - d - lanes) * 1e30))
        ahead = simd.first(reach)
    choice = largest_of(work, 0, 3 * LANES)
    return wrap(best - 1 + choice // LANES, groups) * LANES + choice % LANES


@inline
def next_gate(
    model: Model,
    policy: PolicySettings,
    belief: Belief,
    tracker: Tracker,
    ready: int,
    dead_bins: int,
) -> int:
    """The bin at which the next cycle opens, on a rig whose detector recovers at bin `ready`."""
    state, track = belief.state[0], tracker.state[0]
    if policy.gating == FUNCTION:  # Its answer comes as the fixed gate, or as -1 to run freely.
        return policy.fixed_gate if policy.fixed_gate >= 0 else ready
    if policy.gating == FIXED:
        return policy.fixed_gate
    if policy.gating == FREE_RUNNING:
        return ready
    if policy.gating == UNIFORM:
        return spread_evenly(track.cycles, model.bins)
    if policy.gating == SEARCH and state.ambient > 0 and uniform(tracker.rng) > _EXPLORE_SHARE:
        earliest = wrap(ready + policy.lead_bins, model.bins)
        target = search(model, belief, tracker, earliest, dead_bins)
    else:
        target = draw_depth(belief, tracker.rng, tracker.drawn_group)
    return wrap(target - policy.lead_bins, model.bins)


@inline
def looks_done(model: Model, policy: PolicySettings, belief: Belief) -> bool:
    """A quick test on the running posterior. `is_done` then decides on the result itself."""
    state, depths = belief.state[0], len(belief.depth_prior)
    everything = state.surface + state.no_return_mass
    group = largest_of(belief.mass, depths, len(belief.mass))
    doubt = policy.stop_below or model.doubt
    if policy.stop_on_entropy and policy.stop_below:
        # Entropy is at least −log2 of the largest probability.
        if max(belief.mass[group], state.no_return_mass) < everything * 2.0**-policy.stop_below:
            return False
        return entropy_bits(model, belief) < policy.stop_below
    needed = (1 - doubt) * everything
    if state.no_return_mass >= needed:
        return True
    if belief.mass[group] * (math.ceil(2 * half_window(model) / LANES) + 1) < needed:
        return False
    start = (group - depths) * LANES
    centre = centre_of_peak(model, belief, largest_of(belief.mass, start, start + LANES))
    return mass_near(model, belief, centre) >= 1 - doubt
