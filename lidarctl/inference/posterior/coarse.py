"""Where each pixel in play is thought to lie, on a coarse grid. It steers strokes, never results.

A result's prior trusts only adjacent pixels. Planning looks further, as a wrong guess here costs
only time.
"""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.counting.counts import ARMED
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.simd import LANES
from lidarctl.model.arrays import Array, Floats, Floats32
from lidarctl.model.jit import inner

_CELL_S, _MOST_CELLS = 0.4e-9, 512
BANDS = 10
USUAL_SIGNAL = 0.15


class Outlook(NamedTuple):
    """By slot."""

    cell_bins: int
    lit: Array
    evidence: Floats32
    """`[slot, cell]`: the likelihood of the pixel's own counts, with a mean of 1."""
    message: Floats32
    """`[slot, cell]`: that, blurred, for the pixels round it."""
    passes: Floats32
    """`[slot, cell]`: how often it was armed."""
    signal: Floats
    """What the neighbours suggest; 0 if nothing does."""
    ambient: Floats
    """Photons a bin; 0 if unknown."""


def new_outlook(model: Model, capacity: int) -> Outlook:
    cell_bins = max(round(_CELL_S / model.bin_width_s), -(-model.bins // _MOST_CELLS))
    shape = capacity, -(-model.bins // cell_bins)
    evidence, message, passes = (np.zeros(shape, np.float32) for _ in range(3))
    lit, signal, ambient = np.zeros(capacity, bool), np.zeros(capacity), np.zeros(capacity)
    return Outlook(cell_bins, lit, evidence, message, passes, signal, ambient)


@inner
def note_evidence(model: Model, belief: Belief, outlook: Outlook, slot: int) -> None:
    """Keep what a pixel's counts say, for a return about as strong as its neighbours'."""
    state, work, depths = belief.state[0], belief.work, len(belief.prior)
    hinted = outlook.signal[slot] > 0
    expected, spread = outlook.signal[slot] if hinted else USUAL_SIGNAL, 0.6 if hinted else 0.9
    for d in range(depths):
        work[d] = 0.0
    for k in range(state.levels):
        weight = math.exp(-0.5 * (math.log(belief.levels[0, k] / expected) / spread) ** 2) + 0.004
        scale = np.float32(weight / max(belief.levels[1, k] * state.surface, 1e-30))
        for block in range(depths // LANES):
            joint = belief.joint[(block * state.levels + k) * LANES :]
            sums = work[block * LANES :]
            for lane in range(LANES):
                sums[lane] += joint[lane] * scale
    for cell in range(outlook.evidence.shape[1]):
        first, total = cell * outlook.cell_bins, np.float32(0.0)
        for d in range(first, min(first + outlook.cell_bins, model.bins)):
            if belief.prior[d] > 1e-12:
                total += work[d] / belief.prior[d]
        outlook.evidence[slot, cell] = min(float(total), 1e30)
        outlook.passes[slot, cell] = belief.counts[ARMED, first]
    outlook.lit[slot], outlook.ambient[slot] = True, state.ambient
    _blur(outlook.evidence[slot], outlook.message[slot])


@inner
def _blur(evidence: Floats32, message: Floats32) -> None:
    cells, total = len(evidence), 1e-37
    for cell in range(cells):
        total += evidence[cell]
    for cell in range(cells):
        evidence[cell], message[cell] = evidence[cell] * (cells / total) + 1e-6, 0.0
    for shift in range(-2, 3):
        weight = np.float32((3 - abs(shift)) / 9)
        for cell in range(max(-shift, 0), cells - max(shift, 0)):
            message[np.uintp(cell)] += weight * evidence[np.uintp(cell + shift)]


class Prospects(NamedTuple):
    """By slot, for one batch."""

    bins: int
    cell_bins: int
    before: Floats32
    """`[slot, cell]`: the running sum of what finding the pixel at each depth is worth."""
    strength: Floats
    """The share of the evidence it needs that a second gives, if no earlier photon interferes."""
    ambient: Floats
    near: Floats32
    hearsay: Floats32
    bands: Floats32
    """These three are scratch."""
    totals: Floats32
    """`[class of ambient light, cell]`: the worth of all pixels together."""
    total_ambient: Floats
    """`[class]`: its ambient level times its worth."""


def new_prospects(model: Model, outlook: Outlook) -> Prospects:
    capacity, cells = outlook.evidence.shape
    return Prospects(
        bins=model.bins,
        cell_bins=outlook.cell_bins,
        before=np.zeros((capacity, cells + 1), np.float32),
        strength=np.zeros(capacity),
        ambient=np.zeros(capacity),
        near=np.zeros(cells, np.float32),
        hearsay=np.zeros(cells, np.float32),
        bands=np.zeros(BANDS, np.float32),
        totals=np.zeros((3, cells), np.float32),
        total_ambient=np.zeros(3),
    )
