"""The posterior when the number of cycles is unknown, so that pile-up must be neglected.

Each of a pixel's photons is signal with probability f, else ambient and uniform over the W bins
observed. Against f = 0, a surface in bin d has the likelihood Π (1 − f + f·W·h[t − d]). A photon
changes only the depths that its pulse reaches, so the work grows with photons rather than bins.
"""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.model.arrays import Array, Floats, Floats32, Ints
from lidarctl.model.jit import inline, inner, kernel

BLOCK = 32
POSITION, SPREAD, CONFIDENCE, ENTROPY, NO_RETURN, SIGNAL_PHOTONS, PHOTONS, LEVELS = range(8)
"""Columns of a result. From `LEVELS` on: the probability of each signal level."""
CENTRE, SIGMA, WEIGHT = range(3)
_NEGLIGIBLE_NATS = 22.0


class Tables(NamedTuple):
    bins: int
    first: int
    """The first bin observed; the window goes on to the last."""
    wraps: bool
    first_tap: int
    contrast: Floats
    """W·h in bin `d + first_tap + j`."""
    gains: Floats32
    """`[level, taps − 1 − j]`: log(1 + contrast[j] · f / (1 − f))."""
    losses: Floats
    """log(1 − f) of each level."""
    log_weights: Floats
    prior: Floats
    """Of each depth, before any guide. 0 outside the window, and padded to whole blocks."""
    block_priors: Floats
    no_return_prior: float
    tolerance_bins: float


class Work(NamedTuple):
    scores: Floats32
    """`[level, bin]`; all 0 between pixels."""
    score_bits: Array
    """The same memory as integers, whose maximum the compiler can vectorise."""
    touched: Array
    """By block of depths."""
    tops: Floats32
    """`[level, block]`: the highest score."""
    top_bits: Array
    prior: Floats
    mass: Floats
    """The last pixel's posterior, unnormalised."""
    bases: Floats
    shares: Floats
    """The last pixel's mass in each level."""


@inline
def _nearest(tables: Tables, offset: float) -> float:
    """An offset in bins, the short way round the period."""
    return offset - tables.bins * math.floor(offset / tables.bins + 0.5) * tables.wraps


@inline
def _bin_at(tables: Tables, d: int) -> int:
    """-1 outside the window."""
    if tables.wraps:
        return d % tables.bins
    return d if tables.first <= d < tables.bins else -1


