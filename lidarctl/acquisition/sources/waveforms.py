"""A block's strokes as one waveform within the mirrors' limits, and when each pixel is lit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lidarctl.inference.policies.blocks import Stroke
from lidarctl.inference.policies.sweeps.mechanics import Mechanics, quickest_s
from lidarctl.model.arrays import Floats, Ints
from lidarctl.model.jit import inner, kernel
from lidarctl.model.sweeps import Waveform

_TIME, _ANGLE, _SPEED, _SAMPLE, _HEADING, _LAST_TURN, _EARLIER_TURN, _TOO_SOON = range(8)
_ROW, _COLUMN, _DIRECTION, _PIXELS = range(4)


@dataclass(frozen=True, eq=False)
class BlockWaveform:
    waveform: Waveform
    """Its marks are a signature, then the beginning and the end of each stroke."""
    strokes: Sequence[Stroke]
    edges_s: list[Floats]
    """For each stroke: when the command enters each pixel, and leaves the last."""


class _Axis(NamedTuple):
    """One mirror's samples so far. Its acceleration is constant in stretches."""

    samples: Floats
    state: Floats
    saved: Floats


def fitted_waveform(
    mechanics: Mechanics,
    strokes: Sequence[Stroke],
    from_deg: tuple[float, float],
    signature: Ints,
    longest_s: float,
    most_samples: int,
) -> tuple[BlockWaveform, list[Stroke]]:
    """Of as much as fits a block and the card, but at least a pixel. Also returns what is left."""
    sent, left = list(strokes), list[Stroke]()
    while True:
        path = waveform_for(mechanics, sent, from_deg, signature)
        fitting = sum(edges_s[-1] <= longest_s for edges_s in path.edges_s)
        fits_card = len(path.waveform.x_deg) <= most_samples
        if len(sent) > 1 and not (fitting == len(sent) and fits_card):
            kept = min(max(fitting, 1), len(sent) - 1)
            sent, left = sent[:kept], sent[kept:] + left
        elif (pixels := len(sent[0].dwell_s)) > 1 and not (fitting and fits_card):
            edges_s = path.edges_s[0]
            kept = min(max(int(edges_s.searchsorted(longest_s)) - 1, pixels // 8, 1), pixels - 1)
            first, rest = sent[0].split(kept)
            sent, left = [first], [rest, *left]
        else:
            return path, left


def waveform_for(
    mechanics: Mechanics, strokes: Sequence[Stroke], from_deg: tuple[float, float], signature: Ints
) -> BlockWaveform:
    table = np.array([(s.row, s.column, s.direction, len(s.dwell_s)) for s in strokes], np.int64)
    dwell_s = np.concatenate([stroke.dwell_s for stroke in strokes]).astype(np.float64)
    dwell_s = np.maximum(dwell_s, 2.01 * mechanics.sample_s)
    edges_s, sample_s = np.zeros(len(dwell_s) + len(strokes)), mechanics.sample_s
    lead_s = (int(signature[-1]) + 4) * sample_s  # No stroke begins before its signature has ended.
    room = int((1.5 * dwell_s.sum() + lead_s + 4 * mechanics.turn_s * len(strokes)) / sample_s)
    while True:
        x, y = (_new_axis(room, angle_deg) for angle_deg in from_deg)
        _trace(mechanics, x, y, table, dwell_s, lead_s, edges_s)
        if (count := int(x.state[_SAMPLE])) <= room:
            break
        room = count
    ends = np.cumsum(table[:, _PIXELS] + 1)
    outer = np.stack([edges_s[ends - table[:, _PIXELS] - 1], edges_s[ends - 1]], axis=1)
    marks = np.concatenate([signature, np.floor(outer.ravel() / sample_s + 0.5).astype(np.int64)])
    waveform = Waveform(x.samples[:count], y.samples[:count], marks)
    return BlockWaveform(waveform, strokes, np.split(edges_s, ends[:-1]))


def _new_axis(room: int, angle_deg: float) -> _Axis:
    return _Axis(np.empty(room), np.array([0, angle_deg, 0, 0, 0, -1e3, -1e3, 0]), np.zeros(8))


@inner
def _ramp(mechanics: Mechanics, axis: _Axis, duration_s: float, to_speed: float) -> None:
    """Append a stretch of constant acceleration, and note if it reverses too soon."""
    if duration_s <= 1e-12:
        return
    state, first = axis.state, int(axis.state[_SAMPLE])
    began_s, angle, speed = state[_TIME], state[_ANGLE], state[_SPEED]
    acceleration = (to_speed - speed) / duration_s
    end = max(math.ceil((began_s + duration_s) / mechanics.sample_s), first)
    for sample in range(first, min(end, len(axis.samples))):
        since_s = sample * mechanics.sample_s - began_s
        axis.samples[sample] = angle + since_s * (speed + 0.5 * acceleration * since_s)
    if abs(to_speed) > 1e-6:
        if to_speed * state[_HEADING] < 0:
            turn_s = began_s + (-speed / acceleration if speed * to_speed < 0 else 0.0)
            too_soon_s = state[_EARLIER_TURN] + mechanics.three_turns_s - turn_s
            state[_TOO_SOON] = max(state[_TOO_SOON], too_soon_s)
            state[_EARLIER_TURN], state[_LAST_TURN] = state[_LAST_TURN], turn_s
        state[_HEADING] = to_speed
    state[_TIME], state[_SAMPLE], state[_SPEED] = began_s + duration_s, end, to_speed
    state[_ANGLE] = angle + duration_s * (speed + to_speed) / 2


@inner
def _covered(
    acceleration: float, before: float, cruise: float, after: float, time_s: float
) -> float:
    up, down = cruise - before, cruise - after
    return cruise * time_s - (up * abs(up) + down * abs(down)) / (2 * acceleration)


@inner
def _cruise(mechanics: Mechanics, axis: _Axis, angle: float, after: float, time_s: float) -> float:
    """The speed between two ramps that arrives in just this time; NaN if none does."""
    rate, before, distance = mechanics.acceleration, axis.state[_SPEED], angle - axis.state[_ANGLE]
    low = max((before + after - rate * time_s) / 2, -mechanics.speed)
    high = min((before + after + rate * time_s) / 2, mechanics.speed)
    least, most = (
        _covered(rate, before, low, after, time_s),
        _covered(rate, before, high, after, time_s),
    )
    if rate * time_s < abs(after - before) or not least <= distance <= most:
        return math.nan
    if before == after == 0 and abs(distance) < 1e-9:
        return 0.0
    for _ in range(45):
        middle = (low + high) / 2
        short = _covered(rate, before, middle, after, time_s) < distance
        low, high = (middle, high) if short else (low, middle)
    return (low + high) / 2


@inner
def _move(mechanics: Mechanics, axis: _Axis, cruise: float, after: float, time_s: float) -> None:
    up_s = abs(cruise - axis.state[_SPEED]) / mechanics.acceleration
    down_s = abs(after - cruise) / mechanics.acceleration
    _ramp(mechanics, axis, up_s, cruise)
    _ramp(mechanics, axis, time_s - up_s - down_s, cruise)
    _ramp(mechanics, axis, down_s, after)


@inner
def _approach(
    mechanics: Mechanics, x: _Axis, y: _Axis, target: tuple[float, float, float], earliest_s: float
) -> None:
    """Bring both mirrors to (x, y, speed of x). If that turns too often, stop and wait first."""
    (x_deg, y_deg, speed), wait_s = target, 0.0
    for axis in (x, y):
        for i in range(len(axis.state)):
            axis.saved[i] = axis.state[i]
    while True:
        if wait_s > 0:
            _ramp(mechanics, x, abs(x.state[_SPEED]) / mechanics.acceleration, 0.0)
            _ramp(mechanics, x, wait_s, 0.0)
            _ramp(mechanics, y, x.state[_TIME] - y.state[_TIME], 0.0)
        time_s = max(
            quickest_s(mechanics, x_deg - x.state[_ANGLE], x.state[_SPEED], speed),
            quickest_s(mechanics, y_deg - y.state[_ANGLE], 0.0, 0.0),
        )
        time_s = max(time_s, earliest_s - x.state[_TIME])
        x_cruise = y_cruise = math.nan
        while math.isnan(x_cruise + y_cruise):
            time_s = 1.002 * time_s + mechanics.sample_s / 2
            x_cruise = _cruise(mechanics, x, x_deg, speed, time_s)
            y_cruise = _cruise(mechanics, y, y_deg, 0.0, time_s)
        _move(mechanics, x, x_cruise, speed, time_s)
        _move(mechanics, y, y_cruise, 0.0, time_s)
        too_soon_s = max(x.state[_TOO_SOON], y.state[_TOO_SOON])
        if too_soon_s <= 0:
            return
        wait_s = wait_s + too_soon_s + mechanics.sample_s if wait_s else 1e-9
        for axis in (x, y):
            for i in range(len(axis.state)):
                axis.state[i] = axis.saved[i]


@inner
def _speeds_at_edges(mechanics: Mechanics, dwell_s: Floats, speeds: Floats) -> None:
    """No faster than either pixel asks for, and each within gentle reach of the next."""
    pixels, gain = len(dwell_s), 2 * mechanics.gentle * mechanics.column_deg
    for j in range(pixels + 1):
        slowest_s = max(dwell_s[max(j - 1, 0)], dwell_s[min(j, pixels - 1)])
        speeds[j] = mechanics.column_deg / max(slowest_s, mechanics.shortest_dwell_s)
        if j:
            speeds[j] = min(speeds[j], math.sqrt(speeds[j - 1] ** 2 + gain))
    for j in range(pixels - 1, -1, -1):
        speeds[j] = min(speeds[j], math.sqrt(speeds[j + 1] ** 2 + gain))


@inner
def _cross_pixel(mechanics: Mechanics, x: _Axis, dwell_s: float, after: float) -> None:
    gentle, width, sign = (
        mechanics.gentle,
        mechanics.column_deg,
        math.copysign(1.0, x.state[_SPEED]),
    )
    before, wanted = abs(x.state[_SPEED]), width / max(dwell_s, mechanics.shortest_dwell_s)
    peak = min(wanted, math.sqrt(gentle * width + (before**2 + after**2) / 2))
    peak = max(peak, before, after)
    ramps = (2 * peak**2 - before**2 - after**2) / (2 * gentle)
    _ramp(mechanics, x, (peak - before) / gentle, sign * peak)
    _ramp(mechanics, x, (width - ramps) / peak, sign * peak)
    _ramp(mechanics, x, (peak - after) / gentle, sign * after)


@kernel
def _trace(
    mechanics: Mechanics,
    x: _Axis,
    y: _Axis,
    table: Ints,
    dwell_s: Floats,
    lead_s: float,
    edges_s: Floats,
) -> None:
    first, run_in_s = 0, mechanics.run_in_s
    for i in range(len(table)):
        direction, pixels = table[i, _DIRECTION], table[i, _PIXELS]
        dwells, edges = dwell_s[first : first + pixels], edges_s[first + i : first + i + pixels + 1]
        _speeds_at_edges(mechanics, dwells, edges)  # Each is replaced by its time, once passed.
        speed = direction * edges[0]
        x_deg = mechanics.left_deg + (table[i, _COLUMN] - direction / 2) * mechanics.column_deg
        x_deg += table[i, _ROW] * mechanics.row_shift_deg
        y_deg = mechanics.top_deg + table[i, _ROW] * mechanics.row_deg
        target = x_deg - speed * run_in_s, y_deg, speed
        _approach(mechanics, x, y, target, lead_s - run_in_s)
        _ramp(mechanics, x, run_in_s, speed)
        for j in range(pixels):
            edges[j] = x.state[_TIME]
            if direction:
                _cross_pixel(mechanics, x, dwells[j], edges[j + 1])
            else:
                _ramp(mechanics, x, max(dwells[j], 3 * mechanics.sample_s), 0.0)
        edges[pixels], first = x.state[_TIME], first + pixels
        # A servo is no pure delay: it begins to follow the next turn while it still trails.
        _ramp(mechanics, x, min(run_in_s - mechanics.lag_s, 2 * mechanics.lag_s), x.state[_SPEED])
        _ramp(mechanics, y, x.state[_TIME] - y.state[_TIME], 0.0)
    # The gate may move once this has ended, so it lasts until the mirrors have caught up.
    lit_until_s = x.state[_TIME] + mechanics.lag_s
    _ramp(mechanics, x, abs(x.state[_SPEED]) / mechanics.acceleration, 0.0)
    _ramp(mechanics, x, max(lit_until_s - x.state[_TIME], 0.0) + 3 * mechanics.sample_s, 0.0)
    _ramp(mechanics, y, x.state[_TIME] - y.state[_TIME], 0.0)
    x.state[_SAMPLE] = min(x.state[_SAMPLE], y.state[_SAMPLE])
