"""From counts to a pixel's result: the MAP and Coates estimators, and the fits between bins."""

import math

import numpy as np

from lidarctl.inference.ambient import refresh
from lidarctl.inference.belief import ARMED, DETECTIONS, Belief
from lidarctl.inference.model import FIT_GAUSSIAN, FIT_LIKELIHOOD, SUBSTEPS, Model
from lidarctl.inference.peak import best_bin, centre_of_peak, entropy_bits, mass_near, wrap
from lidarctl.inference.simd import keep_rolled
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.jit import inline, inner, kernel


def coates(detections: Array, armed: Array) -> Floats:
    """The generalised Coates estimate, in photons a pulse in each bin.

    NaN where the detector was never armed. Where it fired every time, half a miss is assumed.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = np.minimum(detections, armed - 0.5) / armed
        return np.where(armed > 0, -np.log1p(-chance), np.nan)


@inline
def _coates_at(model: Model, belief: Belief, t: int) -> float:
    t = wrap(t, model.bins)
    armed = belief.counts[ARMED, t]
    return -math.log1p(-min(belief.counts[DETECTIONS, t], armed - 0.5) / armed) if armed else 0.0


@inner
def _coates_peak(model: Model, belief: Belief) -> int:
    """The highest bin of Coates' estimate, shrunk towards ambient where it was seldom armed.

    Otherwise, under adaptive gating, one photon in a bin that was armed twice would always win.
    """
    counts, ambient, typical = belief.counts, belief.state[0].ambient, 1e-9
    for t in range(model.bins):
        typical += counts[ARMED, t] / model.bins
    best, most = 0, -1e30
    for t in range(model.bins):
        if counts[DETECTIONS, t]:
            trust = min(counts[ARMED, t] / typical, 1.0)
            excess = (_coates_at(model, belief, t) - ambient) * trust
            if excess > most:
                best, most = t, excess
    return best


@inner
def _fit_gaussian(model: Model, belief: Belief, peak: int) -> float:
    """Least squares of a Gaussian as wide as the pulse on Coates' estimate round a bin."""
    reach, ambient = len(model.taps) // 2, belief.state[0].ambient
    best, most = 0.0, 0.0
    centre, step = 0.0, max(model.sigma_bins, 1.0) / 4
    for _ in range(2):  # A coarse search, then a fine one.
        for trial in range(-6, 7):
            shift, overlap, norm = centre + trial * step, 0.0, 1e-30
            for offset in range(-reach, reach + 1):
                if belief.counts[ARMED, wrap(peak + offset, model.bins)]:
                    shape = math.exp(-0.5 * ((offset - shift) / model.sigma_bins) ** 2)
                    overlap += shape * (_coates_at(model, belief, peak + offset) - ambient)
                    norm += shape * shape
            if overlap / math.sqrt(norm) > most:
                best, most = shift, overlap / math.sqrt(norm)
        centre, step = best, step / 6
    return peak + 0.5 + best


@inner
def _fit_signal(model: Model, belief: Belief, position: float) -> float:
    """The most likely signal at a position, by expectation-maximisation."""
    base = math.floor(position)
    step, taps = (position - base) * SUBSTEPS - 0.5, belief.fine[: len(model.taps)]
    q = min(max(int(step), 0), SUBSTEPS - 2)
    for j in range(len(taps)):
        low, high = model.fine_taps[q, j], model.fine_taps[q + 1, j]
        taps[j] = max(low + (high - low) * (step - q), 0.0)
    ambient, signal = belief.state[0].ambient, 0.1
    for _ in range(12):
        gained, missed = 0.0, 0.5  # Half a miss bounds the answer when every pass fired.
        slope = 1e-30
        for j in range(len(taps)):
            t = wrap(base + model.first_tap + j, model.bins)
            photons = belief.counts[DETECTIONS, t]
            missed += (belief.counts[ARMED, t] - photons) * taps[j]
            if photons:
                odds = 1 / math.expm1(min(ambient + signal * taps[j], 50.0))
                gained += photons * taps[j] * odds
                slope += photons * taps[j] ** 2 * odds * (1 + odds)
        if gained == 0:
            return 0.0
        # Newton's step on 1 / gained, which is nearly linear in the signal.
        step = (gained - missed) * gained / (missed * slope)
        signal = min(max(signal + step, signal / 100), 10 * signal + 0.1)
        if abs(step) < 1e-3 * signal or signal < 1e-9:
            break
    return signal


