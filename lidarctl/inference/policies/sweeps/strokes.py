"""From the pixels' gains to the strokes of one block.

Time has a price, in wrong pixels a second. A stroke is taken if it gains more than its time costs,
with its turn and its changes of speed.
"""

from typing import NamedTuple

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.policies.blocks import Stroke
from lidarctl.inference.policies.sweeps.gains import CANDIDATES, DWELLS
from lidarctl.inference.policies.sweeps.mechanics import Mechanics
from lidarctl.inference.simd import LANES, load, store
from lidarctl.model.arrays import Array, Floats, Floats32, Ints
from lidarctl.model.jit import kernel

UNLIT = len(DWELLS)
"""In place of a dwell's index."""
_HELD_TURNS = 4  # Beside so long a dwell, stopping costs little, and the light stays steady.
_TRAVEL_SHARE = 0.15  # Of a row: the usual way from one stroke to the next.


class Times(NamedTuple):
    """By the index of a dwell."""

    dwells_s: Floats
    changes_s: Floats
    """`[from, to]`: the extra time. To or from `UNLIT` it is half of a turn."""


class Spans(NamedTuple):
    """Runs of lit pixels in a row. Each field is by span."""

    row: Ints
    first: Ints
    end: Ints
    gain: Floats
    time_s: Floats

    def taken(self, chosen: Array | slice) -> "Spans":
        fields: list[Array] = [field[chosen] for field in self]
        return Spans(*fields)


def times_of(mechanics: Mechanics, columns: int) -> Times:
    dwells_s = mechanics.shortest_dwell_s * DWELLS
    speeds, changes_s = mechanics.column_deg / dwells_s, np.zeros((UNLIT + 1, UNLIT + 1))
    faster = np.maximum.outer(speeds, speeds)
    changes_s[:-1, :-1] = np.subtract.outer(speeds, speeds) ** 2 / (2 * mechanics.gentle * faster)
    turns_s = mechanics.run_in_s + mechanics.lag_s + 2 * speeds / mechanics.acceleration
    turns_s = np.maximum(turns_s, mechanics.three_turns_s / 2)
    travel_s = _TRAVEL_SHARE * columns * mechanics.column_deg / mechanics.speed
    changes_s[-1, :-1] = changes_s[:-1, -1] = (turns_s + travel_s) / 2
    return Times(dwells_s, changes_s)


@kernel
def row_profits(gains: Floats32, times: Times, price: float, lit: Floats32, out: Floats32) -> None:
    """`out[row, gate]`: what strokes of one speed each would gain, over the price of their time.

    `gains` is `[row, column, dwell × CANDIDATES + gate]`, and `lit` scratch space for one pixel.
    """
    for row in range(len(gains)):
        for gates in range(0, CANDIDATES, LANES):
            best = simd.splat(0.0)
            for i in range(UNLIT):
                store(lit, i * LANES, simd.splat(-1e30))
            for column in range(gains.shape[1]):
                mine, before = gains[row, column], best
                for i in range(UNLIT):
                    begun = before - 2 * price * times.changes_s[UNLIT, i]
                    value = simd.maximum(load(lit, i * LANES), begun) - price * times.dwells_s[i]
                    value = value + load(mine, i * CANDIDATES + gates)
                    store(lit, i * LANES, value)
                    best = simd.maximum(best, value)
            store(out[row], gates, best)


@kernel
def _best_dwells(gains: Floats32, costs: Floats, came: Array, values: Floats, out: Array) -> None:
    """Viterbi's algorithm along each row of `gains[row, column, dwell]`.

    `costs[from, to]` includes the dwell itself. `came` and `values` are scratch space.
    """
    for row in range(len(gains)):
        for state in range(UNLIT + 1):
            values[0, state] = 0.0 if state == UNLIT else -1e30
        for column in range(gains.shape[1] + 1):
            old, new = values[column % 2], values[1 - column % 2]
            for state in range(UNLIT + 1):
                best, most = UNLIT, old[UNLIT] - costs[UNLIT, state]
                for before in range(UNLIT):
                    if old[before] - costs[before, state] > most:
                        best, most = before, old[before] - costs[before, state]
                lit = state < UNLIT and column < gains.shape[1]
                new[state] = most + gains[row, column, state] if lit else most
                came[column, state] = best
        state = UNLIT
        for column in range(gains.shape[1], 0, -1):
            state = came[column, state]
            out[row, column - 1] = state


def best_dwells(gains: Floats32, times: Times, price: float) -> Array:
    """`[row, column]`: the index of each pixel's dwell, or `UNLIT`, for one gate's gains."""
    costs = price * (times.changes_s + np.append(times.dwells_s, 0.0))
    came = np.zeros((gains.shape[1] + 1, UNLIT + 1), np.int8)
    dwells = np.empty(gains.shape[:2], np.int8)
    _best_dwells(gains, costs, came, np.zeros((2, UNLIT + 1)), dwells)
    return dwells


def spans_of(gains: Floats32, dwells: Array, times: Times, longest_s: float) -> Spans:
    """Cut so that none is much longer than `longest_s`."""
    rows, columns = np.nonzero(dwells != UNLIT)
    own = dwells[rows, columns]
    begins = (np.diff(rows, prepend=-1) > 0) | (np.diff(columns, prepend=-2) != 1)
    before = np.where(begins, own, np.roll(own, 1))
    time_s = times.dwells_s[own] + times.changes_s[before, own]
    so_far_s = time_s.cumsum() - time_s
    since_s = so_far_s - np.maximum.accumulate(np.where(begins, so_far_s, 0.0))
    starts = np.flatnonzero(begins | (np.diff(since_s // longest_s, prepend=0) > 0))
    lasts = np.append(starts[1:], len(own))[: len(starts)] - 1
    turns_s = times.changes_s[UNLIT, own[starts]] + times.changes_s[own[lasts], UNLIT]
    gain, lit_s = (np.add.reduceat(each, starts) for each in (gains[rows, columns, own], time_s))
    return Spans(rows[starts], columns[starts], columns[lasts] + 1, gain, lit_s + turns_s)


def route(
    mechanics: Mechanics, spans: Spans, dwell_s: Floats, beam: tuple[float, float]
) -> list[Stroke]:
    """Always to the nearest end of a span, from the `beam`'s row and column.

    The spans' rows are the frame's. `dwell_s` is `[span, column]`.
    """
    ends, strokes = np.stack([spans.first, spans.end - 1]).astype(float), list[Stroke]()
    row_pixels = abs(mechanics.row_deg) / mechanics.column_deg
    for _ in range(len(spans.row)):
        apart = np.hypot(ends - beam[1], (spans.row - beam[0]) * row_pixels)
        backward, i = divmod(int(apart.argmin()), len(spans.row))
        row, direction = int(spans.row[i]), -1 if backward else 1
        dwells = dwell_s[i, spans.first[i] : spans.end[i]][::direction]
        stroke = Stroke(row, int(ends[backward, i]), direction if len(dwells) > 1 else 0, dwells)
        beam, ends[:, i] = (row, ends[1 - backward, i]), np.inf
        if dwells.min() < _HELD_TURNS * mechanics.turn_s:
            strokes.append(stroke)
        else:
            columns = stroke.places[:, 1].tolist()
            strokes += [Stroke(row, c, 0, dwells[j : j + 1]) for j, c in enumerate(columns)]
    return strokes
