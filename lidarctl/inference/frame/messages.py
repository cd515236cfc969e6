"""What the other pixels of a row or column say of each one: forward and backward along a chain.

From one pixel to the next, a surface moves by a few cells and may change its level, or else there
is a jump to anything at all. Depth and level are handed on together. Otherwise a wide, faint
surface would lose in each pixel against the brighter ones that it is not, and pass for sky.

Messages are ratios to the prior of a lone pixel, so ones say nothing.
"""

from typing import NamedTuple

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.frame.cells import Cells
from lidarctl.inference.posterior.prior import FRAME_LEVELS
from lidarctl.inference.simd import LANES, aligned_zeros, load, store
from lidarctl.model.arrays import Floats, Floats32
from lidarctl.model.jit import inline, inner

STEP_EDGES = np.array([0, 1, 2, 3, 4, 8, 12, 16])
"""Steps between neighbours are classed by their size in cells. From the last on, they are jumps."""
STEPS_IN_CLASS = np.array([1, 2, 2, 2, 8, 8, 8])
_LEVEL_CHANGE = (
    0.06  # The chance that a neighbour has the next level up, and that of the next down.
)
_MARGIN = 2 * LANES


class Chain(NamedTuple):
    prior: Floats32
    """The state of a lone pixel, which sums to 1."""
    steps: Floats32
    """The chance of any one step of each class."""
    jump: float
    level_changes: Floats32
    """`[level, down | up]`."""
    shares: Floats32


class Strided(NamedTuple):
    """The states `states[first + i × stride]`."""

    states: Floats32
    first: int
    stride: int


class ChainScratch(NamedTuple):
    """Two states, and three rows of cells with margins. `combining.py` borrows them too."""

    message: Floats32
    joint: Floats32
    near: Floats32
    far: Floats32
    fours: Floats32


def chain_of(prior: Floats32, shares: Floats, classes: Floats) -> Chain:
    """`classes` has the share of each class of step, and then that of jumps."""
    changes = np.zeros((FRAME_LEVELS, 2), np.float32)
    pairs = shares[1:] + shares[:-1]  # As many go up as come down, so the shares stay as they are.
    changes[1:, 0], changes[:-1, 1] = shares[:-1] / pairs, shares[1:] / pairs
    steps = (classes[:-1] / STEPS_IN_CLASS).astype(np.float32)
    changes *= 2 * _LEVEL_CHANGE
    return Chain(prior, steps, float(classes[-1]), changes, shares.astype(np.float32))


def new_work(cells: Cells) -> ChainScratch:
    states = (aligned_zeros(cells.size) for _ in range(2))
    return ChainScratch(*states, *(aligned_zeros(cells.width + 2 * _MARGIN) for _ in range(3)))


@inline
def _wrap_round(cells: Cells, values: Floats32) -> None:
    """Depths repeat every period, so each margin continues from the other end."""
    store(values, _MARGIN - LANES, load(values, _MARGIN + cells.number - LANES))
    store(values, _MARGIN + cells.number, load(values, _MARGIN))


@inline
def _long_steps(cells: Cells, chain: Chain, work: ChainScratch, scale: float) -> None:
    """Into `work.far`, with the jumps. A surface this steep may have any level next."""
    joint, far, fours, steps = work.joint, work.far, work.fours, chain.steps
    for d in range(0, cells.width, LANES):
        mass = simd.splat(0.0)
        for k in range(FRAME_LEVELS):
            mass = mass + load(joint, k * cells.width + d) * chain.shares[k]
        store(far, _MARGIN + d, mass * scale)
    _wrap_round(cells, far)
    for d in range(_MARGIN - LANES, _MARGIN + cells.width + LANES, LANES):
        store(fours, d, (load(far, d) + load(far, d + 1)) + (load(far, d + 2) + load(far, d + 3)))
    a, b, c, jump = steps[4], steps[5], steps[6], np.float32(chain.jump)
    for d in range(_MARGIN, _MARGIN + cells.width, LANES):
        total = (load(fours, d - 7) + load(fours, d + 4)) * a + jump
        total = total + (load(fours, d - 11) + load(fours, d + 8)) * b
        store(far, d, total + (load(fours, d - 15) + load(fours, d + 12)) * c)


@inline
def _hand_on(cells: Cells, chain: Chain, work: ChainScratch, scale: float) -> None:
    """From `work.joint`, which `scale` normalises, to the message for the next pixel."""
    _long_steps(cells, chain, work, scale)
    joint, near, message, width = work.joint, work.near, work.message, cells.width
    s0, s1, s2, s3 = chain.steps[0], chain.steps[1], chain.steps[2], chain.steps[3]
    for k in range(FRAME_LEVELS):
        down, up = chain.level_changes[k, 0] * scale, chain.level_changes[k, 1] * scale
        same, below = np.float32(scale - down - up), max(k - 1, 0) * width
        above = min(k + 1, FRAME_LEVELS - 1) * width
        for d in range(0, width, LANES):
            mixed = load(joint, k * width + d) * same + load(joint, below + d) * down
            store(near, _MARGIN + d, mixed + load(joint, above + d) * up)
        _wrap_round(cells, near)
        for d in range(_MARGIN, _MARGIN + width, LANES):
            total = load(work.far, d) + load(near, d) * s0
            total = total + (load(near, d - 1) + load(near, d + 1)) * s1
            total = total + (load(near, d - 2) + load(near, d + 2)) * s2
            total = total + (load(near, d - 3) + load(near, d + 3)) * s3
            store(message, k * width + d - _MARGIN, total)
    end = FRAME_LEVELS * width
    message[end] = chain.jump + (1 - chain.jump) * joint[end] * scale


@inner
def pass_along(
    cells: Cells,
    chain: Chain,
    lines: tuple[Strided, Strided, Strided],
    pixels: int,
    work: ChainScratch,
) -> None:
    """The lines are the pixels' likelihoods, what they are told from the side, and the output."""
    (own, told, said), message, joint, prior = lines, work.message, work.joint, chain.prior
    for backward in range(2):
        for i in range(0, len(message), LANES):
            store(message, i, simd.splat(1.0))
        for step in range(pixels):
            at = pixels - 1 - step if backward else step
            mine = own.states[own.first + at * own.stride]
            heard = told.states[told.first + at * told.stride]
            out, total = said.states[said.first + at * said.stride], simd.splat(0.0)
            for i in range(0, len(message), LANES):
                arriving = load(message, i)
                both = arriving * load(mine, i) * load(heard, i)
                total = total + both * load(prior, i)
                store(joint, i, both)
                store(out, i, arriving * load(out, i) if backward else arriving)
            _hand_on(cells, chain, work, np.float32(1) / simd.total(total))
