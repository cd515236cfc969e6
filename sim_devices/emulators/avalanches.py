"""From light to time stamps, one avalanche at a time. Times are in ps since pulse 0."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from lidarctl.inference.random_numbers import exponential, uniform
from lidarctl.model.arrays import Array, Counts, Floats
from lidarctl.model.jit import inline, inner, kernel
from sim_devices.emulators.mirrors import BeamPath
from sim_devices.emulators.returns import (
    AMBIENT,
    DELAY,
    SECOND_DELAY,
    SECOND_SIGNAL,
    SIGNAL,
    TAIL,
    TAIL_DECAY,
    ReturnShape,
    SceneView,
)

# Indices of the state that lasts between calls: four times, and the count of overflow records.
SPAD_READY, AFTERPULSE, TCSPC_READY, LAST_STAMP, OVERFLOWS = range(5)

_NEVER = 1e300
_ONE = np.uintp(1)  # Unsigned indices spare numba its test for wrapping.
_NUDGE_PS = 1e3  # The beam is placed this much later, to be clear of a border just crossed.
_OVERFLOW_PULSES, _SPECIAL, _CHANNEL_1 = 65_536, 0xF0000000, 1 << 28  # The T3 record format.
_NORMALS = np.array([statistics.NormalDist().inv_cdf((i + 0.5) / 1024) for i in range(1024)])

# The sensitivity that a gate loses as it opens: a table of three ripples that die away.
_RIPPLES, _RINGING_CELLS = 3, 256
_RINGING_PROGRESS = (np.arange(_RINGING_CELLS + 1) + 0.5) / _RINGING_CELLS
_RINGING_LOSS = (1 - _RINGING_PROGRESS) * np.cos(np.pi * _RIPPLES * _RINGING_PROGRESS) ** 2
# What it loses all along the gate, as a share of twice the ripple, over one period of that.
_RIPPLE_PS, _RIPPLE_CELLS = 2700.0, 64
_RIPPLE_LOSS = np.sin(np.pi * (np.arange(_RIPPLE_CELLS) + 0.5) / _RIPPLE_CELLS) ** 2


class Electronics(NamedTuple):
    """The settings of SPAD and TCSPC, which hold for a whole measurement."""

    period_ps: float
    hold_off_ps: float
    rearms_at_once: bool
    afterpulse_probability: float
    afterpulse_decay_ps: float
    ringing_ps: float
    ringing_depth: float
    gate_ripple: float
    jitter_ps: float
    dead_time_ps: float
    code_ps: float
    time_errors_ps: Floats
    """The TCSPC's, at equal steps from the period's start to its end."""
    codes: int
    histograms: bool
    marker_bits: int


class GateTrain(NamedTuple):
    opens_ps: float
    width_ps: float
    every_ps: float
    """0 when the detector runs freely."""


class Illumination(NamedTuple):
    scene: SceneView
    shape: ReturnShape
    reflection_shape: ReturnShape
    reflection_ps: float
    reflection_per_pulse: float
    time_zero_ps: float
    laser_gain: float
    ambient_gain: float
    dark_per_ps: float


def new_state() -> Floats:
    return np.array([-_NEVER, _NEVER, -_NEVER, 0.0, 0.0])


@inline
def _last_below(values: Floats, low: int, high: int, level: float) -> int:
    while low < high:
        middle = (low + high + 1) >> 1
        low, high = (middle, high) if values[middle] <= level else (low, middle - 1)
    return low


@inline
def _phase_of(shape: ReturnShape, share: float) -> float:
    """The fraction of the period by which this share of a return has come."""
    before, shortcuts = shape.before, shape.shortcuts
    shortcut = int(share * (len(shortcuts) - 1))
    step = _last_below(before, shortcuts[shortcut], shortcuts[shortcut + 1], share)
    part = (share - before[step]) / max(before[step + 1] - before[step], 1e-300)
    return float((step + min(max(part, 0.0), 1.0)) / (len(before) - 1))


@inline
def _pulses_before(shape: ReturnShape, periods: float) -> float:
    """How many pulses' light has come from a surface, so many periods after its peak."""
    before, pulse = shape.before, np.floor(periods)
    place = (periods - pulse) * (len(before) - 1)
    step = np.uintp(min(int(place), len(before) - 2))
    return float(pulse + before[step] + (place - step) * (before[step + _ONE] - before[step]))


