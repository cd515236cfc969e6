"""From counts to a pixel's result: one surface or two, inside the range window."""

import math
from typing import NamedTuple

from lidarctl.inference.counting.counts import DETECTIONS, GATES, total_of
from lidarctl.inference.model import FIT_GAUSSIAN, FIT_LIKELIHOOD, Model
from lidarctl.inference.posterior.ambient import fit_ambient
from lidarctl.inference.posterior.belief import SIGNAL, Belief
from lidarctl.inference.posterior.fits import (
    coates_peak,
    coupling_of_fits,
    fit_gaussian,
    fit_likelihood,
    fit_signal,
)
from lidarctl.inference.posterior.masking import (
    OTHER_SURFACE,
    OUTSIDE_WINDOW,
    look_for,
    mask_return,
    unmask,
)
from lidarctl.inference.posterior.peak import (
    best_bin,
    centre_of_peak,
    entropy_bits,
    half_window,
    mass_near,
    share_under_pulse,
    sum_under_pulse,
)
from lidarctl.inference.posterior.prior import FIRST, SECOND
from lidarctl.inference.posterior.results import FOUND, LIKELY
from lidarctl.inference.posterior.signal_levels import SATURATING, believed_signal
from lidarctl.inference.posterior.unevenness import weigh_background
from lidarctl.model.arrays import Array
from lidarctl.model.jit import inner, kernel

_AMBIENT_ROUNDS, _FIT_ROUNDS = 4, 40
_MOST_OUTSIDE = 2  # Surfaces just outside the range window: one before it, and one behind.
_PILE_UP_SIGNAL = 0.5  # Photons a pulse. Below it, the two fits hardly depend on each other.
_PRECISE = 0.1  # A signal with a smaller relative error shows even that little.
_UNRESOLVED_LOG_SPREAD = 0.5  # Of the signal: the counts say only that it saturates.
_EXTRAPOLATED = 0.9  # Of the fits' correlation. All of it could overshoot.
_SETTLED_CHANGE = 2e-3  # Of the signal, from one round to the next.
_SUGGESTED = 0.1  # With less confidence than this, a prior alone gives no depth.
_LEAST_PRIOR = 0.01  # Keeps the prior odds of two depths finite.
_PULL_SIGMAS = 0.45  # How far pile-up pulls a saturating return forward for each factor of e.


class Surface(NamedTuple):
    position: float
    depth_m: float
    sigma_m: float
    signal: float
    signal_error: float
    """At its fitted position."""
    signal_sigma: float
    """With the doubt of that position too."""
    confidence: float
    absent: float
    """The probability that there is none."""
    entropy_bits: float


@inner
def _fit(
    model: Model, belief: Belief, peak: int, position: float
) -> tuple[float, float, float, float, float]:
    """The position and its spread, and the signal with its two errors, from a first position."""
    believed, log_spread = believed_signal(belief)
    unresolved = believed > SATURATING and log_spread > _UNRESOLVED_LOG_SPREAD
    signal = correlation = 0.0
    # Pile-up pulls a strong return forward, and then each fit corrects the other's input.
    for _ in range(_FIT_ROUNDS):
        earlier = signal
        signal, error = fit_signal(model, belief, position)
        if unresolved:  # Take the middle of the levels that fit, and of their depths.
            earlier = signal = believed
        elif earlier and signal:  # Each round goes only 1 − correlation of the way.
            ratio = (signal / earlier) ** (1 / (1 - _EXTRAPOLATED * correlation))
            signal = earlier * min(max(ratio, 0.5), 2.0)
        position, spread = fit_likelihood(
            model, belief, peak, max(signal, belief.levels[SIGNAL, 0])
        )
        coupling = coupling_of_fits(model, belief, position, signal)
        if signal < _PILE_UP_SIGNAL and error > _PRECISE * signal:
            return position, spread, signal, error, math.hypot(error, coupling.signal_error)
        correlation = coupling.correlation
        if abs(signal - earlier) < _SETTLED_CHANGE * signal:
            break
    if unresolved:
        spread = math.hypot(spread, log_spread * _PULL_SIGMAS * model.sigma_bins)
        return position, spread, signal, error, signal * math.sinh(log_spread)
    coupled = math.hypot(spread / math.sqrt(1 - correlation), coupling.position_error)
    sigma = math.hypot(error / math.sqrt(1 - correlation), coupling.signal_error)
    return position, min(coupled, math.hypot(spread, model.sigma_bins / 2)), signal, error, sigma


