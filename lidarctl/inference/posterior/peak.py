"""Reading the posterior: where its peak is, and how sure."""

import math

from lidarctl.inference import simd
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.simd import LANES, load
from lidarctl.model.arrays import Floats32
from lidarctl.model.jit import inline, inner


@inline
def wrap(t: int, bins: int) -> int:
    """`t % bins` for t within a period of the range, without the division."""
    return t + bins if t < 0 else t - bins if t >= bins else t


@inline
def largest_of(values: Floats32, start: int, stop: int) -> int:
    """Index of the first maximum in a run of whole vectors."""
    peak = load(values, start)
    for place in range(start + LANES, stop, LANES):
        simd.keep_rolled()
        peak = simd.maximum(peak, load(values, place))
    top = simd.largest(peak)
    for place in range(start, stop, LANES):
        lane: int = simd.first_at_least(load(values, place), top)
        if lane < LANES:
            return place + lane
    return start


@inline
def half_window(model: Model) -> float:
    """The tolerance in bins; at least one bin in all, at most the period."""
    return min(max(model.tolerance_bins, 0.5), model.bins / 2)


@inner
def mass_near(model: Model, belief: Belief, position: float) -> float:
    """Probability of a surface within the tolerance of a position, cutting through bins."""
    state, half = belief.state[0], half_window(model)
    if model.tolerance_bins == 0:
        position = math.floor(position) + 0.5
    low, high = position - half, position + half
    mass = 0.0
    for d in range(math.floor(low), math.ceil(high)):
        simd.keep_rolled()
        mass += belief.mass[wrap(d, model.bins)] * (min(high, d + 1) - max(low, d))
    return min(mass / float(state.surface + state.no_return_mass), 1.0)


@inner
def sum_under_pulse(model: Model, values: Floats32, peak: int) -> float:
    """Of the values within a pulse width of a bin."""
    reach, total = min(int(2 * model.sigma_bins) + 1, model.bins // 4), 0.0
    for d in range(peak - reach, peak + reach + 1):
        simd.keep_rolled()
        total += values[wrap(d, model.bins)]
    return total


@inline
def share_under_pulse(model: Model, belief: Belief, peak: int) -> float:
    """Probability of a surface within a pulse width of a bin, whatever the tolerance."""
    everything = float(belief.state[0].surface + belief.state[0].no_return_mass)
    return min(sum_under_pulse(model, belief.mass, peak) / everything, 1.0)


@inner
def centre_of_peak(model: Model, belief: Belief, peak: int) -> float:
    """The posterior's mean position within the tolerance of a bin."""
    reach = int(half_window(model) + 0.49)
    mass = moment = 0.0
    for offset in range(-reach, reach + 1):
        simd.keep_rolled()
        value = belief.mass[wrap(peak + offset, model.bins)]
        mass += value
        moment += value * offset
    return peak + 0.5 + moment / mass


@inner
def best_bin(model: Model, belief: Belief) -> int:
    """The highest bin of the tolerance window that holds most probability."""
    bins, mass, reach = model.bins, belief.mass, int(half_window(model) - 0.01)
    centre = largest_of(mass, 0, len(belief.depth_prior))
    if mass_near(model, belief, centre + 0.5) > 0.5:
        return centre
    window = most = 0.0
    for d in range(-reach - 1, reach):
        simd.keep_rolled()
        window += mass[wrap(d, bins)]
    for d in range(bins):
        simd.keep_rolled()
        window += mass[wrap(d + reach, bins)] - mass[wrap(d - reach - 1, bins)]
        if window > most:
            most, centre = window, d
    best = centre
    for d in range(centre - reach, centre + reach + 1):
        simd.keep_rolled()
        if mass[wrap(d, bins)] > mass[best]:
            best = wrap(d, bins)
    return best


@inner
def entropy_bits(model: Model, belief: Belief) -> float:
    """Over the bins and the no-return hypothesis."""
    state = belief.state[0]
    scale = 1 / float(state.surface + state.no_return_mass)
    share = max(scale * state.no_return_mass, 1e-30)
    sums = simd.splat(0.0)
    for d in range(0, len(belief.depth_prior), LANES):
        shares = simd.maximum(load(belief.mass, d) * scale, 1e-30)
        sums = sums + shares * simd.log2(shares)
    return max(-float(simd.total(sums)) - share * math.log2(share), 0.0)