@inline
def _first_return(
    shape: ReturnShape,
    photons: float,
    peak: float,
    span: tuple[float, float],
    wait: float,
    stream: Array,
) -> tuple[float, float]:
    """When a surface's first photon comes in a span of periods, or else that span's end.

    `wait` is an exponential draw: the expected photons that pass before one comes. Light has no
    memory, so what is left of it serves the next span, and is returned too.
    """
    begin = _pulses_before(shape, span[0] - peak)
    expected = photons * (_pulses_before(shape, span[1] - peak) - begin)
    if expected < wait:
        return span[1], wait - expected
    pulses = begin + wait / photons
    first = peak + np.floor(pulses) + _phase_of(shape, pulses - np.floor(pulses))
    return min(max(first, span[0]), span[1]), exponential(stream)


@inner
def _next_in_tail(
    shape: ReturnShape, photons: float, decay: float, after: float, stream: Array
) -> float:
    """Draw the next photon of an exponential tail, whose onset is drawn from the pulse."""
    onset, whole = _phase_of(shape, uniform(stream)), -math.expm1(-1 / decay)
    pulse = np.floor(after - onset)
    turns = -math.expm1((pulse + onset - after) / decay) / whole + exponential(stream) / photons
    share = turns - np.floor(turns)
    return float(onset + pulse + np.floor(turns) - decay * math.log1p(-share * whole))


@inline
def _angles_deg(path: BeamPath, place: float) -> tuple[float, float]:
    """x and −y at a fractional sample."""
    angles, last = path.angles_deg, path.angles_deg.shape[1] - 1
    place = min(max(place, 0.0), last)
    here, part = int(place), place - int(place)
    there = min(here + 1, last)
    x_deg = angles[0, here] + part * (angles[0, there] - angles[0, here])
    return x_deg, -angles[1, here] - part * (angles[1, there] - angles[1, here])


@inline
def _share_inside(borders: Floats, cell: int, begin: float, end: float) -> float:
    """The share of a straight move that lies in the cell where it begins."""
    inside = min(max(end, borders[cell]), borders[cell + 1])
    return 1.0 if inside == end or end == begin else float((inside - begin) / (end - begin))


@inner
def _cell_under_beam(
    view: SceneView, path: BeamPath, from_ps: float, end_ps: float
) -> tuple[int, int, float, float]:
    """The beam's row and column, a factor on that cell's delay, and when the beam leaves it."""
    across, down = view.x_borders_deg, view.down_borders_deg
    start_ps, step_ps = path.start_s * 1e12, path.step_s * 1e12
    place = max((from_ps + _NUDGE_PS - start_ps) / step_ps, 0.0)
    x, y = _angles_deg(path, place)
    row, column = _last_below(down, 0, len(down) - 2, y), _last_below(across, 0, len(across) - 2, x)
    stretch, normal = 1.0, view.normal
    if normal[0] or normal[1] or normal[2]:
        a, b = math.radians(x), -math.radians(y)
        forward = normal[1] * math.sin(b) + normal[2] * math.cos(b)
        stretch = 1 / max(normal[0] * math.sin(a) + math.cos(a) * forward, 1e-3)
    while place < min(path.angles_deg.shape[1] - 1, (end_ps - start_ps) / step_ps):
        ahead = np.floor(place) + 1
        next_x, next_y = _angles_deg(path, ahead)
        share = min(_share_inside(across, column, x, next_x), _share_inside(down, row, y, next_y))
        if share < 1:
            leaves_ps = start_ps + (place + share * (ahead - place)) * step_ps
            return row, column, stretch, min(max(leaves_ps, from_ps + _NUDGE_PS), end_ps)
        place, x, y = ahead, next_x, next_y
    return row, column, stretch, end_ps


