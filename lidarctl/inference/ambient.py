"""The ambient level of a pixel, from its own counts and any hint."""

import math

from lidarctl.inference.belief import ARMED, DETECTIONS, Belief
from lidarctl.inference.model import Model
from lidarctl.inference.peak import largest_of, wrap
from lidarctl.inference.posterior import rebuild, settle_counts
from lidarctl.model.jit import inner

_SETTLED = 1e-3
FEW_CYCLES = 12


@inner
def _estimate(model: Model, belief: Belief, peak: int, belief_in_peak: float) -> float:
    """Photons a bin, leaving out a peak's bins as far as it is believed.

    Always leaving out the highest bump would bias the level low, and lock the gate on to noise.
    """
    state, counts = belief.state[0], belief.counts
    all_photons = all_armed = 0
    for t in range(model.bins):
        all_photons += counts[DETECTIONS, t]
        all_armed += counts[ARMED, t]
    photons, armed = float(all_photons), float(all_armed)
    for j in range(-2, len(model.taps) + 2):  # A strong return spills past the taps.
        t = wrap(peak + model.first_tap + j, model.bins)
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
    return max(-math.log1p(-min(photons / armed, 0.999)), 1e-12)


@inner
def refresh(model: Model, belief: Belief, from_scratch: bool) -> None:
    """Estimate the ambient level again, and rebuild the posterior with it.

    From scratch, the outcome depends on the counts and the prior alone, not on their history.
    """
    state = belief.state[0]
    settle_counts(belief)
    first = from_scratch or state.ambient == 0
    if first:
        state.ambient = _estimate(model, belief, 0, 0.0)
        rebuild(model, belief)
    if from_scratch or not first or state.cycles > FEW_CYCLES:
        peak = largest_of(belief.mass, 0, len(belief.prior))
        ambient = _estimate(model, belief, peak, _share_under_pulse(model, belief, peak))
        if not from_scratch or abs(ambient / state.ambient - 1) > _SETTLED:
            state.ambient = ambient
            rebuild(model, belief)
    # Again when the evidence for the level, its hint included, has grown a good deal.
    hinted = int(state.ambient_hint_photons) * (state.ambient_hint > 0)
    state.next_rebuild = 4 * state.cycles + hinted + FEW_CYCLES


@inner
def _share_under_pulse(model: Model, belief: Belief, peak: int) -> float:
    """Probability of a surface within a pulse width of a bin, whatever the tolerance."""
    state, reach = belief.state[0], min(int(2 * model.sigma_bins) + 1, model.bins // 4)
    mass = 0.0
    for d in range(peak - reach, peak + reach + 1):
        mass += belief.mass[wrap(d, model.bins)]
    return min(mass / float(state.surface + state.no_return), 1.0)
