"""From light to time stamps, one avalanche at a time. Times are in ps since pulse 0."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from lidarctl.inference.draws import uniform
from lidarctl.model.arrays import Array, Counts, Floats
from lidarctl.model.jit import inline, kernel
from sim_devices.emulators.returns import Returns

SPAD_READY, AFTERPULSE, TCSPC_READY, LAST_STAMP, WRAPS = range(5)

_NEVER = 1e300
_RIPPLES = 3
_WRAP_PULSES, _OVERFLOW_WORD, _CHANNEL_1 = 65_536, 0xF0000000, 1 << 28
_NORMALS = np.array([statistics.NormalDist().inv_cdf((i + 0.5) / 1024) for i in range(1024)])

_RINGING_CELLS = 256
_RINGING_PROGRESS = (np.arange(_RINGING_CELLS + 1) + 0.5) / _RINGING_CELLS
_RINGING_LOSS = (1 - _RINGING_PROGRESS) * np.cos(np.pi * _RIPPLES * _RINGING_PROGRESS) ** 2


class Electronics(NamedTuple):
    """What holds for a whole measurement."""

    period_ps: float
    hold_off_ps: float
    rearms_at_once: bool
    afterpulse_probability: float
    afterpulse_decay_ps: float
    ringing_ps: float
    ringing_depth: float
    jitter_ps: float
    dead_time_ps: float
    multistop: bool
    offset_ps: float
    code_ps: float
    codes: int
    histograms: bool


class Gate(NamedTuple):
    opens_ps: float
    width_ps: float
    every_ps: float
    """0 when the detector runs freely."""


def new_state() -> Floats:
    return np.array([-_NEVER, _NEVER, -_NEVER, 0.0, 0.0])


@inline
def _next_return(returns: Returns, period_ps: float, after_ps: float, stream: Array) -> float:
    before, shortcuts = returns.before, returns.shortcuts
    steps, total = len(before) - 1, before[len(before) - 1]
    if total <= 0:
        return _NEVER
    pulse = np.floor(after_ps / period_ps)
    place = (after_ps / period_ps - pulse) * steps
    step = min(int(place), steps - 1)
    level = before[step] + (place - step) * (before[step + 1] - before[step])
    turns = (level - math.log(uniform(stream))) / total
    share = turns - np.floor(turns)
    level, shortcut = share * total, int(share * (len(shortcuts) - 1))
    step, last = shortcuts[shortcut], shortcuts[shortcut + 1]
    while step < last:
        middle = (step + last + 1) >> 1
        step, last = (middle, last) if before[middle] <= level else (step, middle - 1)
    part = (level - before[step]) / max(before[step + 1] - before[step], 1e-300)
    arrival_ps = (pulse + np.floor(turns) + (step + min(max(part, 0.0), 1.0)) / steps) * period_ps
    return float(max(arrival_ps, after_ps))


@inline
def _armed_from(gate: Gate, at_once: bool, ready_ps: float) -> float:
    if gate.every_ps == 0 or at_once:
        return ready_ps
    return float(
        gate.opens_ps + gate.every_ps * np.ceil((ready_ps - gate.opens_ps) / gate.every_ps)
    )


@inline
def _ringing_loss(electronics: Electronics, since_opening_ps: float) -> float:
    cell = np.uint64(since_opening_ps * (_RINGING_CELLS / electronics.ringing_ps))
    return float(electronics.ringing_depth * _RINGING_LOSS[cell])


@kernel
def detect(
    electronics: Electronics,
    gate: Gate,
    returns: Returns,
    steady_per_ps: float,
    begin_ps: float,
    end_ps: float,
    state: Floats,
    stream: Array,
    out: Counts,
) -> int:
    """Add a stretch of steady conditions to a histogram, or write its T3 records.

    Returns the number of records or counts, or -1 if the records do not fit.
    """
    period_ps, at_once = electronics.period_ps, electronics.rearms_at_once
    ready_ps, afterpulse_ps = state[SPAD_READY], state[AFTERPULSE]
    tcspc_ready_ps, stamp_ps, wraps = state[TCSPC_READY], state[LAST_STAMP], int(state[WRAPS])
    mean_wait_ps = 1 / steady_per_ps if steady_per_ps > 0 else 0.0
    armed_ps = max(_armed_from(gate, at_once, max(ready_ps, begin_ps - 1e9)), begin_ps)
    # Light has no memory: an arrival that is passed over is drawn again from where the SPAD arms.
    steady_ps, return_ps, count = -_NEVER if mean_wait_ps else _NEVER, -_NEVER, 0
    while True:
        if steady_ps < armed_ps:
            steady_ps = armed_ps - math.log(uniform(stream)) * mean_wait_ps
        if return_ps < armed_ps:
            return_ps = _next_return(returns, period_ps, armed_ps, stream)
        if afterpulse_ps < armed_ps:
            afterpulse_ps = _NEVER
        time_ps = min(steady_ps, return_ps, afterpulse_ps)
        if time_ps >= end_ps:
            break
        steady_ps = -_NEVER if steady_ps == time_ps else steady_ps
        return_ps = -_NEVER if return_ps == time_ps else return_ps
        afterpulse_ps = _NEVER if afterpulse_ps == time_ps else afterpulse_ps

        if gate.every_ps:
            gates = np.floor((time_ps - gate.opens_ps) / gate.every_ps)
            since_ps = time_ps - gate.opens_ps - gates * gate.every_ps
            if since_ps >= gate.width_ps:
                armed_ps = max(gate.opens_ps + (gates + 1) * gate.every_ps, time_ps)
                continue
            ringing = 0 <= since_ps < electronics.ringing_ps
            if ringing and uniform(stream) < _ringing_loss(electronics, since_ps):
                armed_ps = time_ps
                continue

        ready_ps = time_ps + electronics.hold_off_ps
        armed_ps = _armed_from(gate, at_once, ready_ps)
        chance = uniform(stream)  # Its low bits also pick the jitter.
        if chance < electronics.afterpulse_probability:
            afterpulse_ps = ready_ps - math.log(uniform(stream)) * electronics.afterpulse_decay_ps

        if time_ps < tcspc_ready_ps:
            continue
        tcspc_ready_ps = time_ps + electronics.dead_time_ps
        jittered_ps = time_ps + electronics.jitter_ps * _NORMALS[int(chance * 2.0**40) & 1023]
        if jittered_ps < 0:
            continue
        stamp_ps = max(jittered_ps, stamp_ps)
        pulse = max(int(stamp_ps / period_ps), wraps * _WRAP_PULSES)
        if not electronics.multistop:
            tcspc_ready_ps = max(tcspc_ready_ps, (pulse + 1) * period_ps)
        phase_ps = max(stamp_ps - pulse * period_ps, 0.0) - electronics.offset_ps
        code = int(phase_ps / electronics.code_ps)
        if phase_ps < 0 or code >= electronics.codes:
            continue
        if electronics.histograms:
            out[code] += 1
        else:
            if count + (pulse >> 16) - wraps >= len(out):
                return -1
            while wraps < (pulse >> 16):
                out[count], count, wraps = _OVERFLOW_WORD, count + 1, wraps + 1
            out[count] = _CHANNEL_1 | code << 16 | pulse & 0xFFFF
        count += 1

    while not electronics.histograms and (wraps + 1) * _WRAP_PULSES * period_ps <= end_ps:
        if count == len(out):
            return -1
        out[count], count, wraps = _OVERFLOW_WORD, count + 1, wraps + 1
    state[SPAD_READY], state[AFTERPULSE] = ready_ps, afterpulse_ps
    state[TCSPC_READY], state[LAST_STAMP], state[WRAPS] = tcspc_ready_ps, stamp_ps, wraps
    return count
