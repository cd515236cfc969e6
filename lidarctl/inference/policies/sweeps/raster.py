"""The usual raster: every pixel gets the same exposure, in one pass or under several gates."""

import math

import numpy as np

from lidarctl.inference.frame.band import Band
from lidarctl.inference.frame.levels import USUAL_SIGNAL
from lidarctl.inference.policies.blocks import Block, Stroke
from lidarctl.inference.policies.gate_search import gate_scores, response_spectrum
from lidarctl.inference.policies.gates import GateTable
from lidarctl.inference.policies.pace import Pace
from lidarctl.inference.policies.sweeps.mechanics import Mechanics
from lidarctl.inference.policies.sweeps.sweeping import RoundRequest, Sweeping
from lidarctl.inference.posterior.evidence import poisson_nats
from lidarctl.inference.posterior.results import FOUND
from lidarctl.inference.rules import FIXED, FREE_RUNNING, SEARCH, THOMPSON, UNIFORM, PolicySettings
from lidarctl.model.arrays import Array, Floats, Ints

_PASSES = 8  # For the policies that move the gate, if the mirrors are quick enough.
_SHARING_ROWS = 2  # Under one adaptive gate. Fewer suit it better, but cost more restarts.
_UNIFORM_ROWS = 24  # That get all their gates before the next ones begin.
_CONTEXT_ROWS = 4  # Round those that were lit, whose belief is updated with them.
_FINDING_NATS = 7.0  # Make the right one of some hundred depths the likeliest, half of the time.
_SHORTEST_ROUND_S = 0.3  # Between rounds, the mirrors may wait for the last photons to be read.
_CLEAR_GAIN = 1.15  # Over evenly spaced gates. Less may be noise in the depths that were learnt.
_PRECISION_WORTH = 0.01  # Of lighting a pixel that is sure, beside one that is not.
_UNSEEN_SHARE, _SPREAD_ZONES, _LEARNING = 0.3, 5, 0.5
"""Each block's depths are smoothed, and replace this much of the frame's. A share stays even."""


