"""First-photon physics, one bin at a time."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.random_numbers import exponential
from lidarctl.model.arrays import Array, Floats, Floats32, Ints
from lidarctl.model.geometry import Grid
from lidarctl.model.jit import inline, inner
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import Timing
from sim_devices.scenes.scene import Scene

_STEPS_PER_BIN = 64
POSITION, SIGNAL, AMBIENT, SECOND_POSITION, SECOND_SIGNAL, TAIL, TAIL_BINS = range(7)


class BinnedScene(NamedTuple):
    """A scene at the scan's pixels, in bins."""

    surfaces: Floats
    """`[row, column, POSITION ... TAIL_BINS]`."""
    transients: Floats32
    """Replay: `[scene row, scene column, bin]`; else empty."""
    scene_rows: Ints
    scene_columns: Ints
    pulse_reach: int
    pulse_before: Floats
    """The pulse's cumulative distribution, from `-pulse_reach` bins in fine steps."""


class Transient(NamedTuple):
    """What falls on the detector at one pixel."""

    rates: Floats
    """Mean photons a pulse in each bin."""
    before: Floats
    """Their running sum from 0, scaled to end at the number of bins; then that scale."""
    shortcuts: Ints
    """The bin in which `before` reaches each whole number."""


def bin_scene(scene: Scene, grid: Grid, timing: Timing, pulse: Pulse) -> BinnedScene:
    bin_ns = timing.bin_width_s * 1e9
    layers = [
        timing.position(grid.resample(scene.depth_m)),
        grid.resample(scene.signal_per_pulse),
        grid.resample(scene.ambient_per_ns) * bin_ns,
        timing.position(grid.resample(scene.second_depth_m)),
        grid.resample(scene.second_signal_per_pulse),
        grid.resample(scene.tail_per_pulse),
        grid.resample(scene.tail_decay_ns) / bin_ns,
    ]
    reach = math.ceil(max(map(abs, pulse.span_s(1e-7))) / timing.bin_width_s) + 2
    steps = np.arange(-reach * _STEPS_PER_BIN, reach * _STEPS_PER_BIN + 2, dtype=np.float64)
    return BinnedScene(
        np.stack(layers, axis=-1),
        np.empty((0, 0, 0), np.float32)
        if scene.transients is None
        else np.require(scene.transients, np.float32, ["C", "W"]),
        *grid.nearest(scene.depth_m.shape),
        reach,
        pulse.share_before(steps * (timing.bin_width_s / _STEPS_PER_BIN)),
    )


def new_transient(bins: int) -> Transient:
    return Transient(np.zeros(bins), np.zeros(bins + 2), np.zeros(bins + 1, np.int64))


@inline
def _add_return(
    binned: BinnedScene, rates: Floats, position: float, photons: float, decay: float
) -> None:
    """Add a pulse, of which the share `decay` spills from each bin into the next."""
    if not (photons > 0 and math.isfinite(position)):
        return
    bins, first = len(rates), math.floor(position) - binned.pulse_reach + 1
    offset = (first - position + binned.pulse_reach) * _STEPS_PER_BIN
    step, part = int(offset), offset - int(offset)
    t, arrived, lingering = first % bins, 0.0, 0.0
    while arrived < 1 or lingering > 1e-6:
        step += _STEPS_PER_BIN
        now = 1.0
        if step + 1 < len(binned.pulse_before):
            now = (1 - part) * binned.pulse_before[step] + part * binned.pulse_before[step + 1]
        lingering += now - arrived
        rates[t] += photons * lingering * (1 - decay)
        t, arrived, lingering = t + 1 if t + 1 < bins else 0, now, lingering * decay


@inner
def look_at(binned: BinnedScene, transient: Transient, row: int, column: int) -> None:
    """Fill the transient of a pixel."""
    rates, bins, surface = transient.rates, len(transient.rates), binned.surfaces[row, column]
    if binned.transients.size:
        for t in range(bins):
            rates[t] = binned.transients[binned.scene_rows[row], binned.scene_columns[column], t]
    else:
        for t in range(bins):
            rates[t] = surface[AMBIENT]
        _add_return(binned, rates, surface[POSITION], surface[SIGNAL], 0.0)
        _add_return(binned, rates, surface[SECOND_POSITION], surface[SECOND_SIGNAL], 0.0)
        decay = math.exp(-1 / min(max(surface[TAIL_BINS], 1e-3), 10.0 * bins))
        _add_return(binned, rates, surface[POSITION], surface[TAIL], decay)
    total = 1e-200
    for t in range(bins):
        total += rates[t]
    running, scale = 0.0, bins / total
    for t in range(bins):
        running += rates[t]
        transient.before[t + 1] = running * scale
    transient.before[bins], transient.before[bins + 1], t = bins, scale, 0
    for step in range(bins + 1):
        while transient.before[np.uintp(t + 1)] < step:
            t += 1
        transient.shortcuts[step] = t


@inline
def first_photon(transient: Transient, gate: int, rng: Array) -> int:
    """The unwrapped bin of the first photon from a gate on; a period later if there is none."""
    bins, before = len(transient.rates), transient.before
    wait = exponential(rng) * before[np.uintp(bins + 1)]
    if wait >= bins:
        return gate + bins
    target, skipped = before[np.uintp(gate)] + wait, 0
    if target >= bins:
        target, skipped = target - bins, bins
    t = transient.shortcuts[np.uintp(int(target))]
    t += before[np.uintp(t + 1)] <= target
    while t < bins - 1 and before[np.uintp(t + 1)] <= target:
        t += 1
    return int(min(t, bins - 1) + skipped)
