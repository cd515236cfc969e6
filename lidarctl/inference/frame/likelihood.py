"""A pixel's likelihood over cells and signal levels, as a ratio to that of no return.

It is that of `posterior/likelihood.py`, with one difference. A pale patch returns more of the laser
and of the sun alike, so the levels are relative to the pixel's ambient light. That light can then
be integrated out exactly: a surface that would add m photons to the N that were counted costs
N·log(1 + m / N) nats instead of m.
"""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.counting.counts import ARMED, DETECTIONS, total_of
from lidarctl.inference.frame.cells import Cells
from lidarctl.inference.frame.levels import Ladder
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief, new_belief
from lidarctl.inference.posterior.prior import FRAME_LEVELS
from lidarctl.inference.posterior.unevenness import weigh_background
from lidarctl.inference.simd import LANES, aligned_zeros, load, store
from lidarctl.model.arrays import Array, Counts, Floats32, Ints
from lidarctl.model.jit import inline, inner, kernel

NOTHING_MASKED, NOT_YET_KNOWN, NO_FIRST_SURFACE = -1, -2, -3
"""In place of the cell of a first surface, whose photons are masked to look for a second."""
_UNEVEN_FROM_PHOTONS = 1000  # Fewer cannot show that a pixel's background is uneven.
_LEAST_LOG = -30.0  # Keeps products of messages clear of denormal numbers.
_MASK_SKIRT_CELLS = 2
_HITS, _MISSES, _EXTRA, _ODDS = range(4)


class CellScratch(NamedTuple):
    belief: Belief
    by_cell: Floats32
    """`[_HITS | _MISSES | _EXTRA | _ODDS, i]`, unrolled round the period from the first tap."""


class Changed(NamedTuple):
    """Pixels by their index in the band, row after row."""

    pixels: Ints
    counts: Counts
    """Of all the band's pixels, as are these."""
    masked_cell: Array
    ambient: Floats32
    """Photons a bin. It is written, as is the next."""
    passes: Floats32
    """`[pixel, cell]`: how often a bin there was armed."""


def new_scratch(model: Model, cells: Cells) -> CellScratch:
    length = simd.padded(cells.width + len(cells.taps))
    return CellScratch(new_belief(model), aligned_zeros(4 * length).reshape(4, -1))


@inner
def _sum_into_cells(model: Model, cells: Cells, counts: Counts, scratch: CellScratch) -> None:
    belief, sums = scratch
    examined = model.uneven and total_of(counts, DETECTIONS) >= _UNEVEN_FROM_PHOTONS
    if examined:
        for t in range(model.bins):
            belief.counts[DETECTIONS, t] = counts[DETECTIONS, t]
            belief.counts[ARMED, t] = counts[ARMED, t]
        weigh_background(model, belief)
    extra, i = belief.extra if examined else model.stray, -cells.first_tap % cells.number
    for cell in range(cells.number):
        hits = misses = more = 0.0
        for t in range(cell * cells.bins, min((cell + 1) * cells.bins, model.bins)):
            at = np.uintp(t)
            weight = cells.counted[at] * (belief.weight[at] if examined else 1.0)
            missed = (counts[ARMED, at] - counts[DETECTIONS, at]) * weight * model.sensitivity[at]
            hits, misses = hits + counts[DETECTIONS, at] * weight, misses + missed
            more += extra[at] * missed
        sums[_HITS, i], sums[_MISSES, i], sums[_EXTRA, i] = hits, misses, more / (misses + 1e-9)
        i = i + 1 if i + 1 < cells.number else 0


@inline
def _ambient(cells: Cells, sums: Floats32) -> tuple[float, float]:
    """Photons a bin, a return's included, and the passes that tell it."""
    level = passes = np.float32(1.0)
    for _ in range(3):  # Cells count less where stray light outweighs the ambient.
        photons, passes = np.float32(0.5), np.float32(1.0)
        for i in range(cells.number):
            weight = level / (level + max(sums[_EXTRA, i], np.float32(0.0)))
            photons += weight * (sums[_HITS, i] - sums[_MISSES, i] * sums[_EXTRA, i])
            passes += weight * (sums[_MISSES, i] + sums[_HITS, i] * np.float32(0.5))
        level = max(photons, np.float32(0.5)) / passes
    return float(level), float(passes)


