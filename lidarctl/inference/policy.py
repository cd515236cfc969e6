"""Where the next gate opens, and when a pixel is done."""

import math
from typing import Any, NamedTuple

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.posterior.peak import (
    centre_of_peak,
    entropy_bits,
    half_window,
    largest_of,
    mass_near,
    wrap,
)
from lidarctl.inference.random_numbers import two_uniforms, uniform
from lidarctl.inference.simd import LANES, load, store
from lidarctl.model.arrays import Array
from lidarctl.model.config import Config, settled
from lidarctl.model.jit import inline, inner, kernel
from lidarctl.model.pulse import Pulse

FIXED, UNIFORM, FREE_RUNNING, THOMPSON, SEARCH, FUNCTION = range(6)
_GATINGS = ("fixed", "uniform", "free-running", "thompson", "search", "function")
_EXPLORE_SHARE = 0.04
"""Share of the search policy's gates that are Thompson draws, against sitting on a false peak."""
_PULSE_CUT_OFF = 0.005  # The share of a pulse's front that may come before its gate.
_GOLDEN = (math.sqrt(5) - 1) / 2


class Policy(NamedTuple):
    gating: int
    fixed_gate: int
    lead_bins: int
    exposure_s: float
    stop_below: float
    stop_on_entropy: bool
    seed: int
    stop_sigma_m: float
    """Infinite without a goal for precision."""
    second_doubt: float


def build_policy(config: Config, model: Model, pulse: Pulse) -> Policy:
    """The policy of a resolved configuration."""
    acquisition = config.acquisition
    lead_s = -pulse.span_s(_PULSE_CUT_OFF)[0]
    if acquisition.gate_lead_ps is not None:
        lead_s = acquisition.gate_lead_ps / 1e12
    return Policy(
        gating=_GATINGS.index(settled(acquisition.gating)),
        fixed_gate=round(acquisition.fixed_gate_ns / 1e9 / model.bin_width_s) % model.bins,
        lead_bins=min(math.ceil(lead_s / model.bin_width_s - 1e-9), model.bins - 1),
        exposure_s=settled(acquisition.exposure_us) / 1e6,
        stop_below=float(settled(acquisition.stop_below)),
        stop_on_entropy=acquisition.stop_rule == "entropy",
        seed=config.scan.seed,
        stop_sigma_m=(acquisition.stop_sigma_mm or math.inf) / 1e3,
        second_doubt=model.doubt,
    )


@inline
def _draw_depth(belief: Belief) -> int:
    """A bin drawn from the posterior: first its block, then its place in the block."""
    state, running = belief.state[0], belief.running
    for_block, for_lane = two_uniforms(belief.stream)
    target, block = for_block * np.float32(state.surface), state.drawn_block
    # Mostly it is the last block again. As a branch, the processor can run ahead on that guess.
    if not (block > 0 and running[np.uintp(block - 1)] < target <= running[np.uintp(block)]):
        block = 0
        for start in range(0, len(running), LANES):
            simd.keep_rolled()
            block += simd.first_at_least(load(running, start), target)
        state.drawn_block = block
    sums = simd.running_sum(load(belief.mass, block * LANES))
    lane = simd.first_at_least(sums, simd.last_everywhere(sums) * for_lane)
    return int(block * LANES + lane)


@kernel
def draw_from_posterior(belief: Belief) -> int:
    return _draw_depth(belief)


@kernel
def spread_evenly(number: int, bins: int) -> int:
    """Golden-ratio steps, which cover the period evenly after any number of them."""
    turns = number * _GOLDEN
    return int((turns - math.floor(turns)) * bins)


@inline
def _per_time(reach: Any, wait: Any, bins: int, cycle_bins: float) -> Any:
    """Divide by the time that a cycle takes, waiting round the period for its gate."""
    return reach / (wait - simd.nearest_whole((wait + 0.5) * (1 / bins) - 0.5) * bins + cycle_bins)