@inner
def _fit_likelihood(model: Model, belief: Belief, peak: int, signal: float) -> tuple[float, float]:
    """Mean and spread of the posterior on a finer grid round a bin, at one signal level."""
    bins, taps, fine = model.bins, len(model.taps), belief.fine
    reach = min(int(model.sigma_bins * 1.5) + 2, taps // 2 + 1)
    odds, scores = 1 / math.expm1(belief.state[0].ambient), SUBSTEPS * taps
    for q in range(SUBSTEPS):
        for j in range(taps):
            fine[q * taps + j] = math.log(
                1 + (1 - math.exp(-signal * model.fine_taps[q, j])) * odds
            )
    count, best = SUBSTEPS * (2 * reach + 1), 0
    for i in range(count):
        base, q = peak - reach + i // SUBSTEPS, i % SUBSTEPS
        score, t = 0.0, wrap(base + model.first_tap, bins)
        for j in range(taps):
            keep_rolled()
            photons = belief.counts[DETECTIONS, np.uintp(t)]
            missed = (belief.counts[ARMED, np.uintp(t)] - photons) * model.fine_taps[np.uintp(q), j]
            score += photons * fine[np.uintp(q * taps + j)] - signal * missed
            t = t + 1 if t + 1 < bins else 0
        fine[scores + i] = score
        if score > fine[scores + best]:
            best = i
    mass = mean = square = 0.0
    for i in range(count):
        offset = (i + 0.5) / SUBSTEPS - reach - 0.5
        below = math.floor(offset)
        prior = belief.prior[wrap(peak + below, bins)] * (below + 1 - offset)
        prior += belief.prior[wrap(peak + below + 1, bins)] * (offset - below)
        weight = prior * math.exp(max(fine[scores + i] - fine[scores + best], -50.0))
        mass, mean, square = mass + weight, mean + weight * offset, square + weight * offset**2
    mean /= mass
    spread = math.sqrt(max(square / mass - mean * mean, 0.0))
    if spread < 0.6 / SUBSTEPS and 0 < best < count - 1:  # Sharper than the grid: use a parabola.
        left, right = fine[scores + best - 1], fine[scores + best + 1]
        curvature = max(2 * fine[scores + best] - left - right, 1e-9)
        mean = (best + 0.5 + (right - left) / (2 * curvature)) / SUBSTEPS - reach - 0.5
        spread = min(1 / math.sqrt(curvature), 1.0) / SUBSTEPS
    return peak + 0.5 + mean, spread


@kernel
def finish_pixel(model: Model, belief: Belief, results: Array, index: int) -> None:
    """Write the estimates into a `PIXEL` record, from the counts and the prior alone.

    The visit may still go on afterwards.
    """
    state, result = belief.state[0], results[index]
    refresh(model, belief, True)
    peak = _coates_peak(model, belief) if model.coates else best_bin(model, belief)
    position = peak + 0.5 if model.coates else centre_of_peak(model, belief, peak)
    signal = 0.0
    # Pile-up pulls a very strong return forward, and then each fit corrects the other's input.
    for _ in range(40):
        earlier, signal = signal, _fit_signal(model, belief, position)
        position, spread = _fit_likelihood(model, belief, peak, max(signal, belief.levels[0, 0]))
        if signal < belief.levels[0, state.levels - 1] / 2 or abs(signal - earlier) < 2e-3 * signal:
            break
    if model.fit != FIT_LIKELIHOOD:
        position = _fit_gaussian(model, belief, peak) if model.fit == FIT_GAUSSIAN else peak + 0.5
    photons = 0
    for t in range(model.bins):
        photons += belief.counts[DETECTIONS, t]
    depth_m = (position - model.zero_bins) % model.bins * model.bin_m
    result.depth_m = depth_m if photons else math.nan
    result.depth_sigma_m = spread * model.bin_m if photons else math.nan
    result.confidence = mass_near(model, belief, position % model.bins) if photons else 0.0
    result.entropy_bits = entropy_bits(model, belief)
    result.no_return = state.no_return / (state.surface + state.no_return)
    result.signal_per_pulse = signal
    result.ambient_per_ns = state.ambient / (model.bin_width_s * 1e9)
    result.cycles = state.cycles