@inline
def _was_watched(sums: Floats32, first: int, taps: int) -> bool:
    """Whether a return in any of a group of cells would have met an armed detector."""
    most = load(sums[_HITS], first + taps - 1) + load(sums[_MISSES], first + taps - 1)
    for j in range(0, taps, LANES):
        most = most + load(sums[_HITS], first + j) + load(sums[_MISSES], first + j)
    return bool(simd.largest(most) > 0)


@inner
def _log_ratios(
    cells: Cells, sums: Floats32, signal: float, photons: float, state: Floats32
) -> float:
    """Of one level. Returns the largest."""
    hits, misses, odds, peak = sums[_HITS], sums[_MISSES], sums[_ODDS], simd.splat(0.0)
    for d in range(0, cells.width, LANES):
        gain = missed = simd.splat(0.0)
        watched = _was_watched(sums, d, len(cells.taps))
        for j in range(len(cells.taps) if watched else 0):
            simd.keep_rolled()
            light = signal * cells.taps[j]
            chance = min(light / (1 + light / 2), 1.0)
            gain = gain + load(hits, d + j) * simd.log2(load(odds, d + j) * chance + 1.0)
            missed = missed + load(misses, d + j) * light
        # The series keeps the precision that log2 lacks near 1.
        x = missed * (1 / photons)
        near_one = x / (x * 0.5 + 1.0)
        cost = simd.maximum(near_one, simd.log2(x + 1.0) * math.log(2) - 1e-3) * photons
        log_ratio = gain * math.log(2) - cost + (load(cells.allowed, d) - 1.0) * 1e30
        store(state, d, log_ratio)
        peak = simd.maximum(peak, log_ratio)
    return float(simd.largest(peak))


@inner
def _weigh_pixel(
    cells: Cells, ladder: Ladder, sums: Floats32, masked_cell: int, state: Floats32
) -> float:
    """Returns the ambient level."""
    masked = len(cells.taps) + 2 * _MASK_SKIRT_CELLS if masked_cell >= 0 else 0
    for j in range(masked):
        i = (masked_cell + j - _MASK_SKIRT_CELLS) % cells.number
        sums[_HITS, i] = sums[_MISSES, i] = 0
    ambient, passes = _ambient(cells, sums)
    for i in range(cells.number):
        level = max(np.float32(ambient) + sums[_EXTRA, i], np.float32(1e-3 * ambient))
        sums[_ODDS, i] = np.float32(1) / (level + np.float32(0.5) * level * level)
    for i in range(cells.number, sums.shape[1]):
        for kind in range(4):
            sums[kind, i] = sums[kind, i - cells.number]
    brightness, top, end = ambient + ladder.least_ambient, 0.0, FRAME_LEVELS * cells.width
    for k in range(FRAME_LEVELS):
        signal, photons = ladder.contrasts[k] * brightness, passes * brightness
        top = max(top, _log_ratios(cells, sums, signal, photons, state[k * cells.width :]))
    store(state, end, simd.splat(0.0))
    for i in range(0, end + LANES, LANES):
        store(state, i, simd.exp(simd.maximum(load(state, i) - top, _LEAST_LOG)))
    for j in range(masked):  # No second surface can be told from the first there.
        cell = (masked_cell + cells.first_tap + j - _MASK_SKIRT_CELLS) % cells.number
        for k in range(FRAME_LEVELS):
            state[k * cells.width + cell] = math.exp(_LEAST_LOG)
    return ambient


@kernel
def weigh(
    model: Model,
    cells: Cells,
    ladder: Ladder,
    changed: Changed,
    scratch: CellScratch,
    own: Floats32,
) -> None:
    """Write the likelihoods of some pixels into `own[pixel]`. The largest of each is 1."""
    for pixel in changed.pixels:
        state, masked_cell = own[pixel], changed.masked_cell[pixel]
        if masked_cell < NOTHING_MASKED:
            surface = 1.0 if masked_cell == NOT_YET_KNOWN else math.exp(_LEAST_LOG)
            for i in range(len(state)):
                state[i] = surface if i < FRAME_LEVELS * cells.width else 1.0
            continue
        _sum_into_cells(model, cells, changed.counts[pixel], scratch)
        i = -cells.first_tap % cells.number
        for cell in range(cells.number):
            changed.passes[pixel, cell] = scratch.by_cell[_MISSES, i] * np.float32(1 / cells.bins)
            i = i + 1 if i + 1 < cells.number else 0
        changed.ambient[pixel] = _weigh_pixel(cells, ladder, scratch.by_cell, masked_cell, state)
