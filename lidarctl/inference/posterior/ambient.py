"""The ambient level of a pixel, from its own counts and any hint."""

import math

from lidarctl.inference.counting.counts import ARMED, DETECTIONS
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import SCRATCH, Belief
from lidarctl.inference.posterior.likelihood import rebuild, settle_counts
from lidarctl.inference.posterior.masking import LOUD, is_ignored, take_back
from lidarctl.inference.posterior.peak import largest_of, share_under_pulse, sum_under_pulse, wrap
from lidarctl.model.jit import inner

FEW_CYCLES = 12
_SETTLED_SIGMAS = 0.15  # A change of the level by less of its own error is not worth a rebuild.
_LOUD_SIGMAS = 2.5
_BRIGHT_SHARE = 0.02


@inner
def _totals(belief: Belief) -> tuple[float, float]:
    """Photons and armed passes in the bins that are not ignored."""
    photons = armed = 0
    for t in range(len(belief.ignored)):
        counted = belief.ignored[t] == 0
        photons += belief.counts[DETECTIONS, t] * counted
        armed += belief.counts[ARMED, t] * counted
    return float(photons), float(armed)


@inner
def _ignore_loud_bins(model: Model, belief: Belief) -> None:
    """Leave out the stretches outside the range window that hold more than ambient light."""
    take_back(belief, LOUD)
    length = len(model.taps)
    for _ in range(3):  # A strong return hides a weaker one until it has been left out.
        all_photons, all_armed = _totals(belief)
        for start in range(0, model.bins, length // 2 + 1):
            photons = armed = 0
            for t in range(start, min(start + length, model.bins)):
                if not (model.allowed[t] or belief.ignored[t]):
                    photons += belief.counts[DETECTIONS, t]
                    armed += belief.counts[ARMED, t]
            expected = armed * all_photons / max(all_armed, 1.0)
            if photons > expected + _LOUD_SIGMAS * math.sqrt(expected) + 1:
                belief.state[0].aside |= LOUD
                for t in range(start, min(start + length, model.bins)):
                    belief.ignored[t] |= LOUD * (model.allowed[t] == 0)


@inner
def _estimate(
    model: Model, belief: Belief, totals: tuple[float, float], peak: int, belief_in_peak: float
) -> tuple[float, float]:
    """Photons a bin and their relative error, leaving out a peak's bins as far as it is believed.

    Always leaving out the highest bump would bias the level low, and lock the gate on to noise.
    """
    state, counts = belief.state[0], belief.counts
    photons, armed = totals
    for j in range(-2, len(model.taps) + 2):  # A strong return spills past the taps.
        t = wrap(peak + model.first_tap + j, model.bins)
        if not is_ignored(belief, t):
            photons -= belief_in_peak * counts[DETECTIONS, t]
            armed -= belief_in_peak * counts[ARMED, t]
    if state.ambient_hint > 0:
        chance, weight = -math.expm1(-state.ambient_hint), state.ambient_hint_photons
        expected = armed * chance
        surprise = (photons - expected) ** 2 / (1 + expected + photons * expected / weight)
        weight /= 1 + (surprise / 6) ** 2  # Clouds move: counts that contradict the hint win.
        photons, armed = photons + weight, armed + weight / chance
    else:
        photons, armed = photons + 0.5, armed + 1.0
    ambient = max(-math.log1p(-min(photons / armed, 0.999)), 1e-12)
    return ambient, 1 / math.sqrt(max(photons, 1.0))


@inner
def refresh(model: Model, belief: Belief, from_scratch: bool) -> None:
    """Estimate the ambient level again, and rebuild the posterior with it.

    From scratch, the outcome depends on the counts and the prior alone, not on their history.
    """
    state, depths = belief.state[0], len(belief.prior)
    settle_counts(belief)
    if model.allowed_bins < model.bins:
        _ignore_loud_bins(model, belief)
    totals, first = _totals(belief), from_scratch or state.ambient == 0
    if first:
        state.bright = False
    for attempt in range(4 if from_scratch else 1 + (first and state.cycles > FEW_CYCLES)):
        brighter = False
        if first and attempt == 0:  # There is no posterior yet, so the prior says where to expect.
            peak = largest_of(belief.prior, 0, depths)
            believed = sum_under_pulse(model, belief.prior, peak) * (1 - state.no_return_prior)
        else:
            peak = largest_of(belief.mass, 0, depths)
            believed = share_under_pulse(model, belief, peak)
            at_top = belief.levels[SCRATCH, state.levels - 1] / (state.surface + state.no_return)
            brighter = from_scratch and not state.bright and at_top > _BRIGHT_SHARE
        ambient, error = _estimate(model, belief, totals, peak, believed)
        if attempt and not brighter and abs(ambient / state.ambient - 1) < _SETTLED_SIGMAS * error:
            break
        state.ambient = ambient
        state.bright |= brighter
        rebuild(model, belief)
    # Again when the evidence for the level, its hint included, has grown a good deal.
    hinted = int(state.ambient_hint_photons) * (state.ambient_hint > 0)
    state.next_rebuild = 4 * state.cycles + hinted + FEW_CYCLES
