"""Fits of one surface's signal and of its place between bins, and the peak by Coates."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.counting.counts import ARMED, DETECTIONS, coates_where_armed
from lidarctl.inference.model import SUBSTEPS, Model, sharpness_of
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.posterior.masking import background_at, trust
from lidarctl.inference.posterior.peak import largest_of, wrap
from lidarctl.inference.simd import keep_rolled
from lidarctl.model.jit import inline, inner

_MOST_NATS = 50.0  # Keeps exponentials finite; e^−50 counts as zero.
_FIRST_SIGNAL, _NEWTON_ROUNDS, _NEWTON_TOLERANCE = 0.1, 12, 1e-3
_MOST_CORRELATION = 0.995
_REACH_SIGMAS = 1.5  # With two bins more: how far from the posterior's peak the fit looks.
_GRID_LIMIT_SUBSTEPS = 0.6  # A narrower posterior is not resolved by the grid.
_GAUSSIAN_TRIALS = 6  # On either side.


class FitCoupling(NamedTuple):
    correlation: float
    """Squared, of the errors of the signal and the position: a stronger return looks nearer."""
    signal_error: float
    position_error: float
    """In bins. Both are what the error of the ambient level adds."""


@inline
def _counted(model: Model, belief: Belief, t: int) -> tuple[float, float]:
    """A bin's detections and misses, as the likelihood weighs them."""
    photons, weight = belief.counts[DETECTIONS, t], trust(belief, t)
    return photons * weight, (belief.counts[ARMED, t] - photons) * weight * model.sensitivity[t]


@inline
def coates_at(model: Model, belief: Belief, t: int) -> float:
    """Less the background beyond the ambient level."""
    t = wrap(t, model.bins)
    armed = belief.counts[ARMED, t]
    if not armed:
        return 0.0
    flux = coates_where_armed(belief.counts[DETECTIONS, t], armed)
    return float(flux / model.sensitivity[t] - belief.extra[t])


@inner
def coates_peak(model: Model, belief: Belief) -> int:
    """The highest bin of Coates' estimate, shrunk towards ambient where it was seldom armed.

    Otherwise, under adaptive gating, one photon in a bin that was armed twice would always win.
    """
    counts, ambient, typical = belief.counts, belief.state[0].ambient, 1e-9
    for t in range(model.bins):
        typical += counts[ARMED, t] / model.bins
    best, most = largest_of(belief.mass, 0, len(belief.depth_prior)), -1e30
    for t in range(model.bins):
        if counts[DETECTIONS, t] and model.allowed[t] and not belief.mask[t]:
            watched = min(counts[ARMED, t] / typical, 1.0)
            excess = (coates_at(model, belief, t) - ambient) * watched
            if excess > most:
                best, most = t, excess
    return best


@inner
def fit_gaussian(model: Model, belief: Belief, peak: int) -> float:
    """Least squares of a Gaussian as wide as the pulse on Coates' estimate round a bin."""
    reach, ambient = len(model.taps) // 2, belief.state[0].ambient
    best, most = 0.0, 0.0
    centre, step = 0.0, max(model.sigma_bins, 1.0) / 4
    for _ in range(2):  # A coarse search, then a fine one.
        for trial in range(-_GAUSSIAN_TRIALS, _GAUSSIAN_TRIALS + 1):
            shift, overlap, norm = centre + trial * step, 0.0, 1e-30
            for offset in range(-reach, reach + 1):
                if belief.counts[ARMED, wrap(peak + offset, model.bins)]:
                    shape = math.exp(-0.5 * ((offset - shift) / model.sigma_bins) ** 2)
                    overlap += shape * (coates_at(model, belief, peak + offset) - ambient)
                    norm += shape * shape
            if overlap / math.sqrt(norm) > most:
                best, most = shift, overlap / math.sqrt(norm)
        centre, step = best, step / _GAUSSIAN_TRIALS
    return peak + 0.5 + best


@inner
def fit_signal(model: Model, belief: Belief, position: float) -> tuple[float, float]:
    """The most likely signal at a position, and its standard error."""
    base = math.floor(position)
    step, taps = (position - base) * SUBSTEPS - 0.5, belief.fine[: len(model.taps)]
    q = min(max(int(step), 0), SUBSTEPS - 2)
    for j in range(len(taps)):
        low, high = model.fine_taps[q, j], model.fine_taps[q + 1, j]
        taps[j] = max(low + (high - low) * (step - q), 0.0)
    signal = _FIRST_SIGNAL
    for _ in range(_NEWTON_ROUNDS):
        gained, missed = 0.0, 0.5 / (1 + signal)  # This bounds the answer if every pass fired.
        slope = 1e-30
        for j in range(len(taps)):
            t = wrap(base + model.first_tap + j, model.bins)
            photons, misses = _counted(model, belief, t)
            missed += misses * taps[j]
            if photons:
                odds = 1 / math.expm1(min(background_at(belief, t) + signal * taps[j], _MOST_NATS))
                gained += photons * taps[j] * odds
                slope += photons * taps[j] ** 2 * odds * (1 + odds)
        if gained == 0:
            return 0.0, 1 / missed  # What one photon would have made of it.
        # Newton's step on 1 / gained, which is nearly linear in the signal.
        step = (gained - missed) * gained / (missed * slope)
        signal = min(max(signal + step, signal / 100), 10 * signal + _FIRST_SIGNAL)
        if abs(step) < _NEWTON_TOLERANCE * signal or signal < 1e-9:
            break
    return signal, 1 / math.sqrt(slope)


