"""Where each pixel in play is thought to lie, on a coarse grid. It steers strokes, never results.

A result's prior trusts only adjacent pixels. Planning looks further, as a wrong guess here costs
only time.
"""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.belief import ARMED, Belief
from lidarctl.inference.model import Model
from lidarctl.inference.simd import LANES
from lidarctl.model.arrays import Array, Floats, Floats32
from lidarctl.model.jit import inner

_CELL_S, _MOST_CELLS = 0.4e-9, 512
_REACH = 10
USUAL_SIGNAL = 0.15


class Outlook(NamedTuple):
    """By slot."""

    cell_bins: int
    lit: Array
    evidence: Floats32
    """`[slot, cell]`: the likelihood of the pixel's own counts, up to a factor."""
    passes: Floats32
    """`[slot, cell]`: how often it was armed."""
    signal: Floats
    """What the neighbours suggest; 0 if nothing does."""
    ambient: Floats
    """Photons a bin; 0 if unknown."""


def new_outlook(model: Model, capacity: int) -> Outlook:
    cell_bins = max(round(_CELL_S / model.bin_width_s), -(-model.bins // _MOST_CELLS))
    shape = capacity, -(-model.bins // cell_bins)
    evidence, passes = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    lit, signal, ambient = np.zeros(capacity, bool), np.zeros(capacity), np.zeros(capacity)
    return Outlook(cell_bins, lit, evidence, passes, signal, ambient)


@inner
def note_evidence(model: Model, belief: Belief, outlook: Outlook, slot: int) -> None:
    """Keep what a pixel's counts say, for a return about as strong as its neighbours'."""
    state, work, depths = belief.state[0], belief.work, len(belief.prior)
    hinted = outlook.signal[slot] > 0
    expected, spread = outlook.signal[slot] if hinted else USUAL_SIGNAL, 0.8 if hinted else 1.3
    for d in range(depths):
        work[d] = 0.0
    for k in range(state.levels):
        weight = math.exp(-0.5 * (math.log(belief.levels[0, k] / expected) / spread) ** 2) + 0.01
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


@inner
def add_bump(chances: Floats32, centre: float, half_width: float, weight: float) -> None:
    """A triangle, in cells, that wraps round the period."""
    cells, half_width = len(chances), min(max(half_width, 1.0), len(chances) / 2)
    first, height = math.ceil(centre - 0.5 - half_width), weight / half_width**2
    cell = first % cells
    for place in range(first, math.floor(centre - 0.5 + half_width) + 1):
        chances[cell] += height * (half_width - abs(place + 0.5 - centre))
        cell = cell + 1 if cell + 1 < cells else 0


class Word(NamedTuple):
    """What the nearest finished pixels say."""

    weight: float
    signal: float
    ambient: float


@inner
def hear_neighbours(
    model: Model,
    pixels: Array,
    place: tuple[int, int],
    cell_bins: int,
    chances: Floats32,
    T: Floats,
) -> Word:
    """Add a bump to `chances` for the nearest finished pixel in each of four directions."""
    total = weight_of_all = log_signal = ambient = 0.0
    per_m = 1 / (model.bin_m * cell_bins)
    for down, across in ((0, -1), (0, 1), (-1, 0), (1, 0)):
        (row, column), weight = place, 1.0
        for distance in range(1, _REACH + 1):
            row, column = row + down, column + across
            if not (0 <= row < pixels.shape[0] and 0 <= column < pixels.shape[1]):
                break
            other = pixels[row, column]
            if other.order >= 0:
                weight_of_all += weight
                ambient += weight * other.ambient_per_ns
                if other.confidence > 0.5:
                    half_width = (T[2] + T[3] * distance) * 0.06 * per_m
                    centre = other.depth_m * per_m + model.zero_bins / cell_bins
                    add_bump(chances, centre % (model.bins / cell_bins), half_width, weight)
                    if other.second_confidence > 0.5:
                        centre = other.second_depth_m * per_m + model.zero_bins / cell_bins
                        add_bump(chances, centre % (model.bins / cell_bins), half_width, weight)
                    total += weight
                    log_signal += weight * math.log(max(other.signal_per_pulse, 1e-6))
                break
            weight *= T[0]
    signal = math.exp(log_signal / total) if total else 0.0
    per_ns = ambient / weight_of_all if weight_of_all else 0.0
    return Word(total, signal, per_ns * model.bin_width_s * 1e9)


class Prospects(NamedTuple):
    """By slot, for one batch."""

    bins: int
    cell_bins: int
    before: Floats32
    """`[slot, cell]`: the running sum of what finding the pixel at each depth is worth."""
    strength: Floats
    """The share of the evidence it needs that a second gives, if no earlier photon interferes."""
    ambient: Floats
    scratch: Floats32
    """By cell."""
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
        scratch=np.zeros(max(cells, 16), np.float32),
        totals=np.zeros((3, cells), np.float32),
        total_ambient=np.zeros(3),
    )
