"""Statistics of photon counts that several procedures need."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from lidarctl.inference.counting.counts import coates
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.devices import Histogram, TimeTags

_AFTERPULSES_END_S = 1e-6
_FEW_GAPS = 20
_SEED_SIGMAS, _SKIRT_SIGMAS = 5.0, 1.5


def gaps_s(tags: TimeTags, period_s: float) -> Floats:
    """From each photon to the next."""
    codes: Array = np.diff(tags.code.astype(np.int32))
    return np.asarray(np.diff(tags.pulse) * period_s + codes * tags.resolution_s)


def guard_s(
    data: TimeTags | Histogram, period_s: float, dead_s: float, kept: float, gated: bool = False
) -> float:
    """How long to ignore after each photon so as to keep about this share of the photons.

    No gap is shorter than the dead time, so the answer is safe whatever `dead_s` claims. The
    smaller the share, the fewer afterpulses are left. A histogram has no gaps to go by.
    """
    if isinstance(data, Histogram):
        return dead_s
    gaps = gaps_s(data, period_s)
    if len(gaps) < _FEW_GAPS:
        return dead_s + _AFTERPULSES_END_S
    # A gated detector also waits for the next gate, which takes up to a period.
    wanted_s = np.quantile(gaps, 1 - kept) - period_s * gated
    return float(np.clip(wanted_s, gaps.min(), gaps.min() + _AFTERPULSES_END_S))


def poisson_interval(count: int) -> tuple[float, float]:
    """The exact 95 % interval of a mean."""
    low = special.gammaincinv(count, 0.025) if count else 0.0
    return float(low), float(special.gammaincinv(count + 1, 0.975))


class Scatter(NamedTuple):
    """How far groups of counts disagree about one rate."""

    share: float
    """RMS variation beyond counting noise, over the mean; 0 unless it is beyond doubt."""
    widening: float
    """By how much that widens the mean's interval."""


def scatter(detections: Array, armed: Array) -> Scatter:
    chance = detections.sum() / max(armed.sum(), 1)
    expected = armed * chance
    telling = expected >= 10
    freedom = int(telling.sum()) - 1
    if freedom < 1:
        return Scatter(0.0, 1.0)
    chi2 = float(((detections - expected)[telling] ** 2 / expected[telling]).sum() / (1 - chance))
    if special.chdtrc(freedom, chi2) > 1e-4:
        return Scatter(0.0, 1.0)
    return Scatter(math.sqrt((chi2 - freedom) / expected[telling].sum()), math.sqrt(chi2 / freedom))


class Returns(NamedTuple):
    level: float
    """Photons a bin away from any return."""
    excess: Floats
    """Above that level, averaged as widely as it took to stand out; 0 elsewhere."""
    sharp: Array
    """The bins that stood out at the narrowest width."""


def find_returns(counts: Ints, widths: Sequence[int], floor: float = 0.0) -> Returns:
    """Peel what stands out off a flat background: peaks first, then ever wider tails.

    `floor` is the least excess, in photons a bin, that counts.
    """
    detections, armed = counts.astype(np.float64)
    excess = np.zeros(len(armed))
    for _ in range(3):  # The level falls as the returns are left out of it.
        clear = excess == 0
        chance = max(detections[clear].sum(), 0.5) / max(armed[clear].sum(), 1)
        level, excess, sharp = -math.log1p(-chance), np.zeros(len(armed)), None
        for width in widths:
            clear = excess == 0
            seen, tries = _sums(detections * clear, width), _sums(armed * clear, width)
            # The square root makes Poisson noise even, also where counts are few.
            sigmas = 2 * (np.sqrt(seen + 0.375) - np.sqrt(tries * chance + 0.375))
            above = np.nan_to_num(coates(seen, tries)) - level
            skirts = (sigmas > _SKIRT_SIGMAS) & (above > floor)
            found = _connected(skirts & (sigmas > _SEED_SIGMAS), skirts) & clear
            excess[found] = above[found]
            sharp = found if sharp is None else sharp
    return Returns(level, excess, np.asarray(sharp))


def _sums(values: Floats, width: int) -> Floats:
    width = min(width, len(values) // 4) | 1
    return np.asarray(np.rint(ndimage.uniform_filter1d(values, width, mode="wrap") * width))


def _connected(seeds: Array, allowed: Array) -> Array:
    """The runs of `allowed`, round the period, that hold a seed."""
    start = int(allowed.argmin())
    runs = np.roll(ndimage.label(np.roll(allowed, -start))[0], start)
    return np.isin(runs, runs[seeds])


def widened(mask: Array, bins: int) -> Array:
    """Grown by this many bins on both sides, round the period."""
    return np.asarray(ndimage.maximum_filter1d(mask, 2 * bins + 1, mode="wrap"))
