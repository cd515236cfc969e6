"""How long a pixel takes to become sure, stepping and sweeping: a model of the block loop.

Each time the detector is armed for the return, a pixel gains a known amount of evidence. What
differs between the modes is how often that happens, and what is paid for moving gate and mirrors.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lidarctl.acquisition.costs import STEP_S
from lidarctl.model.arrays import Floats

_LONGEST_BLOCK_MS = 200
_MOST_GATES, _BATCH_MS = 24, 50
# The figures below were fitted to emulated scans; docs/calibration.md says how well.
_UNKNOWN_SIGNAL_NATS = 2.0
_LOOK_NATS = 3.0
_MISSED_LOOKS = 2.0
"""How many more looks a search takes than one that never missed or chased a false peak."""
_NEIGHBOUR_NATS = 1.0
_EDGE_SHARE = 0.06
"""Of pixels whose neighbours mislead them."""
_RASTER_NATS, _RASTER_PHOTONS = 7.7, 4.0
"""For 1 % of wrong pixels: evidence beyond what it takes to find the return, and spare photons."""
_LINK_USED = 0.89
"""By a free-running sweep, which pauses whenever reading falls behind."""
_PASSES, _LIGHT, _BATCHING, _ALONE = 1.0, 1.8, 0.14, 3.7
"""A sweep's time in passes at full speed, in exposures that would just do, and in their geometric
mean with a batch's overhead; and how many times that light it needs without neighbours."""
_GATES_A_PHOTON = 0.092
"""Pile-up shortens a gate's sight, so each ambient photon a period takes this many more gates."""


class PixelTime(NamedTuple):
    pixel_ms: float
    block_ms: int


