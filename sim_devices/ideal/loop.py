"""The paper's Algorithm 1, compiled. Inference learns of the scene only through `first_photon`."""

from typing import NamedTuple

import numpy as np

from lidarctl.inference.estimate import start_belief
from lidarctl.inference.model import Model
from lidarctl.inference.policies.cycle_update import (
    Tracker,
    follow_rebuild,
    new_tracker,
    record,
    refresh,
    settle_counts,
    start_tracking,
    update,
)
from lidarctl.inference.policies.cycles import looks_done, next_gate
from lidarctl.inference.posterior.belief import Belief, new_belief
from lidarctl.inference.posterior.masking import is_masked
from lidarctl.inference.posterior.peak import wrap
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.posterior.surfaces import finish_pixel
from lidarctl.inference.priors.pixel_prior import enter_result, set_prior
from lidarctl.inference.priors.surroundings import END_OF_SCAN, Surroundings
from lidarctl.inference.random_numbers import seed_rng
from lidarctl.inference.rules import (
    FREE_RUNNING,
    FUNCTION,
    SEARCH,
    THOMPSON,
    PolicySettings,
    Rules,
    is_done,
)
from lidarctl.model.arrays import Array, Counts, Ints
from lidarctl.model.jit import inner, kernel
from sim_devices.ideal.physics import BinnedScene, Transient, first_photon, look_at, new_transient

FINISHED, ELAPSED_BINS = range(2)
_BUDGET_SPENT, _EXPOSURE_SPENT, _LOOKS_DONE = range(3)
PIXEL_COST_CYCLES = 300  # A pixel's prior and result take about as long as this many cycles.
_CHECK_CYCLES, _CHECKS_IF_SURE, _CHECKS_IF_UNSURE = 3, 12, 32
"""After the stopping rule has said no, it waits a few cycles, and a share of those so far. What a
sure pixel still lacks, precision or a second surface, is slow to come."""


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
    belief: Belief
    tracker: Tracker
    transient: Transient
    """These three are of the current pixel."""


def new_chunk(places: Ints, first_order: int, model: Model) -> Chunk:
    return Chunk(
        places=places,
        first_order=first_order,
        results=unscanned((len(places),)),
        counts=np.zeros((len(places), 3, model.bins), np.uint32),
        progress=np.array([0, -1], np.int64),
        belief=new_belief(model),
        tracker=new_tracker(model),
        transient=new_transient(model.bins),
    )


@inner
def _expose(
    model: Model, policy: PolicySettings, detector: Detector, chunk: Chunk, last_cycle: int
) -> int:
    """Run cycles until there is a reason not to, and return it."""
    belief, tracker, progress, bins = chunk.belief, chunk.tracker, chunk.progress, model.bins
    state, track, transient = belief.state[0], tracker.state[0], chunk.transient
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
    while track.cycles < last_cycle:
        if tracking and track.cycles >= track.next_rebuild:
            refresh(model, belief, tracker, policy.gating == SEARCH)
        gate = next_gate(model, policy, belief, tracker, ready, detector.dead_bins)
        opens = now + wrap(gate - ready, bins)
        if opens >= last_armed:
            reason = _EXPOSURE_SPENT
            break
        closes = gate + min(gate_bins, last_armed - opens)
        end = min(first_photon(transient, gate, tracker.rng), closes)
        detected = end < closes
        record(belief, tracker, gate, end, detected)
        now = opens + end - gate + detected * (detector.dead_bins + 1)
        ready = wrap(wrap(end, bins) + detected * dead_phase, bins)
        if tracking and state.ambient > 0:
            counted = detected and not (state.masked and is_masked(belief, end))
            update(model, belief, tracker, gate, end, counted, policy.gating == SEARCH)
            if checking and track.cycles >= track.next_check and looks_done(model, policy, belief):
                reason = _LOOKS_DONE
                break
    progress[ELAPSED_BINS] = now
    settle_counts(belief, tracker)
    return reason


@inner
def _start_pixel(rules: Rules, binned: BinnedScene, around: Surroundings, chunk: Chunk) -> None:
    (pixels, row, column, order), belief = around, chunk.belief
    visit = pixels[row, column].visits if order == END_OF_SCAN else 0
    visit_number = (visit << 40) + row * pixels.shape[1] + column
    seed_rng(chunk.tracker.rng, rules.policy.seed, visit_number)
    set_prior(rules.model, rules.priors, around, belief.prior)
    start_belief(rules.model, chunk.counts[chunk.progress[FINISHED]], belief.prior, belief)
    start_tracking(belief, chunk.tracker)
    look_at(binned, chunk.transient, row, column)
    chunk.progress[ELAPSED_BINS] = 0


@kernel
def run_chunk(
    rules: Rules,
    pixels: Array,
    detector: Detector,
    binned: BinnedScene,
    chunk: Chunk,
    budget_cycles: int,
) -> None:
    """Work on a chunk until it is finished or the budget is spent. A later call carries on.

    With a budget of 0, the next pixel only gets its prior.
    """
    (model, priors, policy), belief, progress = rules, chunk.belief, chunk.progress
    track = chunk.tracker.state[0]
    while progress[FINISHED] < len(chunk.places) and budget_cycles >= 0:
        index = progress[FINISHED]
        order = min(chunk.first_order + index, END_OF_SCAN)
        around = Surroundings(pixels, chunk.places[index, 0], chunk.places[index, 1], order)
        if progress[ELAPSED_BINS] < 0:
            _start_pixel(rules, binned, around, chunk)
        last_cycle = track.cycles + budget_cycles
        reason = _expose(model, policy, detector, chunk, last_cycle)
        budget_cycles = last_cycle - track.cycles
        if reason == _BUDGET_SPENT:
            break
        finish_pixel(model, belief, chunk.results, index)
        if reason == _LOOKS_DONE and not is_done(policy, chunk.results, index):
            follow_rebuild(model, belief, chunk.tracker, policy.gating == SEARCH)
            sure = 1 - chunk.results[index].confidence < model.doubt
            checks = _CHECKS_IF_SURE if sure else _CHECKS_IF_UNSURE
            track.next_check = track.cycles + _CHECK_CYCLES + track.cycles // checks
            continue
        exposure_s = policy.exposure_s
        if reason == _LOOKS_DONE:
            exposure_s = min(progress[ELAPSED_BINS] * model.bin_width_s, exposure_s)
        enter_result(model, priors, around, chunk.results[index], exposure_s)
        for kind in range(3):
            for t in range(model.bins):
                chunk.counts[index, kind, t] = belief.counts[kind, t]
        progress[FINISHED], progress[ELAPSED_BINS] = index + 1, -1
        budget_cycles -= PIXEL_COST_CYCLES
