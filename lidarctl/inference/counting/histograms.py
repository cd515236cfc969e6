"""Counting without time stamps, from a histogram and the number of pulses."""

import math

import numpy as np

from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.photons import Histogram
from lidarctl.model.timing import Timing

_FEWEST_FOR_A_LINE = 100  # Photons.
_FIT_ROUNDS = 4
_RETURN_BINS, _RETURN_SIGMAS, _RETURN_MARGIN_BINS = 5, 4, 11
"""An excess of so many σ in so many bins is a return. The line leaves out the bins round it."""


def binned(histogram: Histogram, timing: Timing) -> Ints:
    """Codes shared between bins by their overlap, in whole photons."""
    codes = timing.period_s / histogram.resolution_s
    inside = math.ceil(codes - 1e-6)
    counts = np.zeros(-(-max(len(histogram.counts), 1) // inside) * inside, np.int64)
    counts[: len(histogram.counts)] = histogram.counts
    # Codes past the period belong to the next one's beginning.
    total = np.concatenate([[0], np.cumsum(counts.reshape(-1, inside).sum(axis=0))])
    edges = np.linspace(0, codes, timing.bins + 1)
    before = np.interp(edges, np.minimum(np.arange(inside + 1), codes), total)
    return np.asarray(np.diff(np.rint(before).astype(np.int64)))


def armed_by_balance(
    photons: Array,
    pulses: Array | float,
    dead_bins: float,
    gate_bin: int | None,
    edge_bins: int = 0,
) -> Floats:
    """Armed counts without time stamps: the pulses, less those that a counted photon left dead.

    `photons` is `[..., bin]`, and `pulses` has its other axes. `gate_bin` is where arming resumes,
    or None if it does at once. With no dead time and `gate_bin` 0, `pulses` are plain cycles.
    """
    bins, pulses = photons.shape[-1], np.asarray(pulses, np.float64)[..., None]
    if gate_bin is not None:
        start = gate_bin - edge_bins  # Photons just before the assumed edge belong to this gate.
        in_order = np.roll(photons, -start, axis=-1).astype(np.int64)
        delays = np.maximum(np.arange(bins) - edge_bins, 0)
        gates_missed = in_order @ (np.ceil((delays + 0.5 + dead_bins) / bins) - 1)
        armed = pulses - gates_missed[..., None] - (np.cumsum(in_order, axis=-1) - in_order)
        return np.asarray(np.roll(armed, start, axis=-1))
    # A photon, taken to be at its bin's centre, leaves the bins up to its dead time's end dead.
    periods, rest = divmod(dead_bins - 0.5, bins)
    whole, part = int(rest), rest % 1
    twice = np.tile(photons, 2).astype(np.int64)
    before = np.cumsum(twice, axis=-1) - twice
    recent = before[..., bins:] - before[..., bins - whole : 2 * bins - whole]
    recent = recent + part * twice[..., bins - whole - 1 : 2 * bins - whole - 1]
    return np.asarray(pulses - periods * before[..., bins : bins + 1] - recent)


def lost_pulses(photons: Ints, armed: Floats, usable: Array, sigma: float) -> float:
    """By how many the pulses were overstated, as a blind start of unknown length makes them.

    Late in a gate few passes are left, and such an error would make its front look like a return.
    Ambient photons are in proportion to the true armed counts, so the error is a line's intercept.
    `sigma` is the error that is expected, in pulses.
    """
    lost, clear = 0.0, usable
    for _ in range(_FIT_ROUNDS):
        if photons[clear].sum() < _FEWEST_FOR_A_LINE:
            return lost
        passes = np.maximum(armed - lost, 1.0)
        chance = photons[clear].sum() / passes[clear].sum()
        expected = chance * passes
        returns = np.convolve((photons - expected) * usable, np.ones(_RETURN_BINS), "same")
        returns = returns > _RETURN_SIGMAS * np.sqrt(_RETURN_BINS * expected + 1)
        clear = usable & (np.convolve(returns, np.ones(_RETURN_MARGIN_BINS), "same") == 0)
        if not clear.any():
            return lost
        # One step of Fisher scoring, with the chance left free and a Gaussian prior.
        weights = passes[clear]
        slope = -1 / weights
        slope -= slope @ weights / weights.sum()
        score = slope @ photons[clear] - lost / sigma**2
        lost += float(score / (slope**2 @ expected[clear] + 1 / sigma**2))
    return lost
