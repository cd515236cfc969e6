"""Each open pixel's likelihood over depth, in coarse cells, for planning strokes.

A result's prior trusts only adjacent pixels. Planning looks further, as a wrong guess there costs
only time.
"""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.counting.counts import ARMED
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import SIGNAL, WEIGHT, Belief
from lidarctl.inference.simd import LANES
from lidarctl.model.arrays import Array, Floats, Floats32
from lidarctl.model.jit import inner

_CELL_S, _MOST_CELLS = 0.4e-9, 512  # A cell is about as wide as a pulse.
USUAL_SIGNAL = 0.15
"""Photons a pulse, where nothing is known: that of the paper's simulations."""
_HINTED_LOG_SIGMA, _UNHINTED_LOG_SIGMA, _LEAST_LEVEL_WEIGHT = 0.6, 0.9, 0.004
"""Planning takes the signal to be log-normal round the one expected, with no level ruled out."""


class CoarseLikelihood(NamedTuple):
    """By slot."""

    cell_bins: int
    lit: Array
    evidence: Floats32
    """`[slot, cell]`: the likelihood of the pixel's own counts, with a mean of 1."""
    blurred: Floats32
    """`[slot, cell]`: that, blurred, for the pixels round it."""
    passes: Floats32
    """`[slot, cell]`: how often it was armed."""
    signal: Floats
    """What the neighbours suggest; 0 if nothing does."""
    ambient: Floats
    """Photons a bin; 0 if unknown."""


def new_coarse_likelihood(model: Model, capacity: int) -> CoarseLikelihood:
    cell_bins = max(round(_CELL_S / model.bin_width_s), -(-model.bins // _MOST_CELLS))
    shape = capacity, -(-model.bins // cell_bins)
    evidence, blurred, passes = (np.zeros(shape, np.float32) for _ in range(3))
    lit, signal, ambient = np.zeros(capacity, bool), np.zeros(capacity), np.zeros(capacity)
    return CoarseLikelihood(cell_bins, lit, evidence, blurred, passes, signal, ambient)


@inner
def note_evidence(model: Model, belief: Belief, coarse: CoarseLikelihood, slot: int) -> None:
    """Keep what a pixel's counts say, for a return about as strong as its neighbours'."""
    state, work, depths = belief.state[0], belief.work, len(belief.depth_prior)
    hinted = coarse.signal[slot] > 0
    expected = coarse.signal[slot] if hinted else USUAL_SIGNAL
    spread = _HINTED_LOG_SIGMA if hinted else _UNHINTED_LOG_SIGMA
    for d in range(depths):
        work[d] = 0.0
    for k in range(state.levels):
        sigmas = math.log(belief.levels[SIGNAL, k] / expected) / spread
        weight = math.exp(-0.5 * sigmas**2) + _LEAST_LEVEL_WEIGHT
        scale = np.float32(weight / max(belief.levels[WEIGHT, k] * state.surface, 1e-30))
        for group in range(depths // LANES):
            joint = belief.joint[(group * state.levels + k) * LANES :]
            sums = work[group * LANES :]
            for lane in range(LANES):
                sums[lane] += joint[lane] * scale
    for cell in range(coarse.evidence.shape[1]):
        first, total = cell * coarse.cell_bins, np.float32(0.0)
        for d in range(first, min(first + coarse.cell_bins, model.bins)):
            if belief.depth_prior[d] > 1e-12:
                total += work[d] / belief.depth_prior[d]
        coarse.evidence[slot, cell] = min(float(total), 1e30)
        coarse.passes[slot, cell] = belief.counts[ARMED, first]
    coarse.lit[slot], coarse.ambient[slot] = True, state.ambient
    _blur(coarse.evidence[slot], coarse.blurred[slot])


@inner
def _blur(evidence: Floats32, blurred: Floats32) -> None:
    cells, total = len(evidence), 1e-37
    for cell in range(cells):
        total += evidence[cell]
    for cell in range(cells):
        evidence[cell], blurred[cell] = evidence[cell] * (cells / total) + 1e-6, 0.0
    for shift in range(-2, 3):
        weight = np.float32((3 - abs(shift)) / 9)
        for cell in range(max(-shift, 0), cells - max(shift, 0)):
            blurred[np.uintp(cell)] += weight * evidence[np.uintp(cell + shift)]
