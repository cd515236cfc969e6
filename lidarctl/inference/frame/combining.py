"""From messages and a pixel's own likelihood to its prior, and to what it shows.

Passing messages round loops would count photons twice. So they go on two trees through each pixel:
along all rows and then along its column, and the other way round. The prior takes the geometric
mean of the two.
"""

from typing import Any, NamedTuple

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.frame.cells import Cells, nats_a_pass
from lidarctl.inference.frame.coupling import PriorShares
from lidarctl.inference.frame.levels import Ladder
from lidarctl.inference.frame.messages import Chain, ChainScratch, Strided, pass_along
from lidarctl.inference.posterior.peak import largest_of, wrap
from lidarctl.inference.posterior.prior import FRAME_LEVELS
from lidarctl.inference.posterior.results import FOUND
from lidarctl.inference.priors.coded import encode
from lidarctl.inference.priors.density import add_gaussian
from lidarctl.inference.simd import LANES, load, store
from lidarctl.model.arrays import Array, Floats, Floats32
from lidarctl.model.jit import inline, inner, kernel

SEEN = np.dtype(
    [
        ("cell", "i4"),  # Of the likeliest surface.
        ("position", "f4"),  # In cells.
        ("confidence", "f4"),
        ("no_return", "f4"),
        ("signal", "f4"),
        ("patch", "f4"),  # The probability of a faint patch, were no depth watched.
        ("patch_nats", "f4"),  # The evidence against it of each pass.
        ("rival_signal", "f4"),  # That of a surface elsewhere, should the favourite be false.
    ]
)
"""What a pixel shows. Its favourite is the likeliest surface, or no return if that is likelier."""
_PATCH_SHARE, _PATCH_POOLING = 0.12, 3.0
"""A faint patch, as `_allow_for_patch` has it: its prior, and how its pixels add up."""
_NEGLIGIBLE = 2e-3  # Of the prior.
POSITION, SIGMA, SURFACE, NO_RETURN = range(4)
"""A depth map's opinion of a pixel: a Gaussian in cells, and the weights of it and of no return."""


class FrameStates(NamedTuple):
    """`[pixel, state]`, with the pixels row after row."""

    own: Floats32
    by_row: Floats32
    by_column: Floats32
    by_rows_then_column: Floats32
    by_columns_then_row: Floats32
    """Of the one row in hand."""
    ones: Floats32
    """One state."""
    work: ChainScratch


class FramePrior(NamedTuple):
    along_rows: Chain
    along_columns: Chain
    mixture: PriorShares
    coupled: bool
    ladder: Ladder
    depth_map: Floats32
    """`[pixel, POSITION | SIGMA | SURFACE | NO_RETURN]`; may be empty."""
    columns: int
    patch_level: int


class Shown(NamedTuple):
    """By pixel."""

    seen: Array
    rivals: Floats32
    """`[pixel, zone]`: the probability of a surface that is not the favourite."""
    ambient: Floats32
    passes: Floats32
    """These two are read."""
    codes: Array
    """`[pixel, code]`: the priors, as `priors/coded.py` has them. Empty if they are not wanted."""
    found: Floats
    """How many sure surfaces have each level."""


@kernel
def pass_messages(
    cells: Cells, assumed: FramePrior, held: FrameStates, rows: tuple[int, int]
) -> None:
    """The first steps of both trees, within these rows."""
    columns, work, nothing = assumed.columns, held.work, Strided(held.ones, 0, 0)
    for row in range(rows[0], rows[1]):
        first = row * columns
        lines = Strided(held.own, first, 1), nothing, Strided(held.by_row, first, 1)
        pass_along(cells, assumed.along_rows, lines, columns, work)
    for column in range(columns if assumed.mixture.all_round else 0):
        first, pixels = rows[0] * columns + column, rows[1] - rows[0]
        own, by_row = Strided(held.own, first, columns), Strided(held.by_row, first, columns)
        lines = own, nothing, Strided(held.by_column, first, columns)
        pass_along(cells, assumed.along_columns, lines, pixels, work)
        lines = own, by_row, Strided(held.by_rows_then_column, first, columns)
        pass_along(cells, assumed.along_columns, lines, pixels, work)