@dataclass(frozen=True, eq=False)
class Forecast:
    """A rig in some light."""

    period_ns: float
    bin_ns: float
    taps: Floats
    """Share of the pulse in each bin."""
    dead_ns: float
    gate_width_ns: float
    lead_ns: float
    """From a gate's opening to the earliest return that it can use."""
    start_stop_ms: float
    gate_change_ms: float
    mirror_move_ms: float
    link_hz: float
    shortest_dwell_ms: float
    """Of a pixel in a sweep."""
    turn_ms: float
    restart_ms: float
    columns: int
    ambient_per_ns: float
    signal_per_pulse: float
    stop_below: float

    def attenuated(self, transmission: float) -> "Forecast":
        return replace(
            self,
            ambient_per_ns=self.ambient_per_ns * transmission,
            signal_per_pulse=self.signal_per_pulse * transmission,
        )

    def free_running(self, neighbours: bool) -> PixelTime:
        nats = self._sure_nats + self._finding_nats
        if neighbours:
            nats = self._sure_nats + _NEIGHBOUR_NATS + _EDGE_SHARE * self._finding_nats
        dwell = self._dwell(self._free_exposure_ms(nats), self._free_hz)
        return PixelTime(self.mirror_move_ms + dwell.pixel_ms, dwell.block_ms)

    def gated(self, neighbours: bool) -> PixelTime:
        """Look through the period gate by gate, then confirm with the gate on the return."""
        searching = min(self._searching(gates) for gates in range(1, _MOST_GATES + 1))
        searching = min(searching, self._waiting())
        if not neighbours:
            return PixelTime(self.mirror_move_ms + searching.pixel_ms, searching.block_ms)
        staying = self._gated_dwell(self._sure_nats + _NEIGHBOUR_NATS, 0.0)
        moves = min(staying.pixel_ms / self._gated_dwell(0, 0).pixel_ms - 1, 1) / 2
        pixel_ms = staying.pixel_ms + moves * self.gate_change_ms + _EDGE_SHARE * searching.pixel_ms
        return PixelTime(self.mirror_move_ms + pixel_ms, staying.block_ms)

    def sweeping_ms(self, neighbours: bool, gated: bool = True) -> float:
        """Adaptive strokes."""
        nats = (self._sure_nats + _NEIGHBOUR_NATS) * (1 if neighbours else _ALONE)
        light_ms = self._free_exposure_ms(nats) * max(self._free_hz / self.link_hz, 1)
        if gated:  # The divider keeps the rate to what the link can carry.
            light_ms = self._gated_exposure_ms(nats, 0.0) * max(self._gated_hz / self.link_hz, 1)
        batch_ms = self.restart_ms + gated * self.gate_change_ms
        passing_ms = self.shortest_dwell_ms + self.turn_ms / self.columns
        gates = 1 + gated * _GATES_A_PHOTON * self.ambient_per_ns * self.period_ns
        lit_ms = gates * (_PASSES * passing_ms + _LIGHT * light_ms)
        return lit_ms + _BATCHING * math.sqrt(batch_ms * lit_ms)

    @property
    def raster_exposure_ms(self) -> float:
        """The usual raster runs freely, and gives every pixel as much as the unluckiest need."""
        spare_nats = _RASTER_PHOTONS * self._nats_per_pass / self.signal_per_pulse
        needed_ms = self._free_exposure_ms(self._finding_nats + _RASTER_NATS + spare_nats)
        return max(needed_ms, self.shortest_dwell_ms)

    def raster_ms(self, exposure_ms: float, gated: bool = False) -> float:
        """A sweep with one exposure for all."""
        lit_ms = max(exposure_ms, self.shortest_dwell_ms) + self.turn_ms / self.columns
        behind = 1 if gated else self._free_hz / self.link_hz / _LINK_USED
        return lit_ms * max(behind, 1) * (1 + self.restart_ms / _BATCH_MS)

    def fixed_step_ms(self, exposure_ms: float, gated: bool) -> float:
        """Stepping with one exposure for all."""
        rate_hz = self._gated_hz if gated else self._free_hz
        dwell = self._dwell(exposure_ms, rate_hz, whole=not gated)
        gate_moves = gated * exposure_ms / dwell.block_ms
        return self.mirror_move_ms + dwell.pixel_ms + gate_moves * self.gate_change_ms

    def _searching(self, gates: int) -> PixelTime:
        usable_ns = max(self.gate_width_ns - self.lead_ns, self.bin_ns)
        looks = max(gates, self.period_ns / usable_ns)
        watched_ns = self.period_ns / looks
        look_ms = max(self._gated_exposure_ms(_LOOK_NATS, watched_ns / 2), 1)
        look = self._dwell(look_ms, self._gated_hz, whole=True)
        gained = look_ms / self._gated_exposure_ms(1, watched_ns / 2)
        left = self._sure_nats + self._finding_nats - gained
        pixel_ms = (1 + (looks - 1) / 2 * _MISSED_LOOKS) * (look.pixel_ms + self.gate_change_ms)
        if left > 0:
            pixel_ms += self.gate_change_ms + self._gated_dwell(left, 0.0).pixel_ms
        return PixelTime(pixel_ms, look.block_ms)

    def _waiting(self) -> PixelTime:
        """Where moving the gate is dear, it is moved only for the returns that it cannot see."""
        dwell = self._gated_dwell(self._sure_nats + self._finding_nats, 0.7 * self.gate_width_ns)
        unseen = 1 - max(self.gate_width_ns - self.lead_ns, self.bin_ns) / self.period_ns
        moves = unseen / (1 - unseen)
        return PixelTime(dwell.pixel_ms * (1 + moves) + moves * self.gate_change_ms, dwell.block_ms)

    def _gated_dwell(self, nats: float, beyond_lead_ns: float) -> PixelTime:
        return self._dwell(self._gated_exposure_ms(nats, beyond_lead_ns), self._gated_hz)

    def _gated_exposure_ms(self, nats: float, beyond_lead_ns: float) -> float:
        armed = math.exp(-min(self.ambient_per_ns * (self.lead_ns + beyond_lead_ns), 200))
        return nats / self._nats_per_pass * self._cycle_ns / armed / 1e6

    def _free_exposure_ms(self, nats: float) -> float:
        armed = 1 - self._free_hz * self.dead_ns / 1e9
        return nats / self._nats_per_pass * self.period_ns / armed / 1e6

    def _dwell(self, exposure_ms: float, rate_hz: float, whole: bool = False) -> PixelTime:
        """In blocks that balance their overhead against overshooting in the last."""
        overhead_ms = self.start_stop_ms + STEP_S * 1e3
        block_ms = exposure_ms if whole else math.sqrt(2 * exposure_ms * overhead_ms)
        block_ms = min(max(round(block_ms), 1), _LONGEST_BLOCK_MS)
        blocks = max(exposure_ms / block_ms + 0.5 * (not whole), 1)
        return PixelTime(
            blocks * (overhead_ms + block_ms * max(rate_hz / self.link_hz, 1)), block_ms
        )

    @property
    def _nats_per_pass(self) -> float:
        ambient = max(self.ambient_per_ns * self.bin_ns, 1e-9)
        signals = self.signal_per_pulse * self.taps
        return float(((ambient + signals) * np.log1p(signals / ambient) - signals).sum())

    @property
    def _sure_nats(self) -> float:
        return -math.log(self.stop_below)

    @property
    def _finding_nats(self) -> float:
        """For telling one place from all the others that a pulse could have."""
        places = self.period_ns / self.bin_ns * float(self.taps @ self.taps)
        return math.log(max(places, 1)) + _UNKNOWN_SIGNAL_NATS

    @property
    def _photon_chance(self) -> float:
        return -math.expm1(-self.ambient_per_ns * self.gate_width_ns - self.signal_per_pulse)

    @property
    def _cycle_ns(self) -> float:
        """From one armed gate to the next."""
        wait_ns = min(1 / max(self.ambient_per_ns, 1e-9), self.gate_width_ns / 2)
        missed = math.ceil((wait_ns + self.dead_ns) / self.period_ns) - 1
        return self.period_ns * (1 + self._photon_chance * missed)

    @property
    def _gated_hz(self) -> float:
        return self._photon_chance / self._cycle_ns * 1e9

    @property
    def _free_hz(self) -> float:
        photons_per_ns = self.ambient_per_ns - math.expm1(-self.signal_per_pulse) / self.period_ns
        return 1e9 * photons_per_ns / (1 + photons_per_ns * self.dead_ns)
