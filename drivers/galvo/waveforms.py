"""The check that every waveform passes before it is written, and a move between two points."""

import math

import numpy as np

from drivers.galvo.mirrors import Angles
from lidarctl.model.arrays import Floats
from lidarctl.model.errors import InputError
from lidarctl.model.sweeps import SweepLimits, Waveform

# Allowances for rounding errors: a factor on each limit, a step that is none, and a distance.
_ROUNDING, _STILL_DEG, _SAME_PLACE_DEG = 1 + 1e-6, 1e-9, 1e-6


def check(waveform: Waveform, limits: SweepLimits, from_deg: Angles) -> None:
    """Raise `InputError` unless mirrors that rest at `from_deg` can follow this waveform."""
    samples, marks = len(waveform.x_deg), waveform.marks
    if len(waveform.y_deg) != samples or not 2 <= samples <= limits.most_samples:
        raise _refusal(f"x and y need the same number of samples, from 2 to {limits.most_samples}")
    if len(marks) and (marks[0] < 1 or marks[-1] > samples - 2 or (np.diff(marks) < 2).any()):
        raise _refusal("its marks must be two samples apart or more, and at neither end")
    _check_axis("x", waveform.x_deg, limits, from_deg[0])
    _check_axis("y", waveform.y_deg, limits, from_deg[1])


def cosine_move(from_deg: Angles, to_deg: Angles, limits: SweepLimits) -> Waveform:
    """Half a cosine along the straight line, as quick as the limits allow."""
    half_deg = max(abs(end - begin) for begin, end in zip(from_deg, to_deg, strict=True)) / 2
    duration_s = math.pi * max(
        half_deg / limits.speed_deg_per_s, math.sqrt(half_deg / limits.acceleration_deg_per_s2)
    )
    share = (1 - np.cos(np.linspace(0, math.pi, int(duration_s / limits.sample_s) + 2))) / 2
    x_deg, y_deg = (np.interp(share, (0, 1), ends) for ends in zip(from_deg, to_deg, strict=True))
    return Waveform(x_deg, y_deg, np.empty(0, np.int64))


def _check_axis(axis: str, angles_deg: Floats, limits: SweepLimits, from_deg: float) -> None:
    """Each comparison is written so that NaN fails it."""
    if not abs(angles_deg[0] - from_deg) <= _SAME_PLACE_DEG:
        raise _refusal(f"{axis} starts at {angles_deg[0]:.6g}°, not at {from_deg:.6g}°")
    steps_deg = np.zeros(len(angles_deg) + 1)  # The zeros at its ends are the rest on either side.
    np.subtract(angles_deg[1:], angles_deg[:-1], out=steps_deg[1:-1])
    sizes_deg = np.abs(steps_deg)
    speed = sizes_deg.max() / limits.sample_s
    if not speed <= limits.speed_deg_per_s * _ROUNDING:
        raise _refusal(f"{axis} reaches {speed / 1e3:.4g}°/ms, over scanner.max_speed_deg_per_ms")
    acceleration = np.abs(np.diff(steps_deg)).max() / limits.sample_s**2
    if not acceleration <= limits.acceleration_deg_per_s2 * _ROUNDING:
        raise _refusal(
            f"{axis} reaches {acceleration / 1e6:.4g}°/ms², over "
            "scanner.max_acceleration_deg_per_ms2, or does not begin and end at rest"
        )
    moving = np.flatnonzero(sizes_deg > _STILL_DEG)
    forward = steps_deg[moving] > 0
    turns = moving[1:][forward[1:] != forward[:-1]]
    if len(turns) > 2:
        rate = 2 / ((turns[2:] - turns[:-2]).min() * limits.sample_s)
        if rate > limits.turns_per_s * _ROUNDING:
            raise _refusal(f"{axis} turns {rate:.4g} times a second, over scanner.max_turns_per_s")


def _refusal(reason: str) -> InputError:
    return InputError(f"A waveform was refused, and the mirrors have not moved: {reason}.")
