"""The laser light that comes back from one direction, folded into one period."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.model.arrays import Floats, Ints
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import METRES_PER_SECOND

_STEPS_PER_WIDTH, _FEWEST_STEPS, _MOST_STEPS = 32, 1024, 2**18
_SHORTCUTS = 2048


class Surfaces(NamedTuple):
    """As in a `Scene`, but a missing surface has no signal, and depth 0."""

    depth_m: float = 0.0
    signal_per_pulse: float = 0.0
    second_depth_m: float = 0.0
    second_signal_per_pulse: float = 0.0
    tail_per_pulse: float = 0.0
    tail_decay_ns: float = 1.0


class Returns(NamedTuple):
    before: Floats
    """Mean photons from the period's start to each of its equal steps, and to its end."""
    shortcuts: Ints
    """The step in which `before` passes each equal share of its total."""


def fold(surfaces: Surfaces, pulse: Pulse, period_s: float, time_zero_s: float) -> Returns:
    steps = round(min(max(period_s / pulse.fwhm_s * _STEPS_PER_WIDTH, _FEWEST_STEPS), _MOST_STEPS))
    step_s = period_s / steps

    def shares(depth_m: float) -> Floats:
        peak_s = (depth_m / METRES_PER_SECOND + time_zero_s) % period_s
        first = math.floor((peak_s + pulse.start_s) / step_s)
        edges = first + np.arange(math.ceil(len(pulse.shares) * pulse.step_s / step_s) + 2)
        arriving = np.diff(pulse.share_before(edges * step_s - peak_s))
        return np.asarray(np.bincount(edges[:-1] % steps, arriving, steps), np.float64)

    first_return = shares(surfaces.depth_m)
    photons = surfaces.signal_per_pulse * first_return
    if surfaces.second_signal_per_pulse:
        photons += surfaces.second_signal_per_pulse * shares(surfaces.second_depth_m)
    if surfaces.tail_per_pulse:
        decay = np.exp(-np.arange(steps) * step_s / max(surfaces.tail_decay_ns / 1e9, 1e-15))
        tail = np.fft.irfft(np.fft.rfft(first_return) * np.fft.rfft(decay / decay.sum()), steps)
        photons += surfaces.tail_per_pulse * tail
    before = np.concatenate([[0.0], np.cumsum(np.maximum(photons, 0.0))])
    levels = before[-1] * np.arange(_SHORTCUTS + 1) / _SHORTCUTS
    shortcuts = np.minimum(np.searchsorted(before, levels, side="right") - 1, steps - 1)
    return Returns(before, shortcuts.astype(np.int64))
