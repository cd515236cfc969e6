"""Statistics of photon counts that several steps need."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from lidarctl.inference.counting.counts import coates
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.devices import TimeTags

_LEAST_EXPECTED = 10  # Counts in a group, below which the chi-squared test does not hold.
_FALSE_ALARMS = 1e-4  # How often steady light may be taken for varying.
_PEAK_SIGMAS, _SKIRT_SIGMAS = 5.0, 1.5  # A return must reach the first, and ends at the second.


def anscombe(counts: Array) -> Floats:
    """Anscombe's transform, after which Poisson noise has a standard deviation of about 1."""
    return np.asarray(2 * np.sqrt(counts + 3 / 8))


def gaps_s(tags: TimeTags, period_s: float) -> Floats:
    """The time from each photon to the next."""
    codes: Array = np.diff(tags.code.astype(np.int32))
    return np.asarray(np.diff(tags.pulse) * period_s + codes * tags.resolution_s)


def poisson_interval(count: int) -> tuple[float, float]:
    """The exact 95 % interval of the Poisson mean behind a count."""
    low = special.gammaincinv(count, 0.025) if count else 0.0
    return float(low), float(special.gammaincinv(count + 1, 0.975))


class Scatter(NamedTuple):
    """How far groups of counts disagree about one rate, by a chi-squared test."""

    share: float
    """RMS variation beyond counting noise, over the mean; 0 unless it is significant."""
    widening: float
    """The factor by which that variation widens the mean's interval."""


def scatter(detections: Array, armed: Array) -> Scatter:
    chance = detections.sum() / max(armed.sum(), 1)
    expected = armed * chance
    usable = expected >= _LEAST_EXPECTED
    freedom = int(usable.sum()) - 1
    if freedom < 1:
        return Scatter(0.0, 1.0)
    chi2 = float(((detections - expected)[usable] ** 2 / expected[usable]).sum() / (1 - chance))
    if special.chdtrc(freedom, chi2) > _FALSE_ALARMS:
        return Scatter(0.0, 1.0)
    return Scatter(math.sqrt((chi2 - freedom) / expected[usable].sum()), math.sqrt(chi2 / freedom))


class Returns(NamedTuple):
    level: float
    """The background in photons a pulse in each bin, away from any return."""
    excess: Floats
    """By bin: the flux above `level`, averaged as widely as it took to stand out; else 0."""
    sharp: Array
    """The bins that stood out at the narrowest width."""


def find_returns(counts: Ints, widths: Sequence[int], floor: float = 0.0) -> Returns:
    """Separate returns from a flat background, in windows of each of `widths` bins in turn.

    `floor` is the least excess, in photons a pulse in one bin, that counts as a return.
    """
    detections, armed = counts.astype(np.float64)
    excess = np.zeros(len(armed))
    for _ in range(3):  # The level falls as the returns are left out of it.
        clear = excess == 0
        chance = max(detections[clear].sum(), 0.5) / max(armed[clear].sum(), 1)
        level, excess, sharp = -math.log1p(-chance), np.zeros(len(armed)), None
        for width in widths:
            clear = excess == 0
            seen, tries = (
                _window_sums(detections * clear, width),
                _window_sums(armed * clear, width),
            )
            sigmas = anscombe(seen) - anscombe(tries * chance)
            above = np.nan_to_num(coates(seen, tries)) - level
            skirts = (sigmas > _SKIRT_SIGMAS) & (above > floor)
            found = _connected(skirts & (sigmas > _PEAK_SIGMAS), skirts) & clear
            excess[found] = above[found]
            sharp = found if sharp is None else sharp
    return Returns(level, excess, np.asarray(sharp))


def _window_sums(values: Floats, width: int) -> Floats:
    width = min(width, len(values) // 4) | 1
    return np.asarray(np.rint(ndimage.uniform_filter1d(values, width, mode="wrap") * width))


def _connected(peaks: Array, allowed: Array) -> Array:
    """The runs of `allowed`, round the period, that hold one of `peaks`."""
    start = int(allowed.argmin())
    runs = np.roll(ndimage.label(np.roll(allowed, -start))[0], start)
    return np.isin(runs, runs[peaks])


def widened(mask: Array, bins: int) -> Array:
    """The mask, grown by this many bins on both sides, round the period."""
    return np.asarray(ndimage.maximum_filter1d(mask, 2 * bins + 1, mode="wrap"))
