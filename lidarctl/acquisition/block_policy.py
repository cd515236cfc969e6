"""The gate policies for a gate that is slow to move: where it goes, and for how long."""

import functools
import math

import numpy as np

from lidarctl.acquisition.assumptions import Assumptions
from lidarctl.acquisition.blocks import Overheads
from lidarctl.inference.belief import Belief
from lidarctl.inference.model import Model
from lidarctl.inference.policy import (
    FIXED,
    FREE_RUNNING,
    SEARCH,
    UNIFORM,
    Policy,
    draw_from_posterior,
    spread_evenly,
)
from lidarctl.inference.simd import LANES
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.timing import Timing

_TELLING_NATS = 3.0
"""The evidence after which a hypothesis is mostly settled, one way or the other."""
_LENGTHS_MS = np.array([1, 2, 3, 5, 8, 13, 20, 35, 60, 110, 200])
_LOG_STEP = 0.25  # Rates are rounded to such steps, so that their kernels can be reused.
_UNIFORM_GATES = 16
_FOUND = 0.9999


class BlockPolicy:
    """Gates are delays in ps; None is free-running."""

    def __init__(
        self, model: Model, policy: Policy, assumptions: Assumptions, overheads: Overheads
    ) -> None:
        self._model = model
        self._policy = policy
        self._assumptions = assumptions
        self._overheads = overheads
        self._blocks = 0
        self._typical_exposure_s = 0.0
        width_s = model.bin_width_s
        self._lead_bins = policy.lead_bins + math.ceil(assumptions.ringing_s / width_s)
        self._delays_ps = np.array([assumptions.delay_ps(g * width_s) for g in range(model.bins)])
        self._reachable = np.array(
            [self._bin_of(delay_ps) == g for g, delay_ps in enumerate(self._delays_ps)]
        )
        # The share of a pulse that falls in the gate's usable bins, by its distance from the gate.
        usable = assumptions.gate(self._delays_ps[0]).usable(Timing(model.bins, width_s))
        usable = np.roll(usable, -self._bin_of(self._delays_ps[0]))
        seen = sum(
            share * np.roll(usable, -(model.first_tap + j)) for j, share in enumerate(model.taps)
        )
        self._seen: Floats = np.asarray(seen) * (np.arange(model.bins) >= self._lead_bins)
        self._spectrum = functools.lru_cache(2048)(self._gain_spectrum)

    def _bin_of(self, delay_ps: int) -> int:
        opens_s = self._assumptions.gate(delay_ps).opens_s
        return round(opens_s / self._model.bin_width_s) % self._model.bins

    def pixel_took(self, exposed_ms: int, last_block_ms: int) -> None:
        needed_s = (exposed_ms - 0.75 * last_block_ms) / 1e3  # Else long blocks would breed longer.
        typical_s = self._typical_exposure_s or needed_s
        self._typical_exposure_s = typical_s + (needed_s - typical_s) / 8

    def choose(
        self,
        belief: Belief,
        delay_ps: int | None,
        exposed_s: float,
        confidence: float,
        longest_ms: int,
    ) -> tuple[int | None, int]:
        """The next block's gate and length, given the gate in place."""
        policy, overheads = self._policy, self._overheads
        self._blocks += 1
        if policy.gating in (FIXED, FREE_RUNNING):
            gate = (
                None if policy.gating == FREE_RUNNING else int(self._delays_ps[policy.fixed_gate])
            )
            if not policy.stop_below:
                return gate, longest_ms
            # Balances the overhead of many blocks against overshooting in the last.
            expected_s = max(self._typical_exposure_s, exposed_s)
            return gate, _whole_ms(math.sqrt(expected_s * overheads.block_s), longest_ms)
        length_ms = _whole_ms(overheads.block_s + overheads.gate_change_s, longest_ms)
        if policy.gating == UNIFORM:
            length_ms = min(length_ms, _whole_ms(policy.exposure_s / _UNIFORM_GATES, longest_ms))
            return int(self._delays_ps[spread_evenly(self._blocks, self._model.bins)]), length_ms
        if not policy.stop_below and confidence > _FOUND:  # What is left to gain is precision.
            return self._thompson(belief, delay_ps, longest_ms), longest_ms
        if policy.gating == SEARCH and belief.state["ambient"][0] > 0:
            return self._search(belief, delay_ps, longest_ms)
        if belief.state["ambient"][0] == 0:  # A short look first: the return may be strong.
            length_ms = 1
        return self._thompson(belief, delay_ps, length_ms), length_ms

    def _watched(self, ambient: float) -> Floats:
        """By distance from the gate: how much of a return is seen, given earlier photons."""
        return np.asarray(self._seen * np.exp(-ambient * np.arange(self._model.bins)))

    def _thompson(self, belief: Belief, delay_ps: int | None, length_ms: int) -> int:
        bins, depth = self._model.bins, draw_from_posterior(belief)
        wanted_ps = int(self._delays_ps[(depth - self._lead_bins) % bins])
        if delay_ps is None:
            return wanted_ps
        watched = self._watched(float(belief.state["ambient"][0]))
        here, there = (watched[(depth - self._bin_of(d)) % bins] for d in (delay_ps, wanted_ps))
        block_s = length_ms / 1e3 + self._overheads.block_s
        stay = here > 0 and here / block_s >= there / (block_s + self._overheads.gate_change_s)
        return delay_ps if stay else wanted_ps

    def _gain_spectrum(self, ambient_step: int, nats_step: int) -> Array:
        nats = math.exp(nats_step * _LOG_STEP) * self._watched(math.exp(ambient_step * _LOG_STEP))
        return np.conj(np.fft.rfft(-np.expm1(-nats / _TELLING_NATS)))

    def _search(self, belief: Belief, delay_ps: int | None, longest_ms: int) -> tuple[int, int]:
        """The gate and length that settle most probability per unit of rig time."""
        model, state, overheads = self._model, belief.state[0], self._overheads
        ambient, count = float(state["ambient"]), int(state["levels"])
        joint = belief.joint[: len(belief.prior) * count].reshape(-1, count, LANES)
        spectra = np.fft.rfft(joint.transpose(1, 0, 2).reshape(count, -1)[:, : model.bins])
        signals = np.outer(belief.levels[0, :count], model.taps)
        nats_per_pass = ((ambient + signals) * np.log1p(signals / ambient) - signals).sum(axis=1)
        period_s, dead_s = self._assumptions.period_s, self._assumptions.dead_s
        cycle_s = period_s * (1 - math.expm1(-ambient * model.bins) * round(dead_s / period_s))
        lengths_ms = _LENGTHS_MS[: max(int(np.searchsorted(_LENGTHS_MS, longest_ms, "right")), 1)]
        nats = np.outer(lengths_ms / 1e3 / cycle_s, nats_per_pass)
        steps = np.rint(np.log(np.clip(nats, 1e-3, 1e4)) / _LOG_STEP).astype(int).tolist()
        ambient_step = round(math.log(max(ambient, 1e-5)) / _LOG_STEP)
        kernels = np.array([[self._spectrum(ambient_step, step) for step in row] for row in steps])
        gains = np.fft.irfft((kernels * spectra).sum(axis=1), model.bins)
        block_s = lengths_ms / 1e3 + overheads.block_s
        rates = gains * self._reachable / (block_s + overheads.gate_change_s)[:, None]
        length, gate = np.unravel_index(rates.argmax(), rates.shape)
        if delay_ps is not None:
            staying = gains[:, self._bin_of(delay_ps)] / block_s
            if staying.max() >= rates.max():
                return delay_ps, int(lengths_ms[staying.argmax()])
        return int(self._delays_ps[gate]), int(lengths_ms[length])


def _whole_ms(duration_s: float, longest_ms: int) -> int:
    return min(max(round(duration_s * 1e3), 1), longest_ms)
