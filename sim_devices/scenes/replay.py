"""Recorded data as a scene: a transient for each pixel, on which any policy can be tried."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from lidarctl.inference.counting.counts import ARMED, DETECTIONS, coates
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config import Config
from lidarctl.model.errors import InputError
from lidarctl.model.timing import Timing
from lidarctl.storage.files import MAX_ARRAY_BYTES
from lidarctl.storage.runs.stored import StoredRun
from sim_devices.scenes.scene import DEFAULT_SIGNAL_PER_PULSE, Scene

_SIGNIFICANT = 4.0
"""Standard deviations by which the counts must depart from the run's own fit to be believed."""
_SUM_SLACK = 1e-3  # Probabilities that were rounded may sum to a little over 1.
_LEAST_ARMED = 1e-6  # A stack tells nothing of a bin that is armed in a smaller share of cycles.
_NOMINAL_CYCLES = 500  # `coates` assumes half a miss in these, which caps a chance at 0.999.
_PEAK_BINS = 5  # A stack's peak is found at this width, and its signal summed this far either way.


def replay_run(path: Path, config: Config) -> Scene:
    """Each pixel's fitted surface and ambient, plus whatever else its counts clearly show."""
    run, timing = StoredRun.open(path), config.timing()
    run.require_pixels()
    excess = _empty_cube(path, run.table.shape, timing)
    ambient_per_ns = np.where(run.scanned, run.ambient_per_ns, np.nanmedian(run.ambient_per_ns))
    found = run.scanned & (run.confidence > 0.5)
    depth_m, signal = np.where(found, run.depth_m, np.nan), np.where(found, run.signal_per_pulse, 0)
    onto_axis = _resampler(run.timing, timing)
    for row in range(len(excess)):
        ambient = ambient_per_ns[row, :, None] * run.timing.bin_width_s * 1e9
        fitted = ambient + signal[row, :, None] * _returns(run, depth_m[row])
        excess[row] = (_corrected(run, row, fitted) - ambient) @ onto_axis
    source = run.header.source
    if source and source.origins["cycles"] == "unknown" and signal.any():
        # Its fluxes are only relative, so they are scaled as a bare depth map's would be.
        scale = DEFAULT_SIGNAL_PER_PULSE / np.median(signal[signal > 0])
        excess *= scale
        signal, ambient_per_ns = signal * scale, ambient_per_ns * scale
    return _scene(config, depth_m, signal, ambient_per_ns, excess)


def _empty_cube(path: Path, shape: tuple[int, ...], timing: Timing) -> Array:
    if 4 * math.prod(shape) * timing.bins > MAX_ARRAY_BYTES:
        raise InputError(
            f"The transients of {path} would take over {MAX_ARRAY_BYTES >> 30} GB. "
            "Widen tcspc.bin_ps."
        )
    return np.empty((*shape, timing.bins), np.float32)


def _returns(run: StoredRun, depth_m: Floats) -> Floats:
    """`[column, bin]`: the share of a surface's pulse in each of the run's bins."""
    timing, pulse = run.timing, run.header.pulse
    first, last = (time_s / timing.bin_width_s for time_s in pulse.span_s(1e-5))
    position = np.nan_to_num(timing.position(depth_m))[:, None]
    edges = np.floor(position) + np.arange(math.floor(first), math.ceil(last) + 2)
    shares = np.zeros((len(depth_m), timing.bins))
    np.add.at(
        shares,
        (np.arange(len(depth_m))[:, None], edges[:, :-1].astype(np.int64) % timing.bins),
        np.diff(pulse.share_before((edges - position) * timing.bin_width_s)),
    )
    return shares


