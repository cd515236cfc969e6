"""The gate policies for stepping, where a gate is slow to move: where it goes, and how long for."""

import functools
import math
from collections.abc import Callable

import numpy as np

from lidarctl.inference.open_pixel import OpenPixel
from lidarctl.inference.policies.blocks import Block, Stroke
from lidarctl.inference.policies.gate_search import draw_from_posterior, spread_evenly
from lidarctl.inference.policies.gates import GateTable
from lidarctl.inference.policies.pace import Pace
from lidarctl.inference.posterior.belief import SIGNAL
from lidarctl.inference.posterior.evidence import poisson_nats
from lidarctl.inference.rules import FIXED, FREE_RUNNING, SEARCH, UNIFORM
from lidarctl.inference.simd import LANES
from lidarctl.model.arrays import Array

_TELLING_NATS = 3.0
"""The evidence after which a hypothesis is mostly settled, one way or the other."""
_LENGTHS_MS = np.array([1, 2, 3, 5, 8, 13, 20, 35, 60, 110, 200])
_LOG_STEP = 0.25  # Rates are rounded to such steps, so that their responses can be reused.
_LEAST_NATS, _MOST_NATS, _LEAST_AMBIENT = 1e-3, 1e4, 1e-5  # Bound the number of those responses.
_UNIFORM_GATES, _LEAST_DRAWS = 16, 8  # Gates that a pixel gets within its cap, at least.
_SET_OFF_EARLY_ABOVE = 0.8
"""The share of pixels that one block settles, above which the mirrors leave before the result is
known. Coming back costs about three times what setting off early saves."""
_SETTLED = 0.9999  # The confidence beyond which only precision is left to gain.
_AT_ONCE_MEMORY, _EXPOSURE_MEMORY = 16, 8  # In pixels.
_OVERSHOOT = 0.75  # Of a pixel's last block. If that counted as needed, blocks would keep growing.
_LEAST_NEEDED_S = 1e-4


