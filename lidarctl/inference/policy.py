"""Where the next gate opens, and when a pixel is done."""

import math
from typing import Any, NamedTuple

from lidarctl.arrays import Array, Floats32
from lidarctl.config import Config, settled
from lidarctl.inference import simd
from lidarctl.inference.belief import Belief
from lidarctl.inference.draws import uniform
from lidarctl.inference.model import Model
from lidarctl.inference.peak import (
    centre_of_peak,
    entropy_bits,
    half_window,
    largest_of,
    mass_near,
    wrap,
)
from lidarctl.inference.simd import LANES, load
from lidarctl.jit import inline, inner, kernel
from lidarctl.pulse import Pulse

FIXED, UNIFORM, FREE_RUNNING, THOMPSON, SEARCH = range(5)
_GATINGS = ("fixed", "uniform", "free-running", "thompson", "search")
import os

EXPLORE_SHARE = float(os.environ.get("EXPLORE", 0.05))
"""Share of the search policy's gates that are Thompson draws, against sitting on a false peak."""
_GOLDEN = (math.sqrt(5) - 1) / 2


class Policy(NamedTuple):
    gating: int
    fixed_gate: int
    lead_bins: int
    exposure_s: float
    stop_below: float
    stop_on_entropy: bool
    seed: int


def build_policy(config: Config, model: Model, pulse: Pulse) -> Policy:
    """The policy of a resolved configuration."""
    acquisition = config.acquisition
    lead_s = -pulse.span_s(float(os.environ.get("LEAD", 0.005)))[0]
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
    )


@inline
def _draw_lane(values: Any, target: float) -> int:
    """The lane in which the running sum reaches a target; rounding cannot pick an empty one."""
    sums = simd.running_sum(values)
    lane: int = simd.first_at_least(sums, min(target, simd.largest(sums)))
    return lane


@inline
def draw_depth(mass: Floats32, depths: int, surface: float, stream: Array) -> int:
    """A bin drawn from the posterior: first its block, then its place in the block."""
    target, start = uniform(stream) * surface, depths
    while start + LANES < len(mass):
        passed = simd.total(load(mass, start))
        if passed >= target:
            break
        target, start = target - passed, start + LANES
    block = min(start - depths + _draw_lane(load(mass, start), target), depths // LANES - 1)
    within = uniform(stream) * mass[depths + block]
    return block * LANES + min(_draw_lane(load(mass, block * LANES), within), LANES - 1)


@kernel
def draw_from_posterior(belief: Belief) -> int:
    return draw_depth(belief.mass, len(belief.prior), belief.state[0].surface, belief.stream)


@kernel
def spread_evenly(number: int, bins: int) -> int:
    """Golden-ratio steps, which cover the period evenly after any number of them."""
    turns = number * _GOLDEN
    return int((turns - math.floor(turns)) * bins)


@inner
def _search(model: Model, belief: Belief, earliest: int, dead_bins: int) -> int:
    """The first depth to watch that gives most worth, times the chance of being armed, per time.

    `earliest` is the first that needs no waiting. Blocks are searched first, then bins.
    """
    bins, worth, depths = model.bins, belief.worth, len(belief.prior)
    blocks, ambient = depths // LANES, belief.state[0].ambient
    survive = math.exp(-ambient)
    survive_block = ((survive * survive) ** 2) ** 4
    cycle_bins = min(1 / ambient, bins) + dead_bins * min(ambient * bins, 1.0)
    # The sum over a period ahead obeys S[i] = (1 − r^n)·w[i] + r·S[i + 1].
    reach, factor = 0.0, 1.0
    for block in range(blocks):
        reach += factor * worth[depths + block]
        factor *= survive_block
    fresh = 1 - factor
    best, most, best_time, beyond = 0, -1.0, 1.0, reach
    after = further = reach
    for block in range(blocks - 1, -1, -1):
        reach = fresh * worth[depths + block] + survive_block * reach
        wait = block * LANES + LANES // 2 - earliest
        time = cycle_bins + (wait + bins if wait < -LANES // 2 else wait)
        if reach * best_time > most * time:
            best, most, best_time, beyond = block, reach, time, further
        further, after = after, reach
    # Refine over the best block and its neighbours, from the far end backwards.
    reach = beyond * ((survive * survive) ** 2) ** 2
    stop = min((best + 2) * LANES, bins) if best + 1 < blocks else bins + LANES
    choice, most, best_time = 0, -1.0, 1.0
    for place in range(stop - 1, (best - 1) * LANES - 1, -1):
        d = wrap(place, bins)
        reach = fresh * worth[d] + survive * reach
        time = cycle_bins + wrap(d - earliest, bins)
        if reach * best_time > most * time:
            choice, most, best_time = d, reach, time
    return choice


@inline
def next_gate(model: Model, policy: Policy, belief: Belief, ready: int, dead_bins: int) -> int:
    """The bin at which the next cycle opens, on a rig whose detector recovers at bin `ready`."""
    state = belief.state[0]
    if policy.gating == FIXED:
        return policy.fixed_gate
    if policy.gating == FREE_RUNNING:
        return ready
    if policy.gating == UNIFORM:
        return spread_evenly(state.cycles, model.bins)
    if policy.gating == SEARCH and state.ambient > 0 and uniform(belief.stream) > EXPLORE_SHARE:
        target = _search(model, belief, wrap(ready + policy.lead_bins, model.bins), dead_bins)
    else:
        target = draw_depth(belief.mass, len(belief.prior), state.surface, belief.stream)
    return wrap(target - policy.lead_bins, model.bins)


@inline
def looks_done(model: Model, policy: Policy, belief: Belief) -> bool:
    """A quick test on the running posterior. `is_done` has the last word."""
    state, depths = belief.state[0], len(belief.prior)
    everything = state.surface + state.no_return
    block = largest_of(belief.mass, depths, len(belief.mass))
    if policy.stop_on_entropy:
        # Entropy is at least −log2 of the largest probability.
        if max(belief.mass[block], state.no_return) < everything * 2.0**-policy.stop_below:
            return False
        return entropy_bits(model, belief) < policy.stop_below
    needed = (1 - policy.stop_below) * everything
    if state.no_return >= needed:
        return True
    if belief.mass[block] * (math.ceil(2 * half_window(model) / LANES) + 1) < needed:
        return False
    start = (block - depths) * LANES
    centre = centre_of_peak(model, belief, largest_of(belief.mass, start, start + LANES))
    return mass_near(model, belief, centre) >= 1 - policy.stop_below


@kernel
def is_done(policy: Policy, results: Array, index: int) -> bool:
    """Whether a `PIXEL` record meets the stopping rule, with a surface or with none."""
    result = results[index]
    if policy.stop_on_entropy:
        return bool(result.entropy_bits < policy.stop_below)
    return bool(1 - max(result.confidence, result.no_return) < policy.stop_below)
