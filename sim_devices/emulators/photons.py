"""The photons of one measurement, made as the clock advances."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from lidarctl.model.arrays import Array, Counts
from sim_devices.emulators.avalanches import TCSPC_READY, Electronics, Gate, detect, new_state
from sim_devices.emulators.returns import Returns, Surfaces, fold
from sim_devices.emulators.world import World

_MOVING_SLICE_S, _DRIFTING_SLICE_S = 10e-6, 1e-3
_LEAD_IN_DEAD_TIMES = 20


@dataclass
class Channel:
    """How the TCSPC is set."""

    code_ps: float = 4.0
    codes: int = 65_536
    histograms: bool = True
    offset_ps: float = 0.0
    sync_offset_ps: float = 0.0
    multistop: bool = True
    markers: int = 0b1111
    """The marker inputs that are switched on; input n is bit n − 1."""


class Photons:
    """Turns the world's state into time stamps."""

    def __init__(self, world: World, seed: np.random.SeedSequence) -> None:
        self._world = world
        self._stream: Array = seed.generate_state(1, np.uint64)
        self._returns = functools.lru_cache(maxsize=8)(self._fold)
        self.start(Channel(), 0.0)

    def start(self, channel: Channel, time_s: float, blind_s: float = 0.0) -> None:
        """Call the pulse at this time number 0. No photon is recorded for the first `blind_s`."""
        world, settings, truth = self._world, self._world.settings, self._world.truth
        self._electronics = Electronics(
            period_ps=1e12 / world.rate_hz,
            hold_off_ps=truth.hold_off_ns * 1e3,
            rearms_at_once=settings.rearm == "at-once",
            afterpulse_probability=float(settings.afterpulse_probability),
            afterpulse_decay_ps=settings.afterpulse_decay_ns * 1e3,
            ringing_ps=truth.ringing_ps,
            ringing_depth=float(settings.ringing_depth),
            jitter_ps=float(settings.jitter_ps),
            dead_time_ps=truth.tcspc_dead_time_ns * 1e3,
            multistop=channel.multistop,
            offset_ps=float(channel.offset_ps),
            code_ps=float(channel.code_ps),
            codes=channel.codes,
            histograms=channel.histograms,
        )
        self._shift_ps, self._state, self._start_s = channel.sync_offset_ps, new_state(), time_s
        if blind_s:
            self._state[TCSPC_READY] = blind_s * 1e12
        # The SPAD was counting before the measurement began, and may be blind at its start.
        self._made_ps = -_LEAD_IN_DEAD_TIMES * (truth.hold_off_ns + truth.tcspc_dead_time_ns) * 1e3

    def make(self, until_s: float, out: Counts) -> int:
        """Like `detect`, up to a time. The world has been as it is since the last call."""
        world, total = self._world, 0
        until_ps, gate = (until_s - self._start_s) * 1e12, self._gate()
        while self._made_ps < until_ps:
            time_s = self._start_s + max(self._made_ps, 0.0) / 1e12
            slice_s = min(self._steady_s(time_s), until_s - time_s)
            end_ps = min(max(self._made_ps, 0.0) + max(slice_s * 1e12, 1.0), until_ps)
            end_ps = until_ps if until_ps - end_ps < 1 else end_ps
            middle_s = time_s + slice_s / 2
            angles_deg = world.mirrors.angles_at(middle_s)
            surfaces = world.surfaces_at(angles_deg)
            steady_per_ps = (
                world.ambient_at(angles_deg, middle_s) / 1e3 + world.settings.dark_counts_hz / 1e12
            )
            if world.mode == "gated" and not world.gate_output:
                surfaces, steady_per_ps = Surfaces(), 0.0
            count = detect(
                self._electronics,
                gate,
                self._returns(surfaces, self._shift_ps),
                steady_per_ps,
                self._made_ps,
                end_ps,
                self._state,
                self._stream,
                out if self._electronics.histograms else out[total:],
            )
            if count < 0:
                return count
            total, self._made_ps = total + count, end_ps
        return total

    def _gate(self) -> Gate:
        world = self._world
        if world.mode != "gated":
            return Gate(0.0, 0.0, 0.0)
        every_ps = self._electronics.period_ps * world.gate_divider
        return Gate(world.gate_opens_ps - self._shift_ps, float(world.gate_width_ps), every_ps)

    def _steady_s(self, time_s: float) -> float:
        """For how long from this time the light can be taken as constant."""
        world = self._world
        here, there = world.mirrors.angles_at(time_s), world.mirrors.target_deg
        if math.dist(here, there) > 1e-5 and (
            world.target_m is not None or world.element(here) != world.element(there)
        ):
            return _MOVING_SLICE_S
        return _DRIFTING_SLICE_S if callable(world.ambient_scale) else math.inf

    def _fold(self, surfaces: Surfaces, shift_ps: float) -> Returns:
        world = self._world
        time_zero_s = (world.truth.time_zero_ps - shift_ps) / 1e12
        return fold(surfaces, world.pulse, 1 / world.rate_hz, time_zero_s)
