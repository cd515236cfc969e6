"""Choosing where a gate opens: by a draw from the posterior, or by a search over all gates.

Every search scores a gate alike: the probability at each depth, times how well the gate sees a
return that far behind it, summed over depth. Steps and strokes differ only in that response, and in
the rig time that they divide the score by.
"""

import math

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.random_numbers import two_uniforms
from lidarctl.inference.simd import LANES, load
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.jit import inline, kernel

_GOLDEN = (math.sqrt(5) - 1) / 2
_MOST_STRAY = 6.0  # Photons. More would only cost precision.


def response_spectrum(response: Floats) -> Array:
    """For `gate_scores`, of `[..., distance behind the gate]`. Callers may keep it for reuse."""
    return np.conj(np.fft.rfft(response))


def gate_scores(probability: Array, spectra: Array) -> Floats:
    """The score of a gate in each bin, summed over classes such as signal levels.

    `probability` is `[class, depth]`, and `spectra` is `[..., class, frequency]`.
    """
    products = spectra * np.fft.rfft(probability)
    return np.fft.irfft(products.sum(axis=-2), probability.shape[-1])


class StrayLoss:
    """Stray light ends some of the cycles that would have reached a return behind it.

    Their share is e^−(G[depth] − G[gate]), where G is the running sum of the stray light. G is a
    steady rise plus a periodic part, so the scores of all gates remain one correlation.
    """

    def __init__(self, stray: Floats) -> None:
        self._stray = stray * (_MOST_STRAY / max(stray.sum(), _MOST_STRAY))
        rise = np.arange(len(stray)) * self._stray.mean()
        self._fading = np.exp(-rise)
        self._periodic = np.exp(self._stray.cumsum() - self._stray - rise)

    def passing(self, gate: int) -> Floats:
        """The share of cycles that it lets pass, by distance from a gate."""
        stray = np.concatenate([self._stray[gate:], self._stray[:gate]])
        return np.asarray(np.exp(stray - stray.cumsum()))

    def spectrum(self, response: Floats) -> Array:
        return response_spectrum(response * self._fading)

    def scores(self, probability: Array, spectra: Array) -> Floats:
        """As `gate_scores`, with spectra from `spectrum`."""
        return np.asarray(gate_scores(probability / self._periodic, spectra) * self._periodic)


@inline
def draw_depth(belief: Belief, rng: Array, last_group: Ints) -> int:
    """A Thompson draw from the posterior: first a group, then a bin in the group."""
    state, running = belief.state[0], belief.running
    for_group, for_lane = two_uniforms(rng)
    target, group = for_group * np.float32(state.surface), last_group[0]
    # Mostly it is the last group again. As a branch, the processor can run ahead on that guess.
    if not (group > 0 and running[np.uintp(group - 1)] < target <= running[np.uintp(group)]):
        group = 0
        for start in range(0, len(running), LANES):
            simd.keep_rolled()
            group += simd.first_at_least(load(running, start), target)
        last_group[0] = group
    sums = simd.running_sum(load(belief.mass, group * LANES))
    lane = simd.first_at_least(sums, simd.last_everywhere(sums) * for_lane)
    return int(group * LANES + lane)


@kernel
def draw_from_posterior(belief: Belief, rng: Array, last_group: Ints) -> int:
    """`draw_depth`, for callers outside kernels."""
    return draw_depth(belief, rng, last_group)


@kernel
def spread_evenly(number: int, bins: int) -> int:
    """Golden-ratio steps, which cover the period evenly after any number of them."""
    turns = number * _GOLDEN
    return int((turns - math.floor(turns)) * bins)