@inline
def _mix(assumed: FramePrior, held: FrameStates, pixel: int, prior: Floats32) -> None:
    """What the neighbours say, summing to 1 less the lone pixel's share."""
    lone, mixture = assumed.along_rows.prior, assumed.mixture
    row = column = second = first = held.by_row[pixel] if assumed.coupled else held.ones[0]
    if mixture.all_round:
        column, second = held.by_column[pixel], held.by_rows_then_column[pixel]
        first = held.by_columns_then_row[pixel % assumed.columns]
    of_all = of_row = of_column = simd.splat(0.0)
    for i in range(0, len(prior), LANES):
        weight, by_row, by_column = load(lone, i), load(row, i), load(column, i)
        both = simd.sqrt(by_row * load(second, i)) * simd.sqrt(by_column * load(first, i)) * weight
        of_all, of_row = of_all + both, of_row + by_row * weight
        of_column = of_column + by_column * weight
        store(prior, i, both)
    a, b = mixture.all_round / simd.total(of_all), mixture.row / simd.total(of_row)
    c = mixture.column / simd.total(of_column)
    for i in range(0, len(prior), LANES):
        thin = (load(row, i) * b + load(column, i) * c) * load(lone, i)
        store(prior, i, load(prior, i) * a + thin)


@inner
def _apply_map(
    cells: Cells, assumed: FramePrior, pixel: int, work: ChainScratch, prior: Floats32
) -> None:
    """A map's errors are alike in neighbours, so it enters each prior once, and no message."""
    opinion, lone, end = assumed.depth_map[pixel], assumed.along_rows.prior, len(prior) - LANES
    rest, factor, allowed = 1 - opinion[SURFACE] - opinion[NO_RETURN], work.near, 0.0
    for d in range(cells.width):
        factor[d], allowed = rest, allowed + cells.allowed[d]
    if opinion[SURFACE]:
        weight = opinion[SURFACE] * allowed / (1 - lone[end])
        add_gaussian(factor, cells.number, float(opinion[POSITION]), float(opinion[SIGMA]), weight)
    prior[end] *= rest + opinion[NO_RETURN] / (lone[end] + 1e-9)
    total = simd.splat(prior[end] / LANES)
    for i in range(0, end, LANES):
        store(prior, i, load(prior, i) * load(factor, i % cells.width))
        total = total + load(prior, i)
    scale = (1 - assumed.mixture.lone) / simd.total(total)
    for i in range(0, len(prior), LANES):
        store(prior, i, load(prior, i) * scale)


@inline
def _fading(passes: Floats32, d: int, nats: float) -> Any:
    return simd.exp(simd.maximum(load(passes, d) * -nats, -20.0))


@inline
def _allow_for_patch(
    cells: Cells, assumed: FramePrior, shown: Shown, pixel: int, prior: Floats32
) -> None:
    """Neighbours that see nothing say so only of the depths that were watched.

    At the others, a faint patch some pixels wide may have escaped them all. They are lit much as
    this pixel is, so the patch fades `_PATCH_POOLING` times as fast as its own evidence grows. A
    faint surface that they suggest, but that has hardly been watched, counts as seeing nothing.
    """
    lone, end, ladder = assumed.along_rows.prior, FRAME_LEVELS * cells.width, assumed.ladder
    seen, ambient, passes = shown.seen[pixel], float(shown.ambient[pixel]), shown.passes[pixel]
    nothing, nats = simd.splat(prior[end] / LANES), 0.0
    for k in range(assumed.patch_level + 1 if assumed.coupled else 0):
        signal = ladder.contrasts[k] * (ambient + ladder.least_ambient)
        nats = nats_a_pass(cells, ambient, signal)
        for d in range(0, cells.width, LANES):
            untested = _fading(passes, d, nats * _PATCH_POOLING)
            nothing = nothing + load(prior, k * cells.width + d) * untested
    share = _PATCH_SHARE * simd.total(nothing) * assumed.coupled
    seen.patch, seen.patch_nats = share * (share > _NEGLIGIBLE), nats * _PATCH_POOLING
    each = share / (assumed.along_rows.shares[assumed.patch_level] * (1 - lone[end]))
    for d in range(0, cells.width if seen.patch else 0, LANES):
        at, unseen = (
            assumed.patch_level * cells.width + d,
            _fading(passes, d, seen.patch_nats - nats),
        )
        store(prior, at, load(prior, at) + load(lone, at) * each * unseen)


@inline
def _sum_levels(cells: Cells, state: Floats32, by_cell: Floats32, by_level: Floats32) -> float:
    """Returns the sum over both."""
    total = 0.0
    for k in range(FRAME_LEVELS):
        part = simd.splat(0.0)
        for d in range(0, cells.width, LANES):
            value = load(state, k * cells.width + d)
            store(by_cell, d, value + load(by_cell, d) if k else value)
            part = part + value
        by_level[k] = simd.total(part)
        total += by_level[k]
    return total


