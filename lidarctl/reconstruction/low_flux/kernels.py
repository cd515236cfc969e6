"""The posterior of `plain`, tuned for few photons among many bins.

A photon changes only the depths that its pulse reaches, so the work grows with photons rather than
bins. That is why this stands beside a scan's posterior, which visits every bin.
"""

import math

import numpy as np

from lidarctl.model.arrays import Array, Floats
from lidarctl.model.jit import inner, kernel
from lidarctl.reconstruction.low_flux.layout import (
    BLOCK,
    CENTRE,
    SIGMA,
    SKY,
    WEIGHT,
    Results,
    SparsePhotons,
    Tables,
    Work,
    bin_at,
)
from lidarctl.reconstruction.low_flux.peak import entropy_bits, mass_near, refine, signal_photons

_NEGLIGIBLE_NATS = 22.0


@inner
def _add_photons(tables: Tables, work: Work, times: Array, counts: Array) -> float:
    taps, total = len(tables.contrast), 0.0
    turns = 1 if tables.wraps else 0
    for i in range(len(times)):
        count = np.float32(counts[i])
        total += counts[i]
        for turn in range(-turns, turns + 1):
            origin = times[i] + turn * tables.bins - tables.first_tap - taps + 1
            start, stop = max(origin, tables.first), min(origin + taps, tables.stop)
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
        prior[d] = (1 - weight) * (1 - guide[SKY]) * tables.prior[d]
    if weight > 0:
        sigma = max(guide[SIGMA], 0.5)
        furthest = (tables.bins - 1) / 2 if tables.wraps else float(tables.bins)
        reach = int(min(5 * sigma + 1, furthest))
        for d in range(int(guide[CENTRE]) - reach, int(guide[CENTRE]) + reach + 1):
            place = bin_at(tables, d)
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
def _weigh(tables: Tables, work: Work, guide: Floats, top: float) -> tuple[int, float, float]:
    """Fill `mass`, divided by e^`top`. Returns its peak, the mass of no return, and the total."""
    levels, flat = len(tables.losses), 0.0
    for k in range(levels):
        flat += math.exp(max(work.bases[k] - top, -200.0))
        work.shares[k] = 0.0
    for d in range(len(work.mass)):
        work.mass[d] = flat * work.prior[d]
    peak, most, untouched = tables.first, 0.0, 0.0
    for block in range(len(work.touched)):
        if not work.touched[block]:
            untouched += (1 - guide[WEIGHT]) * (1 - guide[SKY]) * tables.block_priors[block]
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
    total = no_return = (1 - guide[WEIGHT]) * guide[SKY] * math.exp(-top)
    for k in range(levels):
        work.shares[k] += untouched * math.exp(work.bases[k] - top)
        total += work.shares[k]
    return peak, no_return, total


@inner
def _clear(work: Work) -> None:
    for block in range(len(work.touched)):
        if work.touched[block]:
            work.touched[block] = False
            for k in range(len(work.scores)):
                scores = work.scores[k, block * BLOCK :]
                for j in range(BLOCK):
                    scores[j] = 0


@kernel
def estimate_pixels(
    tables: Tables, work: Work, photons: SparsePhotons, guide: Floats, results: Results
) -> None:
    """Fill the results of every pixel. `work` is left with the last one's prior and posterior."""
    for pixel in range(len(guide)):
        own, result = (
            slice(photons.starts[pixel], photons.starts[pixel + 1]),
            results.estimates[pixel],
        )
        times, counts = photons.times[own], photons.counts[own]
        result.photons = _add_photons(tables, work, times, counts)
        _set_prior(tables, work, guide[pixel])
        top = _highest_log_ratio(tables, work, result.photons)
        peak, no_return, total = _weigh(tables, work, guide[pixel], top)
        position, spread = refine(tables, work, peak)
        known = result.photons > 0 or guide[pixel, WEIGHT] > 0
        result.position = position if known else math.nan
        result.spread = spread if known else math.nan
        result.confidence = min(mass_near(tables, work, position) / total, 1.0) * known
        result.no_return, result.log_ratio = no_return / total, top + math.log(total)
        result.signal_photons = signal_photons(tables, times, counts, position)
        result.entropy_bits = entropy_bits(tables, work, no_return, total)
        for k in range(len(tables.losses)):
            results.levels[pixel, k] = work.shares[k] / total
        _clear(work)
