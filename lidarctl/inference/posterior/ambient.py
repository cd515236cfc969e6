"""The ambient level of a pixel, from its own counts and the level that its prior expects.

The level and the posterior depend on each other, as a return's photons are not ambient light. So
they are worked out in turn.
"""

import math

from lidarctl.inference.counting.counts import ARMED, DETECTIONS
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import MASS, Belief
from lidarctl.inference.posterior.likelihood import rebuild
from lidarctl.inference.posterior.masking import EXCESS_OUTSIDE, unmask
from lidarctl.inference.posterior.peak import largest_of, share_under_pulse, sum_under_pulse, wrap
from lidarctl.inference.posterior.results import LIKELY
from lidarctl.model.jit import inline, inner

_SETTLED_SIGMAS = 0.15  # A change of the level by less of its own error is not worth a rebuild.
_EXCESS_SIGMAS = 2.5  # Low, since masking a quiet stretch by mistake costs only a few photons.
_EXCESS_ROUNDS = 3  # A strong return hides a weaker one until it has been masked.
_SPILL_BINS = 2  # A strong return spills this far past the taps.
_CONTRADICTION_CHI2 = 6
"""Clouds move. Counts that differ this much from the prior's level halve that level's weight."""
_BRIGHT_SHARE = 0.02
"""With this much of the posterior on the top signal level, stronger levels are added."""
_MOST_CHANCE, _LEAST_AMBIENT = 0.999, 1e-12  # Keep the level finite, and above zero.


@inline
def _ambient_counts(model: Model, belief: Belief, t: int) -> tuple[float, float]:
    """A bin's photons less the stray ones, and its armed passes, as far as they tell the level."""
    level = belief.state[0].first_level + _LEAST_AMBIENT
    counted = ((belief.mask[t] == 0) & (not model.set_aside[t])) * level / (level + model.stray[t])
    photons, armed = belief.counts[DETECTIONS, t], belief.counts[ARMED, t] * model.sensitivity[t]
    return counted * (photons - (armed - photons) * model.stray[t]), counted * armed


@inner
def _totals(model: Model, belief: Belief) -> tuple[float, float]:
    """Ambient photons and armed passes in the bins that are not masked."""
    if model.uneven:
        own_photons = own_armed = 0.0
        for t in range(len(belief.mask)):
            more_photons, more_armed = _ambient_counts(model, belief, t)
            own_photons, own_armed = own_photons + more_photons, own_armed + more_armed
        return own_photons, own_armed
    photons = armed = 0
    for t in range(len(belief.mask)):
        counted = belief.mask[t] == 0
        photons += belief.counts[DETECTIONS, t] * counted
        armed += belief.counts[ARMED, t] * counted
    return float(photons), float(armed)


@inner
def _mask_excess_outside(model: Model, belief: Belief) -> None:
    """Mask the stretches outside the range window that hold more than ambient light."""
    unmask(belief, EXCESS_OUTSIDE)
    length = len(model.taps)
    for _ in range(_EXCESS_ROUNDS):
        all_photons, all_armed = _totals(model, belief)
        for start in range(0, model.bins, length // 2 + 1):
            photons = armed = 0
            for t in range(start, min(start + length, model.bins)):
                if not (model.allowed[t] or belief.mask[t]):
                    photons += belief.counts[DETECTIONS, t]
                    armed += belief.counts[ARMED, t]
            expected = armed * all_photons / max(all_armed, 1.0)
            if photons > expected + _EXCESS_SIGMAS * math.sqrt(expected) + 1:
                belief.state[0].masked |= EXCESS_OUTSIDE
                for t in range(start, min(start + length, model.bins)):
                    belief.mask[t] |= EXCESS_OUTSIDE * (model.allowed[t] == 0)


@inner
def _level_beside(
    model: Model, belief: Belief, totals: tuple[float, float], peak: int, peak_probability: float
) -> tuple[float, float]:
    """Photons a bin and their relative error, leaving out a peak's bins as far as it is probable.

    Always leaving out the highest peak would bias the level low, and lock the gate on to noise.
    """
    hint = belief.prior.ambient[0]
    photons, armed = totals
    for j in range(-_SPILL_BINS, len(model.taps) + _SPILL_BINS):
        under = _ambient_counts(model, belief, wrap(peak + model.first_tap + j, model.bins))
        photons, armed = photons - peak_probability * under[0], armed - peak_probability * under[1]
    photons = max(photons, 0.0)
    if hint.level > 0:
        chance, weight = -math.expm1(-hint.level), hint.photons
        expected = armed * chance
        chi2 = (photons - expected) ** 2 / (1 + expected + photons * expected / weight)
        weight /= 1 + (chi2 / _CONTRADICTION_CHI2) ** 2
        photons, armed = photons + weight, armed + weight / chance
    else:  # Jeffreys' prior.
        photons, armed = photons + 0.5, armed + 1.0
    ambient = max(-math.log1p(-min(photons / armed, _MOST_CHANCE)), _LEAST_AMBIENT)
    return ambient, 1 / math.sqrt(max(photons, 1.0))


@inner
def fit_ambient(model: Model, belief: Belief, rounds: int, from_scratch: bool) -> None:
    """Estimate the ambient level and rebuild the posterior, in turn, at most `rounds` times.

    From scratch, the outcome depends on the counts and the prior alone, not on their history.
    """
    state, depths = belief.state[0], len(belief.depth_prior)
    if model.windowed:
        _mask_excess_outside(model, belief)
    totals, first = _totals(model, belief), from_scratch or state.ambient == 0
    if first:
        state.bright = False
    for attempt in range(rounds):
        brighter = False
        if first and attempt == 0:  # There is no posterior yet, so the prior says where to expect.
            peak = largest_of(belief.depth_prior, 0, depths)
            near_peak = sum_under_pulse(model, belief.depth_prior, peak)
            probability = near_peak * (1 - state.no_return_prior)
        else:
            peak = largest_of(belief.mass, 0, depths)
            probability = share_under_pulse(model, belief, peak)
            at_top = belief.levels[MASS, state.levels - 1] / (state.surface + state.no_return_mass)
            # The frame's levels are far apart, and only a surface at the top one can be above it.
            least = LIKELY if belief.prior.surfaces[state.sought].levels[0] else _BRIGHT_SHARE
            brighter = from_scratch and not state.bright and at_top > least
        ambient, error = _level_beside(model, belief, totals, peak, probability)
        if attempt and not brighter and abs(ambient / state.ambient - 1) < _SETTLED_SIGMAS * error:
            break
        state.ambient, state.ambient_error = ambient, error
        state.bright |= brighter
        rebuild(model, belief)