@inner
def coupling_of_fits(model: Model, belief: Belief, position: float, signal: float) -> FitCoupling:
    """From the Fisher information of the signal, the position and the ambient level."""
    base = math.floor(position)
    q = min(int((position - base) * SUBSTEPS), SUBSTEPS - 2)
    both = of_signal = of_place = signal_and_level = place_and_level = 0.0
    for j in range(len(model.taps)):
        t = wrap(base + model.first_tap + j, model.bins)
        low, high = model.fine_taps[q, j], model.fine_taps[q + 1, j]
        share, slope = (low + high) / 2, high - low
        odds = 1 / math.expm1(min(background_at(belief, t) + signal * share, _MOST_NATS))
        weight = belief.counts[ARMED, t] * odds * trust(belief, t)
        both += weight * share * slope
        of_signal, of_place = of_signal + weight * share**2, of_place + weight * slope**2
        signal_and_level += weight * share
        place_and_level += weight * slope
    correlation = min(both * both / (of_signal * of_place + 1e-300), _MOST_CORRELATION)
    state = belief.state[0]
    scale = (
        state.ambient * state.ambient_error / (of_signal * of_place * (1 - correlation) + 1e-300)
    )
    of_level = abs(of_place * signal_and_level - both * place_and_level) * scale
    substeps = abs(of_signal * place_and_level - both * signal_and_level) * scale
    return FitCoupling(correlation, of_level, substeps / (SUBSTEPS * max(signal, 1e-9)))


@inner
def fit_likelihood(model: Model, belief: Belief, peak: int, signal: float) -> tuple[float, float]:
    """Mean and spread of the posterior on a finer grid round a bin, at one signal level."""
    bins, taps, fine = model.bins, len(model.taps), belief.fine
    reach = min(int(model.sigma_bins * _REACH_SIGMAS) + 2, taps // 2 + 1)
    level, height = background_at(belief, peak), signal * sharpness_of(model)
    odds, scores = 1 / math.expm1(level), SUBSTEPS * taps
    for q in range(SUBSTEPS):
        for j in range(taps):
            fine[q * taps + j] = math.log(
                1 + (1 - math.exp(-signal * model.fine_taps[q, j])) * odds
            )
    count, best = SUBSTEPS * (2 * reach + 1), 0
    hits, misses = belief.fine[scores + count :], belief.fine[scores + count + taps + 2 * reach :]
    for j in range(taps + 2 * reach):
        t = (peak - reach + model.first_tap + j) % bins
        hits[j], missed = _counted(model, belief, t)
        # A photon on a brighter background counts as so much less of one on that at the peak.
        hits[j] *= (level + height) / (background_at(belief, t) + height)
        misses[j] = signal * missed
    for i in range(count):
        base, q, score = i // SUBSTEPS, i % SUBSTEPS, 0.0
        for j in range(taps):
            keep_rolled()
            score += hits[np.uintp(base + j)] * fine[np.uintp(q * taps + j)]
            score -= misses[np.uintp(base + j)] * model.fine_taps[np.uintp(q), np.uintp(j)]
        fine[scores + i] = score
        if score > fine[scores + best]:
            best = i
    mass = mean = square = 0.0
    for i in range(count):
        offset = (i + 0.5) / SUBSTEPS - reach - 0.5
        below = math.floor(offset)
        prior = belief.depth_prior[wrap(peak + below, bins)] * (below + 1 - offset)
        prior += belief.depth_prior[wrap(peak + below + 1, bins)] * (offset - below)
        weight = (prior + 1e-30) * math.exp(
            max(fine[scores + i] - fine[scores + best], -_MOST_NATS)
        )
        mass, mean, square = mass + weight, mean + weight * offset, square + weight * offset**2
    mean /= mass
    spread = math.sqrt(max(square / mass - mean * mean, 0.0))
    if spread < _GRID_LIMIT_SUBSTEPS / SUBSTEPS and 0 < best < count - 1:  # Use a parabola.
        left, right = fine[scores + best - 1], fine[scores + best + 1]
        curvature = max(2 * fine[scores + best] - left - right, 1e-9)
        mean = (best + 0.5 + (right - left) / (2 * curvature)) / SUBSTEPS - reach - 0.5
        spread = min(1 / math.sqrt(curvature), 1.0) / SUBSTEPS
    return peak + 0.5 + mean, spread