@inner
def search(model: Model, belief: Belief, earliest: int, dead_bins: int) -> int:
    """The first depth to watch that gives most worth, times the chance of being armed, per time.

    `earliest` is the first that needs no waiting. Blocks are searched first, then bins.
    """
    bins, worth, depths, work = model.bins, belief.worth, len(belief.prior), belief.work
    state, blocks, sums = belief.state[0], depths // LANES, len(worth) - depths
    ambient, survival = state.loss, state.survival
    cycle_bins = min(1 / ambient, bins) + dead_bins * min(state.ambient * bins, 1.0)
    lanes, half_block = simd.lane_numbers(0.0), ((survival * survival) ** 2) ** 2
    fresh = 1 - simd.first(simd.exp(simd.splat(-ambient * bins)))
    # With U the decayed sum up to the period's end, that over a whole period ahead of i is
    # (1 − r^n)·U[i] + r^(n − i)·U[0].
    ahead, carried = 0.0, simd.exp((lanes - LANES) * (ambient * LANES))
    for start in range(sums - LANES, -1, -LANES):
        simd.keep_rolled()
        reach = simd.decayed_sum_ahead(load(worth, depths + start), half_block * half_block)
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
    ahead = work[wrap(best + 2, blocks)] * half_block
    for i in range(2, -1, -1):  # The best block and its neighbours, from the far end.
        d = wrap(best - 1 + i, blocks) * LANES
        carried = simd.exp(simd.minimum(lanes - min(bins - d, LANES), 0.0) * ambient)
        reach = simd.decayed_sum_ahead(load(worth, d), survival) * fresh + carried * ahead
        rate = _per_time(reach, lanes + (d - earliest), bins, cycle_bins)
        store(work, i * LANES, simd.minimum(rate, (bins - d - lanes) * 1e30))
        ahead = simd.first(reach)
    choice = largest_of(work, 0, 3 * LANES)
    return wrap(best - 1 + choice // LANES, blocks) * LANES + choice % LANES


@inline
def next_gate(model: Model, policy: Policy, belief: Belief, ready: int, dead_bins: int) -> int:
    """The bin at which the next cycle opens, on a rig whose detector recovers at bin `ready`."""
    state = belief.state[0]
    if policy.gating == FUNCTION:  # Its answer comes as the fixed gate, or as -1 to run freely.
        return policy.fixed_gate if policy.fixed_gate >= 0 else ready
    if policy.gating == FIXED:
        return policy.fixed_gate
    if policy.gating == FREE_RUNNING:
        return ready
    if policy.gating == UNIFORM:
        return spread_evenly(state.cycles, model.bins)
    if policy.gating == SEARCH and state.ambient > 0 and uniform(belief.stream) > _EXPLORE_SHARE:
        target = search(model, belief, wrap(ready + policy.lead_bins, model.bins), dead_bins)
    else:
        target = _draw_depth(belief)
    return wrap(target - policy.lead_bins, model.bins)


@inline
def looks_done(model: Model, policy: Policy, belief: Belief) -> bool:
    """A quick test on the running posterior. `is_done` has the last word."""
    state, depths = belief.state[0], len(belief.prior)
    everything = state.surface + state.no_return
    block = largest_of(belief.mass, depths, len(belief.mass))
    doubt = policy.stop_below or model.doubt
    if policy.stop_on_entropy and policy.stop_below:
        # Entropy is at least −log2 of the largest probability.
        if max(belief.mass[block], state.no_return) < everything * 2.0**-policy.stop_below:
            return False
        return entropy_bits(model, belief) < policy.stop_below
    needed = (1 - doubt) * everything
    if state.no_return >= needed:
        return True
    if belief.mass[block] * (math.ceil(2 * half_window(model) / LANES) + 1) < needed:
        return False
    start = (block - depths) * LANES
    centre = centre_of_peak(model, belief, largest_of(belief.mass, start, start + LANES))
    return mass_near(model, belief, centre) >= 1 - doubt


@kernel
def is_done(policy: Policy, results: Array, index: int) -> bool:
    """Whether a `PIXEL` record meets the stopping rule, with a surface or with none."""
    result = results[index]
    if not (
        math.isnan(result.second_depth_m) or 1 - result.second_confidence < policy.second_doubt
    ):
        return False
    if result.depth_sigma_m > policy.stop_sigma_m and result.no_return < 0.5:
        return False
    if policy.stop_on_entropy:
        return bool(result.entropy_bits < policy.stop_below)
    return bool(1 - max(result.confidence, result.no_return) < policy.stop_below)