class Stepping:
    """One pixel at a time, in the order of a path. Gates are delays in ps; None is free-running."""

    own_gate: Callable[..., int | None] | None = None
    """A researcher's own policy: `ask_for_gate`, with its positional arguments given."""
    _pace: Pace
    _delay_ps: int | None

    def __init__(self, pixel: OpenPixel, gates: GateTable, block_ms: int | None) -> None:
        """`block_ms` overrides every length."""
        self._block_ms = block_ms
        self._open, self._places, self._gates = pixel, pixel.task.places, gates
        self._model, self._policy = pixel.rules.model, pixel.rules.policy
        self._begun = self._blocks = self._length_ms = 0
        self._typical_exposure_s, self._first_block = 0.0, True
        self._at_once = 0.0
        """The share of recent pixels that one block settled."""
        self._draws = np.random.default_rng([self._policy.seed, *self._places[:1].ravel()])
        self._share = functools.lru_cache(2048)(self._settled_share)
        self._spectrum = functools.lru_cache(2048)(
            lambda *at: gates.stray_loss.spectrum(self._share(*at))
        )

    def choose(self, pace: Pace, delay_ps: int | None) -> Block:
        self._pace, self._delay_ps = pace, delay_ps
        if self._begun < self._open.begun:
            self._begin_pixel()
        exposed_s = self._open.exposure_s
        left_ms = max(round((self._policy.exposure_s - exposed_s) * 1e3), 1)
        longest_ms = min(max(int(pace.longest_s * 1e3), 1), left_ms)
        self._blocks += 1
        delay_ps, length_ms = self._gate_and_length(exposed_s, longest_ms)
        self._length_ms = min(self._block_ms or length_ms, left_ms)
        stroke = Stroke(*self._open.place, 0, np.array([self._length_ms / 1e3]))
        self._first_block, last_block = not exposed_s, self._length_ms == left_ms
        exact = not self._policy.stop_below or last_block
        ends = last_block or (self._first_block and self._at_once > _SET_OFF_EARLY_ABOVE)
        if ends and self._begun < len(self._places):
            row, column = self._places[self._begun].tolist()
            return Block([stroke], delay_ps, exact=exact, ahead=(row, column))
        return Block([stroke], delay_ps, exact=exact)

    def _begin_pixel(self) -> None:
        if self._blocks:
            self._at_once += (self._first_block - self._at_once) / _AT_ONCE_MEMORY
            exposure_s = self._open.pixels["exposure_s"][tuple(self._places[self._begun - 1])]
            needed_s = max(exposure_s - _OVERSHOOT * self._length_ms / 1e3, _LEAST_NEEDED_S)
            typical_s = self._typical_exposure_s or needed_s
            self._typical_exposure_s = typical_s + (needed_s - typical_s) / _EXPOSURE_MEMORY
        self._begun = self._open.begun

    def _gate_and_length(self, exposed_s: float, longest_ms: int) -> tuple[int | None, int]:
        policy, pace, delays_ps = self._policy, self._pace, self._gates.delays_ps
        if policy.gating in (FIXED, FREE_RUNNING):
            gate = None if policy.gating == FREE_RUNNING else delays_ps[policy.fixed_gate]
            if not policy.stop_below:
                return gate, longest_ms
            # Balances the overhead of many blocks against overshooting in the last.
            expected_s = max(self._typical_exposure_s, exposed_s)
            return gate, _whole_ms(math.sqrt(expected_s * pace.step_s), longest_ms)
        length_ms = _whole_ms(pace.step_s + pace.gate_change_s, longest_ms)
        if policy.gating == UNIFORM:
            length_ms = min(length_ms, _whole_ms(policy.exposure_s / _UNIFORM_GATES, longest_ms))
            return delays_ps[spread_evenly(self._blocks, self._model.bins)], length_ms
        if self.own_gate:
            place, lead_bins = self._open.place, self._gates.lead_bins
            gate = self.own_gate(place=place, exposure_s=exposed_s, lead_bins=lead_bins)
            return None if gate is None else delays_ps[gate], length_ms if exposed_s else 1
        found = exposed_s and self._open.result["confidence"][0] > _SETTLED
        if not policy.stop_below and found:
            return self._thompson(longest_ms), longest_ms
        if self._open.belief.state["ambient"][0] == 0:  # A short look: the return may be strong.
            return self._thompson(1), 1
        if policy.gating == SEARCH:
            return self._search(longest_ms)
        length_ms = _whole_ms(policy.exposure_s / _LEAST_DRAWS, length_ms)
        return self._thompson(length_ms), length_ms

    def _thompson(self, length_ms: int) -> int:
        """The gate before a drawn depth, unless the present one sees it better for its time."""
        belief, gates, pace = self._open.belief, self._gates, self._pace
        rng = np.array([self._draws.integers(2**63)], np.uint64)
        depth = draw_from_posterior(belief, rng, np.zeros(1, np.int64))
        wanted_ps = gates.before(depth)
        if self._delay_ps is None:
            return wanted_ps
        watched = gates.watched(float(belief.state["ambient"][0]))
        here, there = (
            (watched * gates.stray_loss.passing(gate))[(depth - gate) % len(watched)]
            for gate in map(gates.bin_of, (self._delay_ps, wanted_ps))
        )
        block_s = length_ms / 1e3 + pace.step_s
        stay = here > 0 and here / block_s >= there / (block_s + pace.gate_change_s)
        return self._delay_ps if stay else wanted_ps

    def _settled_share(self, ambient_step: int, nats_step: int) -> Array:
        """The share of a depth's probability that a block settles, by distance from the gate."""
        watched = self._gates.watched(math.exp(ambient_step * _LOG_STEP))
        return np.asarray(-np.expm1(-math.exp(nats_step * _LOG_STEP) * watched / _TELLING_NATS))

    def _search(self, longest_ms: int) -> tuple[int, int]:
        """The gate and length that settle most probability per unit of rig time."""
        model, belief, gates, pace = self._model, self._open.belief, self._gates, self._pace
        state, delay_ps = belief.state[0], self._delay_ps
        ambient, count = float(state["ambient"]), int(state["levels"])
        joint = belief.joint[: len(belief.depth_prior) * count].reshape(-1, count, LANES)
        joint = joint.transpose(1, 0, 2).reshape(count, -1)[:, : model.bins]
        signals = np.outer(belief.levels[SIGNAL, :count], model.taps)
        nats_per_pass = poisson_nats(ambient, signals).sum(axis=1)
        cycle_s = gates.assumptions.cycle_s(-math.expm1(-ambient * model.bins))
        lengths_ms = _LENGTHS_MS[: max(int(np.searchsorted(_LENGTHS_MS, longest_ms, "right")), 1)]
        nats = np.outer(lengths_ms / 1e3 / cycle_s, nats_per_pass)
        steps = (
            np.rint(np.log(np.clip(nats, _LEAST_NATS, _MOST_NATS)) / _LOG_STEP).astype(int).tolist()
        )
        ambient_step = round(math.log(max(ambient, _LEAST_AMBIENT)) / _LOG_STEP)
        if delay_ps is not None:  # Mostly, nothing can beat the shortest block with no move.
            gate, shortest_s = gates.bin_of(delay_ps), 1e-3 + pace.step_s
            shares = np.array([self._share(ambient_step, step) for step in steps[0]])
            shares *= gates.stray_loss.passing(gate)
            gain = np.vdot(np.concatenate([joint[:, gate:], joint[:, :gate]], axis=1), shares)
            if gain / shortest_s >= joint.sum() / (shortest_s + min(pace.gate_change_s, 1e-3)):
                return delay_ps, 1
        spectra = np.array([[self._spectrum(ambient_step, step) for step in row] for row in steps])
        gains = gates.stray_loss.scores(joint, spectra)
        block_s = lengths_ms / 1e3 + pace.step_s
        rates = gains * gates.reachable / (block_s + pace.gate_change_s)[:, None]
        length, best = np.unravel_index(rates.argmax(), rates.shape)
        if delay_ps is not None:
            staying = gains[:, gates.bin_of(delay_ps)] / block_s
            if staying.max() >= rates.max():
                return delay_ps, int(lengths_ms[staying.argmax()])
        return gates.delays_ps[best], int(lengths_ms[length])


def _whole_ms(duration_s: float, longest_ms: int) -> int:
    return min(max(round(duration_s * 1e3), 1), longest_ms)