@inline
def _likeliest(cells: Cells, mass: Floats32) -> tuple[int, float]:
    """The centre of the best window at the highest peak, and its mass."""
    peak, best, most = largest_of(mass, 0, cells.width), 0, -1.0
    for centre in range(peak - min(cells.reach, 1), peak + min(cells.reach, 1) + 1):
        window = 0.0
        for d in range(centre - cells.reach, centre + cells.reach + 1):
            window += mass[wrap(d, cells.number)]
        if window * (1.02 if centre == peak else 1.0) > most:
            best, most = wrap(centre, cells.number), window
    return best, most


@inner
def _read(cells: Cells, ladder: Ladder, work: ChainScratch, shown: Shown, pixel: int) -> None:
    """From the posterior in `work.joint`."""
    joint, mass, by_level, seen = work.joint, work.far, work.fours, shown.seen[pixel]
    no_return = joint[FRAME_LEVELS * cells.width]
    scale = 1 / (_sum_levels(cells, joint, mass, by_level) + no_return)
    best, most = _likeliest(cells, mass)
    brightness, moment, signal = shown.ambient[pixel] + ladder.least_ambient, 0.0, 0.0
    for offset in range(-cells.reach, cells.reach + 1):
        d = wrap(best + offset, cells.number)
        moment += mass[d] * offset
        for k in range(FRAME_LEVELS):
            part = joint[k * cells.width + d]
            signal += part * ladder.contrasts[k]
            shown.found[k] += part * scale * (most * scale > FOUND)
            by_level[k] -= part * (most > no_return)
        mass[d] *= most <= no_return
    others = rival_signal = 1e-6 / scale  # What rounding leaves of the favourite.
    rival_signal *= signal / most
    for k in range(FRAME_LEVELS):
        others += max(by_level[k], 0.0)
        rival_signal += max(by_level[k], 0.0) * ladder.contrasts[k]
    seen.cell, seen.position = best, best + 0.5 + moment / most
    seen.confidence, seen.no_return = min(most * scale, 1.0), no_return * scale
    seen.signal, seen.rival_signal = brightness * signal / most, brightness * rival_signal / others
    for zone in range(cells.zones):
        part = np.float32(0.0)
        for d in range(zone * cells.zone_cells, min((zone + 1) * cells.zone_cells, cells.number)):
            simd.keep_rolled()
            part += mass[np.uintp(d)]
        shown.rivals[pixel, zone] = part * scale


@inner
def _encode(cells: Cells, ladder: Ladder, work: ChainScratch, shown: Shown, pixel: int) -> None:
    """The prior in `work.message`."""
    by_cell, by_level, signals = work.far, work.fours, work.near
    surface = _sum_levels(cells, work.message, by_cell, by_level)
    seen, passes, all_passes = shown.seen[pixel], shown.passes[pixel], 1.0
    for d in range(cells.number):
        all_passes += passes[d] * cells.bins
    # The belief's ambient level includes the return's photons.
    returned = seen.confidence * seen.signal * passes[seen.cell] / all_passes
    ambient = shown.ambient[pixel] ** 2 / (shown.ambient[pixel] + returned)
    for k in range(FRAME_LEVELS):
        signals[k] = ladder.contrasts[k] * (ambient + ladder.least_ambient)
    odds = work.message[FRAME_LEVELS * cells.width] / surface
    levels = signals[:FRAME_LEVELS], by_level[:FRAME_LEVELS]
    encode(by_cell[: cells.number], levels, odds, ambient, shown.codes[pixel])


@kernel
def combine(
    cells: Cells, assumed: FramePrior, held: FrameStates, rows: tuple[int, int], shown: Shown
) -> None:
    """The last step of the second tree, and then each pixel of these rows."""
    columns, work, lone = assumed.columns, held.work, assumed.along_rows.prior
    prior, share = work.message, np.float32(assumed.mixture.lone)
    for row in range(rows[0], rows[1]):
        first = row * columns
        if assumed.mixture.all_round:
            own, by_column = Strided(held.own, first, 1), Strided(held.by_column, first, 1)
            lines = own, by_column, Strided(held.by_columns_then_row, 0, 1)
            pass_along(cells, assumed.along_rows, lines, columns, work)
        for pixel in range(first, first + columns):
            _mix(assumed, held, pixel, prior)
            if len(assumed.depth_map):
                _apply_map(cells, assumed, pixel, work, prior)
            _allow_for_patch(cells, assumed, shown, pixel, prior)
            mine = held.own[pixel]
            for i in range(0, len(prior), LANES):
                value = load(prior, i) + load(lone, i) * share
                store(prior, i, value)
                store(work.joint, i, value * load(mine, i))
            _read(cells, assumed.ladder, work, shown, pixel)
            if len(shown.codes):
                _encode(cells, assumed.ladder, work, shown, pixel)