@inner
def _add_photons(tables: Tables, work: Work, times: Array, counts: Array) -> float:
    taps, total = len(tables.contrast), 0.0
    turns = 1 if tables.wraps else 0
    for i in range(len(times)):
        count = np.float32(counts[i])
        total += counts[i]
        for turn in range(-turns, turns + 1):
            origin = times[i] + turn * tables.bins - tables.first_tap - taps + 1
            start, stop = max(origin, tables.first), min(origin + taps, tables.bins)
            if start < stop:
                for block in range(start // BLOCK, (stop - 1) // BLOCK + 1):
                    work.touched[block] = True
                for k in range(len(tables.losses)):
                    scores, gains = work.scores[k, start:stop], tables.gains[k, start - origin :]
                    for j in range(len(scores)):
                        scores[j] += count * gains[j]
    return total


@inner
def _set_prior(tables: Tables, work: Work, guide: Floats) -> None:
    weight, prior = guide[WEIGHT], work.prior
    for d in range(len(prior)):
        prior[d] = (1 - weight) * tables.prior[d]
    if weight > 0:
        sigma = max(guide[SIGMA], 0.5)
        furthest = (tables.bins - 1) / 2 if tables.wraps else float(tables.bins)
        reach = int(min(5 * sigma + 1, furthest))
        for d in range(int(guide[CENTRE]) - reach, int(guide[CENTRE]) + reach + 1):
            place = _bin_at(tables, d)
            if place >= 0:
                z = (d + 0.5 - guide[CENTRE]) / sigma
                prior[place] += weight * math.exp(-0.5 * z * z) / (2.5066 * sigma)
                work.touched[place // BLOCK] = True


@inner
def _highest_log_ratio(tables: Tables, work: Work, photons: float) -> float:
    """Also fills `bases` and `tops`."""
    top = 0.0
    for k in range(len(tables.losses)):
        work.bases[k] = tables.log_weights[k] + photons * tables.losses[k]
        top = max(top, work.bases[k])
    for block in range(len(work.touched)):
        if work.touched[block]:
            for k in range(len(tables.losses)):
                bits, most = work.score_bits[k, block * BLOCK :], np.int32(0)
                for j in range(BLOCK):
                    most = max(most, bits[j])
                work.top_bits[k, block] = most
                top = max(top, work.bases[k] + work.tops[k, block])
    return top


@inner
def _weigh(tables: Tables, work: Work, guide: Floats, photons: float) -> tuple[int, float, float]:
    """Fill `mass`. Returns its peak, the mass of no return, and the sum of both."""
    _set_prior(tables, work, guide)
    top, levels, flat = _highest_log_ratio(tables, work, photons), len(tables.losses), 0.0
    for k in range(levels):
        flat += math.exp(max(work.bases[k] - top, -200.0))
        work.shares[k] = 0.0
    for d in range(len(work.mass)):
        work.mass[d] = flat * work.prior[d]
    peak, most, untouched = tables.first, 0.0, 0.0
    for block in range(len(work.touched)):
        if not work.touched[block]:
            untouched += (1 - guide[WEIGHT]) * tables.block_priors[block]
            continue
        mass, prior = work.mass[block * BLOCK :], work.prior[block * BLOCK :]
        for j in range(BLOCK):
            mass[j] = 0.0
        for k in range(levels):
            base, scores = work.bases[k] - top, work.scores[k, block * BLOCK :]
            if base + work.tops[k, block] > -_NEGLIGIBLE_NATS:
                level_mass = 0.0
                for j in range(BLOCK):
                    value = prior[j] * math.exp(np.float32(max(base + scores[j], -80.0)))
                    mass[j] += value
                    level_mass += value
                work.shares[k] += level_mass
        for j in range(BLOCK):
            if mass[j] > most:
                peak, most = block * BLOCK + j, mass[j]
    total = no_return = (1 - guide[WEIGHT]) * tables.no_return_prior * math.exp(-top)
    for k in range(levels):
        work.shares[k] += untouched * math.exp(work.bases[k] - top)
        total += work.shares[k]
    return peak, no_return, total


@inner
def _log_mass(tables: Tables, work: Work, d: int) -> float:
    """As `mass`, which underflows beside a bright return."""
    top = -1e300
    for k in range(len(tables.losses)):
        top = max(top, work.bases[k] + work.scores[k, d])
    total = 0.0
    for k in range(len(tables.losses)):
        total += math.exp(work.bases[k] + work.scores[k, d] - top)
    return top + math.log(total * work.prior[d])


@inner
def _refine(tables: Tables, work: Work, peak: int) -> tuple[float, float]:
    """The posterior's mean and spread round its peak."""
    reach = int(min(max(tables.tolerance_bins, 2.0), tables.bins / 4))
    mass = mean = square = 0.0
    for offset in range(-reach, reach + 1):
        d = _bin_at(tables, peak + offset)
        if d >= 0:
            value = work.mass[d]
            mass, mean, square = mass + value, mean + value * offset, square + value * offset**2
    mean /= mass + 1e-300
    spread = math.sqrt(max(square / (mass + 1e-300) - mean * mean, 0.0))
    before, after = _bin_at(tables, peak - 1), _bin_at(tables, peak + 1)
    if spread < 0.6 and before >= 0 and after >= 0:  # Sharper than the bins: use a parabola.
        left, right = _log_mass(tables, work, before), _log_mass(tables, work, after)
        curvature = max(2 * _log_mass(tables, work, peak) - left - right, 1.0)
        mean, spread = min(max((right - left) / (2 * curvature), -0.5), 0.5), curvature**-0.5
    return peak + 0.5 + mean, spread


@inner
def _mass_near(tables: Tables, work: Work, position: float) -> float:
    half, mass = min(max(tables.tolerance_bins, 0.5), tables.bins / 2), 0.0
    if tables.tolerance_bins == 0:
        position = math.floor(position) + 0.5
    low, high = position - half, position + half
    for d in range(math.floor(low), math.ceil(high)):
        place = _bin_at(tables, d)
        if place >= 0:
            mass += work.mass[place] * (min(high, d + 1) - max(low, d))
    return mass


@inner
def _entropy_bits(work: Work, no_return: float, total: float) -> float:
    """Where no photon reaches, the posterior is so smooth that one bin stands for its block."""
    entropy = -no_return / total * math.log2(no_return / total + 1e-300)
    for block in range(len(work.touched)):
        alike = 1 if work.touched[block] else BLOCK
        for d in range(block * BLOCK + alike // 2, (block + 1) * BLOCK, alike):
            if work.mass[d] > 1e-9 * total:
                share = work.mass[d] / total
                entropy -= alike * share * math.log2(share)
    return max(entropy, 0.0)


@inner
def _contrast_at(tables: Tables, time: int, position: float) -> tuple[float, float]:
    """W·h of a bin for a surface at a position, and its slope as the surface recedes."""
    middle = tables.first_tap + len(tables.contrast) // 2
    place = _nearest(tables, time + 0.5 - position - middle) + middle - tables.first_tap
    j, last = math.floor(place), len(tables.contrast) - 1
    if j < -1 or j > last:
        return 0.0, 0.0
    early = tables.contrast[j] if j >= 0 else 0.0
    late = tables.contrast[j + 1] if j < last else 0.0
    return early + (late - early) * (place - j), early - late


@inner
def _signal_photons(
    tables: Tables, times: Array, counts: Array, position: float, n: float
) -> float:
    """By expectation-maximisation of f."""
    share = 0.5
    for _ in range(8):
        signal = 0.0
        for i in range(len(times)):
            odds = share * _contrast_at(tables, times[i], position)[0]
            signal += counts[i] * odds / (odds + 1 - share)
        share = min(signal / n, 1 - 1e-9)
    return share * n


@kernel
def estimate_pixels(
    tables: Tables,
    work: Work,
    starts: Ints,
    times: Array,
    counts: Array,
    guide: Floats,
    out: Floats,
) -> None:
    """Fill `out[pixel]` from the photons `starts[pixel]` to `starts[pixel + 1]`."""
    for pixel in range(len(out)):
        own, result = slice(starts[pixel], starts[pixel + 1]), out[pixel]
        photons = _add_photons(tables, work, times[own], counts[own])
        peak, no_return, total = _weigh(tables, work, guide[pixel], photons)
        position, spread = _refine(tables, work, peak)
        known = photons > 0 or guide[pixel, WEIGHT] > 0
        result[POSITION] = position if known else math.nan
        result[SPREAD] = spread if known else math.nan
        result[CONFIDENCE] = min(_mass_near(tables, work, position) / total, 1.0) * known
        result[NO_RETURN], result[PHOTONS], result[SIGNAL_PHOTONS] = no_return / total, photons, 0.0
        if photons:
            signal = _signal_photons(tables, times[own], counts[own], position, photons)
            result[SIGNAL_PHOTONS] = signal
        result[ENTROPY] = _entropy_bits(work, no_return, total)
        for k in range(len(tables.losses)):
            result[LEVELS + k] = work.shares[k] / total
        for block in range(len(work.touched)):
            if work.touched[block]:
                work.touched[block] = False
                for k in range(len(tables.losses)):
                    scores = work.scores[k, block * BLOCK :]
                    for j in range(BLOCK):
                        scores[j] = 0


@kernel
def fit_at(
    tables: Tables,
    share: float,
    starts: Ints,
    times: Array,
    counts: Array,
    positions: Floats,
    out: Floats,
) -> None:
    """Fill `out[:, pixel]` with a position's log likelihood, its slope, and the signal photons.

    `share` is f. All stay 0 where the position is NaN.
    """
    log_miss = math.log(1 - share)
    for pixel in range(len(positions)):
        if math.isfinite(positions[pixel]):
            for i in range(starts[pixel], starts[pixel + 1]):
                contrast, slope = _contrast_at(tables, times[i], positions[pixel])
                ratio = 1 - share + share * contrast
                out[0, pixel] += counts[i] * (math.log(ratio) if contrast else log_miss)
                out[1, pixel] += counts[i] * share * slope / ratio
                out[2, pixel] += counts[i] * share * contrast / ratio