@inline
def _armed_from(gate: GateTrain, at_once: bool, ready_ps: float) -> float:
    if gate.every_ps == 0 or at_once:
        return ready_ps
    return float(
        gate.opens_ps + gate.every_ps * np.ceil((ready_ps - gate.opens_ps) / gate.every_ps)
    )


@inline
def _gate_loss(electronics: Electronics, since_opening_ps: float) -> float:
    """The share of photons that an open gate misses. The light is raised by the ripple's mean."""
    ripple, cell = electronics.gate_ripple, int(since_opening_ps * (_RIPPLE_CELLS / _RIPPLE_PS))
    loss = 2 * ripple / (1 + ripple) * _RIPPLE_LOSS[cell & _RIPPLE_CELLS - 1]
    if 0 <= since_opening_ps < electronics.ringing_ps:
        cell = int(since_opening_ps * (_RINGING_CELLS / electronics.ringing_ps))
        loss += (1 - loss) * electronics.ringing_depth * _RINGING_LOSS[cell]
    return float(loss)


@inline
def _as_measured_ps(electronics: Electronics, time_ps: float) -> float:
    """Of a time within the period."""
    errors_ps = electronics.time_errors_ps
    place = time_ps / electronics.period_ps * (len(errors_ps) - 1)
    step = min(int(place), len(errors_ps) - 2)
    error_ps = errors_ps[step] + (place - step) * (errors_ps[step + 1] - errors_ps[step])
    return float(time_ps + error_ps)


@inner
def _write_overflows(pulse: int, state: Floats, out: Counts, count: int) -> int:
    """Write the overflow records that are due before this pulse."""
    while state[OVERFLOWS] < pulse >> 16:
        if count == len(out):
            return -1
        out[count], count = _SPECIAL, count + 1
        state[OVERFLOWS] += 1
    return count


@inline
def _record(pulse: int, word: int, state: Floats, out: Counts, count: int) -> int:
    if state[OVERFLOWS] < pulse >> 16:
        count = _write_overflows(pulse, state, out, count)
    if count < 0 or count == len(out):
        return -1
    out[count] = word | pulse & 0xFFFF
    return count + 1


@inline
def _stamp(
    electronics: Electronics, time_ps: float, chance: float, state: Floats, out: Counts, count: int
) -> int:
    """Record an avalanche unless the TCSPC is dead. The low bits of `chance` pick the jitter."""
    if time_ps < state[TCSPC_READY]:
        return count
    state[TCSPC_READY], period_ps = time_ps + electronics.dead_time_ps, electronics.period_ps
    jittered_ps = time_ps + electronics.jitter_ps * _NORMALS[int(chance * 2.0**40) & 1023]
    if jittered_ps < 0:
        return count
    state[LAST_STAMP] = stamp_ps = max(jittered_ps, state[LAST_STAMP])
    pulse = max(int(stamp_ps / period_ps), int(state[OVERFLOWS]) * _OVERFLOW_PULSES)
    measured_ps = _as_measured_ps(electronics, max(stamp_ps - pulse * period_ps, 0.0))
    code = int(measured_ps / electronics.code_ps)
    if code >= electronics.codes:
        return count
    if electronics.histograms:
        out[code] += 1
        return count + 1
    return _record(pulse, _CHANNEL_1 | code << 16, state, out, count)