class Raster(Sweeping):
    EXPOSED_SHARE = 0.99
    """With this share of its exposure a pixel has had it: dwells are never exactly as planned."""

    def __init__(
        self, band: Band, policy: PolicySettings, gates: GateTable, mechanics: Mechanics
    ) -> None:
        super().__init__(band, policy, gates, mechanics)
        self.waits_for_counts = self._adaptive = policy.gating in (THOMPSON, SEARCH)
        cells, model = band.cells, band.model
        self._zone_bins = cells.zone_cells * cells.bins
        first_bins = np.arange(cells.zones) * self._zone_bins
        behind = (first_bins - model.zero_bins - model.near_m / model.bin_m + 2) % model.bins
        # Near surfaces are the more common.
        allowed = cells.by_zone(cells.allowed) * (1.5 - behind / model.bins)
        self._frame_depths = self._allowed = allowed / allowed.sum()
        """By zone: where the surfaces of the rows in hand seem to be."""
        self._last: tuple[Ints, Floats] | None = None
        """The last block's pixels, and their posteriors if its gate finds nothing."""
        self._planned_s = band.sums.exposure_s.copy()
        """Each pixel's exposure, with what is under way."""

    def update(self) -> range:
        band, rows = self.band, np.flatnonzero(self.band.sums.changed.any(axis=1))
        if not len(rows):
            return range(0)
        near = max(int(rows[0]) - _CONTEXT_ROWS, 0), int(rows[-1]) + 1 + _CONTEXT_ROWS
        band.update((near[0], min(near[1], len(band.rows))))
        return band.rows[slice(*near)]

    def plan(self, request: RoundRequest) -> list[Block]:
        self._planned_s = self.band.sums.exposure_s + request.awaited_s
        blocks, planned_s = list[Block](), 0.0
        length_s = request.length_s and max(request.length_s, _SHORTEST_ROUND_S)
        while planned_s < length_s and (block := self._next_block(request.pace)):
            blocks.append(block)
            planned_s += math.inf if self._adaptive else self.length_s(block)
        return blocks

    def _next_block(self, pace: Pace) -> Block | None:
        policy, mechanics = self._policy, self._mechanics
        passes = 1 if policy.gating in (FIXED, FREE_RUNNING) else _PASSES
        passes = min(passes, max(int(policy.exposure_s / mechanics.shortest_dwell_s), 1))
        passes = max(passes, math.ceil(policy.exposure_s / (0.9 * pace.longest_s)))
        dwell_s = max(policy.exposure_s / passes, mechanics.shortest_dwell_s)
        due = self._planned_s < self.EXPOSED_SHARE * policy.exposure_s
        if not due.any():
            return None
        done = np.rint(self._planned_s / dwell_s).astype(int)
        if policy.gating == UNIFORM:  # Each pixel must get every gate once.
            due[(int(due.any(axis=1).argmax()) // _UNIFORM_ROWS + 1) * _UNIFORM_ROWS :] = False
            due &= done == done[due].min()
        strokes = self._strokes(pace, due, dwell_s)
        places = np.concatenate([stroke.places for stroke in strokes]) - (self.band.rows.start, 0)
        self._planned_s[tuple(places.T)] += dwell_s
        even_bins = np.arange(done[due][0] % passes, passes) * self._model.bins // passes
        if self._adaptive:
            delay_ps: int | None = self._adaptive_gate(pace, places, dwell_s, even_bins[:_PASSES])
        elif policy.gating == UNIFORM:
            delay_ps = self._gates.delays_ps[even_bins[0]]
        else:
            delay_ps = None if self._free else self._gates.delays_ps[policy.fixed_gate]
        return Block(strokes, delay_ps)

    def _strokes(self, pace: Pace, due: Array, dwell_s: float) -> list[Stroke]:
        """To and fro over the pixels that are due, from the top, as far as a block reaches."""
        turn_s, strokes, left_s = self._mechanics.turn_s, list[Stroke](), pace.longest_s
        for row in np.flatnonzero(due.any(axis=1))[: _SHARING_ROWS if self._adaptive else None]:
            columns = np.flatnonzero(due[row])
            apart = np.abs(columns[[0, -1]] - self._beam_from(pace)[1])
            direction = 1 if apart[0] <= apart[1] else -1
            for run in np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)[::direction]:
                fitting = int((left_s - turn_s) / dwell_s)
                if strokes and fitting < min(len(run), 8):
                    return strokes
                lit = run[::direction][: max(fitting, 1)]
                dwells_s = np.full(len(lit), dwell_s)
                strokes.append(Stroke(self.band.rows[row], int(lit[0]), direction, dwells_s))
                left_s -= turn_s + len(lit) * dwell_s
                self._beam = self.band.rows[row], int(lit[-1])
        return strokes

    def _adaptive_gate(self, pace: Pace, places: Ints, dwell_s: float, even_bins: Ints) -> int:
        """The first of the gates that together would find most of these pixels.

        Search weighs each pixel's whole posterior, and Thompson one depth drawn from it. Pixels
        that are sure count for little. `even_bins` are the gates that uniform would still open.
        """
        gates, zone_bins = self._gates, self._zone_bins
        self._learn_from_last_block()
        chances = posteriors = self._posteriors(places)
        if self._policy.gating == THOMPSON:
            passed = posteriors.cumsum(axis=1) > self._draws.random((len(places), 1))
            chances = np.diff(passed, prepend=False)
        worth = np.where(self._sure_zones(places) < 0, 1.0, _PRECISION_WORTH)
        found = self._share_found(pace, places, dwell_s)
        opens = (np.arange(len(found)) * zone_bins - gates.lead_bins) % self._model.bins
        zones = _best_gates(worth @ chances, found, gates.reachable[opens], len(even_bins))
        even = (even_bins + gates.lead_bins) // zone_bins
        gain, even_gain = (
            worth @ posteriors @ (1 - _missed(found, each)) for each in (zones, even)
        )
        zone = int(zones[0] if gain > _CLEAR_GAIN * even_gain else even[0]) % len(found)
        self._last = places, posteriors * (1 - np.roll(found, zone)) + 1e-30
        return int(gates.delays_ps[opens[zone]])

    def _posteriors(self, places: Ints) -> Floats:
        """`[pixel, zone]`. Under a uniform prior, the rows before still tell where to look."""
        belief, where, cells = self.band.beliefs[0], tuple(places.T), self.band.cells
        seen, chances = belief.seen[where], belief.rivals[where] + np.float64(1e-12)
        # Gates are chosen for returns of the usual strength, which little light rules out.
        passes = belief.passes.reshape(*belief.lit.shape, -1)[where][:, : cells.number]
        nats = poisson_nats(belief.ambient[where].mean(), USUAL_SIGNAL * self._model.taps).sum()
        chances *= np.exp(-np.minimum(nats * passes[:, :: cells.zone_cells], 4.0))
        favourite = seen["confidence"] * (seen["confidence"] > seen["no_return"])
        chances[np.arange(len(seen)), seen["cell"] // cells.zone_cells] += favourite
        if belief.coupling.is_none and not len(belief.depth_map):
            chances = self._frame_depths * np.where(belief.lit[where][:, None], chances, 1.0)
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))

    def _sure_zones(self, places: Ints) -> Ints:
        """−1 where there is none."""
        belief, where = self.band.beliefs[0], tuple(places.T)
        sure = belief.lit[where] & (belief.seen["confidence"][where] > FOUND)
        return np.where(sure, belief.seen["cell"][where] // self.band.cells.zone_cells, -1)

    def _share_found(self, pace: Pace, places: Ints, dwell_s: float) -> Floats:
        """In one pass, by the zone of a return behind the first that the gate sees."""
        gates, model = self._gates, self._model
        ambient = float(self.band.beliefs[0].ambient[tuple(places.T)].mean())
        passes = dwell_s * self._passes_hz(pace)
        nats = passes * poisson_nats(ambient, USUAL_SIGNAL * model.taps).sum()
        watched = np.roll(gates.watched(ambient), -gates.lead_bins)[:: self._zone_bins]
        # A weak return takes several passes, and each counts as its part of that.
        needed = min(_FINDING_NATS, nats * watched.max() / 2)
        sigmas = (nats * watched - needed) / np.sqrt(2 * nats * watched + 1e-9)
        found = (1 + np.tanh(0.8 * sigmas)) / 2  # Close to the normal distribution.
        return np.asarray(found * (0.99 + 0.01 * watched))  # If it finds all, near ones gain most.

    def _learn_from_last_block(self) -> None:
        """Where its pixels were found, and where the others may yet be."""
        if self._last is None:
            return
        (places, missed), zones = self._last, len(self._allowed)
        sure = (found := self._sure_zones(places)) >= 0
        depths = (missed[~sure] / missed[~sure].sum(axis=1, keepdims=True)).sum(axis=0)
        depths += np.bincount(found[sure], minlength=zones)
        depths = np.convolve(np.tile(depths, 3), np.ones(_SPREAD_ZONES), "same")[zones : 2 * zones]
        depths *= self._allowed > 0
        depths = (1 - _UNSEEN_SHARE) * depths / depths.sum() + _UNSEEN_SHARE * self._allowed
        self._frame_depths = self._frame_depths + _LEARNING * (depths - self._frame_depths)


def _missed(found: Floats, zones: Ints) -> Floats:
    """The share of returns in each zone that none of these gates finds."""
    return np.asarray(np.prod([1 - np.roll(found, zone) for zone in zones], axis=0))


def _best_gates(worth: Floats, found: Floats, reachable: Array, count: int) -> Ints:
    """The zones of so many gates that together find most. Those that find most alone come first."""
    spectrum = response_spectrum(found[None])

    def scores(left: Floats) -> Floats:
        return np.asarray(gate_scores(left[None], spectrum) * np.where(reachable, 1.0, 0.5))

    # From even spacing, each gate in turn moves to where it adds most to the others.
    alone = scores(worth)
    zones = (int(alone.argmax()) + np.arange(count) * len(worth) // count) % len(worth)
    for i in list(range(count))[::-1] * 2:
        zones[i] = scores(worth * _missed(found, np.delete(zones, i))).argmax()
    return np.asarray(zones[np.argsort(-alone[zones])])