def _corrected(run: StoredRun, row: int, fitted: Floats) -> Floats:
    """Coates' estimate, shrunk to the fit wherever the difference could be noise.

    Used as it is, its noise would be replayed as if it were surfaces, and a bin that was seldom
    or never armed would be dark or dazzling.
    """
    counts = run.counts(row)
    detections, armed = (counts[:, kind].astype(np.float64) for kind in (DETECTIONS, ARMED))
    chance = np.maximum(-np.expm1(-fitted), 1e-12)
    pulse_bins = 2 * round(run.header.pulse.fwhm_s / run.timing.bin_width_s / 2) + 1
    transient = fitted
    # Slow departures such as a tail first, then sharp ones such as a second surface.
    for width in (min(8 * pulse_bins + 1, run.timing.bins // 4), pulse_bins):
        seen, expected = (
            np.maximum(ndimage.uniform_filter1d(part, width, mode="wrap") * width, 0)
            for part in (detections, armed * chance)
        )
        # Anscombe's transform, after which a Poisson count has a standard deviation of 1.
        surprise = 2 * np.abs(np.sqrt(seen + 0.375) - np.sqrt(expected + 0.375))
        trust = np.clip(surprise - _SIGNIFICANT + 0.5, 0, 1)
        if width != pulse_bins:
            transient = transient * (1 + trust * ((seen + 0.5) / (expected + 0.5) - 1))
            chance = np.maximum(-np.expm1(-transient), 1e-12)
        else:
            trust *= armed / (armed + 10)  # Coates' estimate is wild in a bin seldom armed.
            transient = transient + trust * (np.nan_to_num(coates(detections, armed)) - transient)
    return transient


def _resampler(source: Timing, target: Timing) -> Any:
    """A sparse `[source bin, target bin]` of overlaps. Range is kept, wrapping at the period."""
    length, bins = source.bin_width_s / target.bin_width_s, np.arange(source.bins)
    start = target.position(source.bin_ranges_m())[:, None] - length / 2
    edges = np.floor(start) + np.arange(math.ceil(length) + 2)
    overlaps = np.diff(np.clip((edges - start) / length, 0, 1))
    places = np.broadcast_arrays(bins[:, None], edges[:, :-1].astype(np.int64) % target.bins)
    indices = places[0].ravel(), places[1].ravel()
    return sparse.csr_array((overlaps.ravel(), indices), shape=(source.bins, target.bins))


def replay_stack(path: Path, stack: Array, config: Config) -> Scene:
    """A scene from `[row, column, gate, bin]`: the chance a cycle of a first detection in each bin.

    The gates open at even steps round the period, and each lasts a period.
    """
    timing, (rows, columns, gates, bins) = config.timing(), stack.shape
    if stack.dtype.kind not in "fiu" or not stack.size or bins % gates:
        raise InputError(
            f"{path} holds {stack.dtype} of shape {stack.shape}. A stack of fixed gates is real "
            "numbers in [row, column, gate, bin], with a whole number of bins between gates."
        )
    if bins != timing.bins:
        raise InputError(
            f"{path} has {bins} bins a period and the rig has {timing.bins}. Set laser.rate_mhz "
            f"and tcspc.bin_ps as recorded, such as tcspc.bin_ps={timing.period_s * 1e12 / bins:g}."
        )
    excess, ambient = _empty_cube(path, (rows, columns), timing), np.empty((rows, columns))
    opens = np.arange(gates) * (bins // gates)
    for row in range(rows):
        first = stack[row].astype(np.float64)
        total = first.sum(axis=-1, keepdims=True)
        if not (first.min() >= 0 and total.max() <= 1 + _SUM_SLACK):
            raise InputError(
                f"Row {row} of {path} does not hold probabilities: each gate's must be 0 or more, "
                "and sum to at most 1. Divide its counts by its number of cycles."
            )
        before = np.cumsum(first, axis=-1) - first
        since_gate = before - before[:, np.arange(gates), opens, None]
        since_gate += total * (np.arange(bins) < opens[:, None])
        armed = np.maximum(1 - since_gate, 0).sum(axis=1)
        seen = armed > _LEAST_ARMED
        chance = first.sum(axis=1) / np.maximum(armed, _LEAST_ARMED)
        transient = coates(chance * _NOMINAL_CYCLES, np.full_like(chance, _NOMINAL_CYCLES))
        ambient[row] = _ambient(transient, seen)
        excess[row] = np.where(seen, transient - ambient[row, :, None], 0)
    peak = ndimage.uniform_filter1d(excess, _PEAK_BINS, mode="wrap").argmax(axis=-1)
    near = (peak[..., None] + np.arange(-_PEAK_BINS, _PEAK_BINS + 1)) % bins
    signal = np.take_along_axis(excess, near, axis=-1).sum(axis=-1).clip(0)
    ambient_per_ns = ambient / (timing.bin_width_s * 1e9)
    return _scene(config, timing.depth_m(peak + 0.5), signal, ambient_per_ns, excess)


def _ambient(transient: Floats, seen: Array) -> Floats:
    """Ambient light a bin: the median over 15 stretches, since most single bins may be empty."""
    stretches = np.arange(0, transient.shape[1], max(transient.shape[1] // 15, 1))
    light, known = (
        np.add.reduceat(part, stretches, axis=1) for part in (transient * seen, 1.0 * seen)
    )
    return np.asarray(np.nanmedian(light / np.where(known > 0, known, np.nan), axis=1))


def _scene(
    config: Config, depth_m: Floats, signal: Floats, ambient_per_ns: Floats, excess: Array
) -> Scene:
    """Configured fluxes replace the recorded ambient, and scale the returns to that median."""
    if config.scene.signal_per_pulse is not None and signal.any():
        scale = config.scene.signal_per_pulse / np.median(signal[signal > 0])
        excess *= scale
        signal = signal * scale
    if config.scene.ambient_per_ns is not None:
        ambient_per_ns = np.full(depth_m.shape, config.scene.ambient_per_ns)
    excess += ambient_per_ns[..., None] * (config.timing().bin_width_s * 1e9)
    transients = np.maximum(excess, 0, out=excess)
    return Scene.of(
        depth_m, signal_per_pulse=signal, ambient_per_ns=ambient_per_ns, transients=transients
    )
