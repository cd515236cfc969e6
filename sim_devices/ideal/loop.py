"""The paper's Algorithm 1, compiled. Inference learns of the world only through `first_photon`."""

from typing import NamedTuple

import numpy as np

from lidarctl.inference.model import Model
from lidarctl.inference.pixel import start_visit, store_visit
from lidarctl.inference.policy import (
    FREE_RUNNING,
    FUNCTION,
    SEARCH,
    THOMPSON,
    Policy,
    is_done,
    looks_done,
    next_gate,
)
from lidarctl.inference.posterior.ambient import refresh
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.posterior.likelihood import record, update, weigh
from lidarctl.inference.posterior.masking import is_ignored
from lidarctl.inference.posterior.peak import wrap
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.posterior.surfaces import finish_pixel
from lidarctl.inference.priors.pixel_prior import EVERY_PIXEL, Priors
from lidarctl.model.arrays import Array, Counts, Ints
from lidarctl.model.jit import inner, kernel
from sim_devices.ideal.physics import Light, World, first_photon, look_at

FINISHED, ELAPSED_BINS = range(2)
_BUDGET_SPENT, _EXPOSURE_SPENT, _LOOKS_DONE = range(3)
_PIXEL_COST_CYCLES = 300


class Detector(NamedTuple):
    dead_bins: int
    gate_bins: int


class Chunk(NamedTuple):
    """Pixels for one thread, and their results."""

    places: Ints
    first_order: int
    results: Array
    counts: Counts
    """On entry, what a second visit adds to."""
    progress: Ints
    """`[FINISHED]` pixels; `[ELAPSED_BINS]` in the current one, or -1 between pixels."""


def new_chunk(places: Ints, first_order: int, bins: int) -> Chunk:
    counts = np.zeros((len(places), 3, bins), np.uint32)
    return Chunk(
        places, first_order, unscanned((len(places),)), counts, np.array([0, -1], np.int64)
    )


@inner
def _expose(
    model: Model,
    policy: Policy,
    belief: Belief,
    detector: Detector,
    light: Light,
    progress: Ints,
    last_cycle: int,
) -> int:
    """Run cycles until there is a reason not to, and return it."""
    state, bins = belief.state[0], model.bins
    now = progress[ELAPSED_BINS]
    ready, dead_phase = now % bins, (detector.dead_bins + 1) % bins
    # Arming ends early enough for the last dead time to fit in the exposure.
    last_armed = int(policy.exposure_s / model.bin_width_s + 1e-6) - detector.dead_bins
    free = policy.gating == FREE_RUNNING or (policy.gating == FUNCTION and policy.fixed_gate < 0)
    gate_bins = bins if free else detector.gate_bins
    adaptive = policy.gating >= THOMPSON
    # Only `finish_pixel` turns the gate away from a surface that is found, or not wanted.
    checking = policy.stop_below > 0 or (
        adaptive and (model.surfaces == 2 or model.allowed_bins < bins)
    )
    tracking = adaptive or checking
    reason = _BUDGET_SPENT
    while state.cycles < last_cycle:
        if tracking and state.cycles >= state.next_rebuild:
            refresh(model, belief, False)
        if policy.gating == SEARCH and state.worth_is_stale:
            weigh(belief)
        gate = next_gate(model, policy, belief, ready, detector.dead_bins)
        opens = now + wrap(gate - ready, bins)
        if opens >= last_armed:
            reason = _EXPOSURE_SPENT
            break
        closes = gate + min(gate_bins, last_armed - opens)
        end = min(first_photon(light, gate, belief.stream), closes)
        detected = end < closes
        record(belief, gate, end, detected)
        now = opens + end - gate + detected * (detector.dead_bins + 1)
        ready = wrap(wrap(end, bins) + detected * dead_phase, bins)
        if tracking and state.ambient > 0:
            counted = detected and not (state.aside and is_ignored(belief, end))
            update(model, belief, gate, end, counted, policy.gating == SEARCH)
            if checking and state.cycles >= state.next_check and looks_done(model, policy, belief):
                reason = _LOOKS_DONE
                break
    progress[ELAPSED_BINS] = now
    return reason


@kernel
def run_chunk(
    model: Model,
    priors: Priors,
    policy: Policy,
    belief: Belief,
    pixels: Array,
    detector: Detector,
    world: World,
    light: Light,
    chunk: Chunk,
    budget_cycles: int,
) -> None:
    """Work on a chunk until it is finished or the budget is spent. A later call carries on."""
    state, progress = belief.state[0], chunk.progress
    while progress[FINISHED] < len(chunk.places) and budget_cycles > 0:
        index = progress[FINISHED]
        row, column = chunk.places[index, 0], chunk.places[index, 1]
        order = min(chunk.first_order + index, EVERY_PIXEL)
        if progress[ELAPSED_BINS] < 0:
            counts = chunk.counts[index]
            start_visit(model, priors, belief, pixels, row, column, order, policy.seed, counts)
            look_at(world, light, row, column)
            progress[ELAPSED_BINS] = 0
        last_cycle = state.cycles + budget_cycles
        reason = _expose(model, policy, belief, detector, light, progress, last_cycle)
        budget_cycles = last_cycle - state.cycles
        if reason == _BUDGET_SPENT:
            break
        finish_pixel(model, belief, chunk.results, index)
        if reason == _LOOKS_DONE and not is_done(policy, chunk.results, index):
            # What a sure pixel still lacks, precision or a second surface, is slow to come.
            sure = 1 - chunk.results[index].confidence < model.doubt
            state.next_check = state.cycles + 3 + state.cycles // (12 if sure else 32)
            continue
        exposure_s = policy.exposure_s
        if reason == _LOOKS_DONE:
            exposure_s = min(progress[ELAPSED_BINS] * model.bin_width_s, exposure_s)
        store_visit(model, priors, pixels, row, column, order, chunk.results, index, exposure_s)
        for kind in range(3):
            for t in range(model.bins):
                chunk.counts[index, kind, t] = belief.counts[kind, t]
        progress[FINISHED], progress[ELAPSED_BINS] = index + 1, -1
        budget_cycles -= _PIXEL_COST_CYCLES