@inline
def _detect_in_cell(
    electronics: Electronics,
    gate: GateTrain,
    light: Illumination,
    under_beam: tuple[int, int, float, float],
    begin_ps: float,
    state: Floats,
    stream: Array,
    out: Counts,
    count: int,
) -> int:
    row, column, stretch, end_ps = under_beam
    cell, shape, gain = light.scene.cells[row, column], light.shape, light.laser_gain
    period_ps, at_once = electronics.period_ps, electronics.rearms_at_once
    steady_per_ps = cell[AMBIENT] * light.ambient_gain + light.dark_per_ps
    signal, second, tail = cell[SIGNAL] * gain, cell[SECOND_SIGNAL] * gain, cell[TAIL] * gain
    peak = (cell[DELAY] * stretch + light.time_zero_ps) / period_ps
    second_peak = (cell[SECOND_DELAY] + light.time_zero_ps) / period_ps
    reflection = light.reflection_per_pulse * gain
    reflection_peak = (light.reflection_ps + light.time_zero_ps) / period_ps
    ready_ps, afterpulse_ps = state[SPAD_READY], state[AFTERPULSE]
    armed_ps = max(_armed_from(gate, at_once, max(ready_ps, begin_ps - 1e9)), begin_ps)
    mean_wait_ps = 1 / max(steady_per_ps, 1e-100)
    wait, second_wait = exponential(stream), exponential(stream)
    reflection_wait = exponential(stream)
    while count >= 0 and armed_ps < end_ps:
        # Each kind of light in turn may bring the next photon forward.
        if afterpulse_ps < armed_ps:
            afterpulse_ps = _NEVER
        time_ps = min(armed_ps + exponential(stream) * mean_wait_ps, afterpulse_ps, end_ps)
        armed, first = armed_ps / period_ps, time_ps / period_ps
        latest = first
        if reflection > 0:
            first, reflection_wait = _first_return(
                light.reflection_shape,
                reflection,
                reflection_peak,
                (armed, first),
                reflection_wait,
                stream,
            )
        if signal > 0:
            first, wait = _first_return(shape, signal, peak, (armed, first), wait, stream)
        if second > 0:
            first, second_wait = _first_return(
                shape, second, second_peak, (armed, first), second_wait, stream
            )
        if tail > 0:
            decay = cell[TAIL_DECAY] / period_ps
            first = min(first, peak + _next_in_tail(shape, tail, decay, armed - peak, stream))
        if first < latest:
            time_ps = max(first * period_ps, armed_ps)
        if time_ps >= end_ps:
            break
        afterpulse_ps = _NEVER if afterpulse_ps == time_ps else afterpulse_ps

        if gate.every_ps:
            gates = np.floor((time_ps - gate.opens_ps) / gate.every_ps)
            since_ps = time_ps - gate.opens_ps - gates * gate.every_ps
            if since_ps >= gate.width_ps:
                armed_ps = max(gate.opens_ps + (gates + 1) * gate.every_ps, time_ps)
                continue
            loss = _gate_loss(electronics, since_ps)
            if loss > 0 and uniform(stream) < loss:
                armed_ps = time_ps
                continue

        ready_ps = time_ps + electronics.hold_off_ps
        armed_ps = _armed_from(gate, at_once, ready_ps)
        chance = uniform(stream)
        if chance < electronics.afterpulse_probability:
            afterpulse_ps = ready_ps + exponential(stream) * electronics.afterpulse_decay_ps
        count = _stamp(electronics, time_ps, chance, state, out, count)
    state[SPAD_READY], state[AFTERPULSE] = ready_ps, afterpulse_ps
    return count


@kernel
def detect(
    electronics: Electronics,
    gate: GateTrain,
    light: Illumination,
    path: BeamPath,
    marks_ps: Floats,
    span_ps: tuple[float, float],
    state: Floats,
    stream: Array,
    out: Counts,
) -> int:
    """Add a span of time to a histogram, or write its T3 records, with the markers within it.

    Returns the number of records or counts, or -1 if the records do not fit.
    """
    (time_ps, end_ps), period_ps, count = span_ps, electronics.period_ps, 0
    for mark in range(len(marks_ps) + 1):
        stop_ps = marks_ps[mark] if mark < len(marks_ps) else end_ps
        while time_ps < stop_ps and count >= 0:
            under_beam = _cell_under_beam(light.scene, path, time_ps, stop_ps)
            count = _detect_in_cell(
                electronics, gate, light, under_beam, time_ps, state, stream, out, count
            )
            time_ps = under_beam[3]
        if mark < len(marks_ps) and count >= 0:
            state[LAST_STAMP] = max(state[LAST_STAMP], stop_ps)
            word = _SPECIAL | electronics.marker_bits << 16
            count = _record(int(state[LAST_STAMP] / period_ps), word, state, out, count)
    if electronics.histograms or count < 0:
        return count
    return _write_overflows(int(end_ps / period_ps), state, out, count)