@inner
def _find(model: Model, belief: Belief, sought: int) -> Surface:
    """The `FIRST` or `SECOND` surface, after masking any that lie just outside the window."""
    state, length_m = belief.state[0], model.bins * model.bin_m
    for attempt in range(_MOST_OUTSIDE + 1):
        look_for(belief, sought)
        fit_ambient(model, belief, _AMBIENT_ROUNDS, True)
        peak = coates_peak(model, belief) if model.coates else best_bin(model, belief)
        position = peak + 0.5 if model.coates else centre_of_peak(model, belief, peak)
        position, spread, signal, error, signal_sigma = _fit(model, belief, peak, position)
        if model.fit != FIT_LIKELIHOOD:
            position = (
                fit_gaussian(model, belief, peak) if model.fit == FIT_GAUSSIAN else peak + 0.5
            )
        # Of the ranges a period apart, the one nearest to the window.
        first_m = (model.near_m + model.far_m - length_m) / 2
        fitted_m = first_m + ((position - model.zero_bins) * model.bin_m - first_m) % length_m
        depth_m = min(max(fitted_m, model.near_m), model.far_m)
        outside = abs(depth_m - fitted_m) > half_window(model) * model.bin_m / 2
        if (
            attempt == _MOST_OUTSIDE
            or not outside
            or share_under_pulse(model, belief, peak) < LIKELY
        ):
            break
        mask_return(model, belief, position, signal, OUTSIDE_WINDOW)
    position = (position + (depth_m - fitted_m) / model.bin_m) % model.bins
    return Surface(
        position,
        depth_m,
        spread * model.bin_m,
        signal,
        error,
        signal_sigma,
        mass_near(model, belief, position),
        state.no_return_mass / (state.surface + state.no_return_mass),
        entropy_bits(model, belief),
    )


@inner
def _is_stronger(model: Model, belief: Belief, one: Surface, other: Surface) -> bool:
    """Whether `one` has the larger signal. Within their errors, the prior decides."""
    prior = belief.prior.depths[FIRST]
    odds = sum_under_pulse(model, prior, int(one.position)) + _LEAST_PRIOR
    odds /= sum_under_pulse(model, prior, int(other.position)) + _LEAST_PRIOR
    leaning = min(max(math.log(odds), -1.0), 1.0) * math.hypot(one.signal_error, other.signal_error)
    return bool(one.signal + leaning > other.signal)


@kernel
def finish_pixel(model: Model, belief: Belief, results: Array, index: int) -> None:
    """Write the estimates into a `PIXEL` record, from the counts and the prior alone.

    The visit may go on afterwards. The posterior is then that of the second surface if only that
    is still in doubt, and else that of the stronger.
    """
    state, result = belief.state[0], results[index]
    photons = total_of(belief.counts, DETECTIONS)
    unmask(belief, OUTSIDE_WINDOW | OTHER_SURFACE)
    if model.uneven:
        weigh_background(model, belief)
    first = _find(model, belief, FIRST)
    state.first_signal = first.signal
    result.second_depth_m, result.second_confidence = math.nan, 0.0
    result.second_signal_per_pulse = 0.0
    result.second_depth_sigma_m = result.second_signal_sigma_per_pulse = math.nan
    if model.surfaces == 2 and photons and first.absent < LIKELY:
        mask_return(model, belief, first.position, first.signal, OTHER_SURFACE)
        second = _find(model, belief, SECOND)
        if second.confidence > LIKELY:  # So far it has competed with the first for one posterior.
            unmask(belief, OTHER_SURFACE)
            mask_return(model, belief, second.position, second.signal, OTHER_SURFACE)
            first = _find(model, belief, FIRST)
        swap = second.confidence > FOUND and _is_stronger(model, belief, second, first)
        unsettled = 1 - max(second.confidence, second.absent) >= model.doubt
        sought = SECOND if 1 - first.confidence < model.doubt and (unsettled or swap) else FIRST
        if sought != state.sought:
            unmask(belief, OTHER_SURFACE)
            if sought == SECOND:
                mask_return(model, belief, first.position, first.signal, OTHER_SURFACE)
            _find(model, belief, sought)
        first, second = (second, first) if swap else (first, second)
        result.no_return, result.signal_per_pulse = first.absent * second.absent, first.signal
        if 1 - second.absent >= model.doubt:
            result.second_depth_m, result.second_confidence = second.depth_m, second.confidence
            result.second_signal_per_pulse = second.signal
            result.second_depth_sigma_m = second.sigma_m
            result.second_signal_sigma_per_pulse = second.signal_sigma
            if second.confidence > FOUND and second.signal > first.signal:  # Equal within error.
                mean = (first.signal + second.signal) / 2
                result.signal_per_pulse, result.second_signal_per_pulse = mean, mean
    else:
        result.no_return, result.signal_per_pulse = first.absent, first.signal
    # In the frame's belief, a pixel without light shows what its neighbours suggest.
    known = photons > 0 or (
        belief.prior.surfaces[FIRST].levels[0] > 0 and first.confidence > _SUGGESTED
    )
    result.depth_m = first.depth_m if known else math.nan
    result.depth_sigma_m = first.sigma_m if known else math.nan
    result.signal_sigma_per_pulse = first.signal_sigma if photons else math.nan
    result.confidence = first.confidence if known else 0.0
    result.entropy_bits = first.entropy_bits
    result.ambient_per_ns = state.ambient / (model.bin_width_s * 1e9)
    result.cycles = total_of(belief.counts, GATES)
