"""The default sweep: a first look, then rounds of the strokes that remove most errors a second."""

import math

import numpy as np

from lidarctl.inference.frame.band import Band
from lidarctl.inference.policies.blocks import Block
from lidarctl.inference.policies.gate_search import spread_evenly
from lidarctl.inference.policies.gates import GateTable
from lidarctl.inference.policies.sweeps import gains, strokes
from lidarctl.inference.policies.sweeps.gains import CANDIDATES, DWELLS, Doubts, Owed, Sight
from lidarctl.inference.policies.sweeps.goals import Goal
from lidarctl.inference.policies.sweeps.mechanics import Mechanics
from lidarctl.inference.policies.sweeps.strokes import UNLIT, Spans
from lidarctl.inference.policies.sweeps.sweeping import RoundRequest, Sweeping
from lidarctl.inference.rules import FIXED, SEARCH, THOMPSON, PolicySettings
from lidarctl.inference.simd import LANES, aligned_zeros
from lidarctl.model.arrays import Array, Ints

_FIRST_GATES = 4
_THRIFT = 0.6
"""The price of time, over the best block's gain a second. What is left out now needs a turn and a
restart of its own later, so a block takes more than its very best pixels."""
_NEIGHBOURS_HELP = 1.3  # On a pixel's own evidence, as those beside it are lit too.
_LATER_BLOCKS_SHARE = 0.2  # Of the last price. A block that gains less can wait for the next round.
_LEAST_KEPT, _MOST_KEPT = 0.3, 3.0  # Of a promised gain.
_LEAST_RESTARTS = 1.5
_MOST_TRIALS, _PRICE_SLACK = 60, 1.4
_LEAST_PRICE = 1e-7  # Wrong pixels a second.
_CANDIDATE_POWER = 0.6  # Below 1, so that depths with little doubt get some candidates too.


class Rounds(Sweeping):
    def __init__(
        self, band: Band, policy: PolicySettings, gates: GateTable, mechanics: Mechanics
    ) -> None:
        super().__init__(band, policy, gates, mechanics)
        rows, columns = band.sums.exposure_s.shape
        self.goal = Goal(band, policy, mechanics.shortest_dwell_s)
        self._times = strokes.times_of(mechanics, columns)
        self._gains = aligned_zeros(rows * columns * len(DWELLS) * CANDIDATES).reshape(
            rows, columns, -1
        )
        self._price, self._blocks = 1e3, 0
        self._promised = np.zeros((rows, columns))
        """The gain that is expected of each pixel's light under way."""
        self._excess, self._kept = math.inf, 1.0
        self._guided = bool(len(band.beliefs[0].depth_map))

    def update(self) -> range:
        if not (self._guided or self.band.sums.exposure_s.any()):
            return range(0)
        self.band.update()
        return self.band.rows

    def first_look(self, request: RoundRequest) -> list[Block]:
        """A first look at every other row, at top speed, with gates that go round the depths."""
        model, blocks = self._model, list[Block]()
        if request.awaited.any() or request.most_s <= 0:
            return blocks
        rows, columns = self._gains.shape[:2]
        nearest = int(model.zero_bins + model.near_m / model.bin_m) % model.bins
        allowed = (
            nearest + np.flatnonzero(np.roll(model.allowed[: model.bins], -nearest))
        ) % model.bins
        gates = 1 if self._free or self._policy.gating == FIXED else _FIRST_GATES
        every = min(2 * gates, rows)
        for number in range(gates):
            lit = np.arange(number * every // gates, rows, every)
            dwells = np.zeros((len(lit), columns), np.int8)
            gate = self._gates.before(int(allowed[number * len(allowed) // gates]))
            if self._policy.gating == FIXED:
                gate = self._gates.delays_ps[self._policy.fixed_gate]
            if number * every // gates < (number + 1) * every // gates:
                ones = np.ones((*dwells.shape, 1), np.float32)
                spans = strokes.spans_of(ones, dwells, self._times, request.pace.longest_s / 2)
                blocks.append(self._block(request, gate, spans, lit, dwells))
        return blocks

    def plan(self, request: RoundRequest) -> list[Block]:
        if not self._guided and not self.band.sums.exposure_s.any():
            return self.first_look(request)
        wanted, owed = self.goal.in_doubt(), None
        if not any(each.any() for each in wanted):
            owed = self.goal.owed(check=not request.awaited.any())
            owed.passes[request.awaited] = 0
        wanted = [each & ~request.awaited for each in wanted]
        enough = self._enough_gain(request.awaited) if owed is None else math.inf
        if min(enough, request.length_s) <= 0 or not (
            owed.passes.any() if owed else any(each.any() for each in wanted)
        ):
            return []
        gate_bins = self._candidates(wanted, owed)
        self._weigh(request, gate_bins, wanted, owed)
        blocks, planned_s, earlier = list[Block](), 0.0, self._promised.sum()
        while (
            planned_s < request.length_s and (gain := enough + earlier - self._promised.sum()) > 0
        ):
            left_s = request.most_s - planned_s - request.pace.restart_s
            if not (block := self._best_block(request, gate_bins, (left_s, gain), not blocks)):
                break
            blocks.append(block)
            planned_s += self.length_s(block) + request.pace.restart_s
        return blocks

    def _enough_gain(self, awaited: Array) -> float:
        """What has to be promised to reach the goal, besides the light that is under way.

        Strokes help the pixels round them too, so the ratio of what they keep is learnt.
        """
        excess, came = self.goal.excess_pixels(), float(self._promised[~awaited].sum())
        if came > 0 and math.isfinite(excess + self._excess):
            kept = min(max((self._excess - excess) / came, _LEAST_KEPT), _MOST_KEPT)
            self._kept += (kept - self._kept) / 2
        self._excess, self._promised[~awaited] = excess, 0
        return (excess / self._kept if excess > 0 else math.inf) - float(self._promised.sum())

    def _candidates(self, wanted: list[Array], owed: Owed | None) -> Ints:
        """The bins in which they open. For every policy but search, in the order of their use."""
        cells, gating, gates = self.band.cells, self._policy.gating, self._gates
        if gating not in (SEARCH, THOMPSON):
            turns = range(self._blocks, self._blocks + CANDIDATES)
            even = [spread_evenly(turn, self._model.bins) for turn in turns]
            return np.array([self._policy.fixed_gate] * CANDIDATES if gating == FIXED else even)
        worth = np.full(cells.zones, 1e-12)
        for belief, chosen in zip(self.band.beliefs, wanted, strict=True):
            seen = belief.seen[chosen]
            own = belief.doubt[chosen] * (seen["confidence"] > seen["no_return"])
            worth += belief.rivals[chosen].sum(axis=0)
            worth += np.bincount(seen["cell"] // cells.zone_cells, own, cells.zones)
        if owed:
            worth += np.bincount(owed.cell[owed.passes > 0] // cells.zone_cells, None, cells.zones)
        if gating == SEARCH:
            worth, shares = (
                worth**_CANDIDATE_POWER,
                (np.arange(CANDIDATES) + self._draws.random()) / CANDIDATES,
            )
        else:
            shares = self._draws.random(CANDIDATES)
        # Gates that never open quite alike also average out the ripple along the gate.
        edges = np.append(0, worth.cumsum() / worth.sum())
        zones = np.interp(shares, edges, np.arange(cells.zones + 1)) - 1
        bins = (zones * cells.zone_cells * cells.bins).astype(int) - gates.lead_bins
        return np.array([gates.bin_of(gates.delays_ps[each % self._model.bins]) for each in bins])

    def _sight(self, request: RoundRequest, gate_bins: Ints) -> Sight:
        cells, gates, bins = self.band.cells, self._gates, self._model.bins
        centres = np.minimum(np.arange(cells.number) * cells.bins + cells.bins // 2, bins - 1)
        waited = (centres[:, None] - gate_bins) % bins
        share, dead_bins = np.ones(waited.shape), 0.0
        if self._free:
            waited, dead_bins = 0 * waited, gates.assumptions.dead_s / self._model.bin_width_s
        else:
            passing = np.array([gates.stray_loss.passing(gate) for gate in gate_bins]) * gates.seen
            share = passing[np.arange(CANDIDATES), waited]
        passes_hz = (_NEIGHBOURS_HELP * share * self._passes_hz(request.pace)).astype(np.float32)
        dwells_s = self._times.dwells_s
        roots = np.append(dwells_s**0.5, dwells_s**-0.5).astype(np.float32)
        return Sight(passes_hz, waited.astype(np.float32), dead_bins, dwells_s, roots)

    def _weigh(
        self, request: RoundRequest, gate_bins: Ints, wanted: list[Array], owed: Owed | None
    ) -> None:
        sight, beliefs = self._sight(request, gate_bins), self.band.beliefs
        by_pixel, ambient = (
            self._gains.reshape(-1, self._gains.shape[2]),
            beliefs[0].ambient.ravel(),
        )
        by_pixel[:] = 0
        for belief, chosen in zip(beliefs, wanted, strict=True):
            rivals = belief.rivals.reshape(len(by_pixel), -1)
            doubts = Doubts(
                belief.seen.ravel(), rivals, belief.ambient.ravel(), belief.passes, chosen.ravel()
            )
            gains.add_gains(self.band.cells, sight, doubts, by_pixel)
            self.weighed_pixels += int(chosen.sum())
        if owed:
            gains.add_owed(sight, Owed(owed.passes.ravel(), owed.cell.ravel()), ambient, by_pixel)
        self._left_s = self.goal.left_s - request.awaited_s
        gains.bar_beyond_cap(self._times.dwells_s, self._left_s.ravel(), by_pixel)

    def _best_block(
        self, request: RoundRequest, gate_bins: Ints, most: tuple[float, float], first: bool
    ) -> Block | None:
        """The price of time is moved until it is the share `_THRIFT` of what the block gains.

        It needs no more than the time and the gain in `most`.
        """
        pace, times, (left_s, enough) = request.pace, self._times, most
        longest_s, overhead_s = min(pace.longest_s, left_s), pace.restart_s + pace.gate_change_s
        if longest_s < times.changes_s[UNLIT, 0] * 2 + times.dwells_s[0]:
            return None
        profits, scratch = (
            np.zeros((len(self._gains), CANDIDATES), np.float32),
            aligned_zeros(UNLIT * LANES),
        )
        least_price = _LEAST_PRICE if first else self._price * _LATER_BLOCKS_SHARE
        for _ in range(_MOST_TRIALS):
            strokes.row_profits(self._gains, times, self._price, scratch, profits)
            self.searched_pixels += self._left_s.size
            totals = profits.sum(axis=0)
            gate = (
                int(totals.argmax()) if self._policy.gating == SEARCH else self._blocks % CANDIDATES
            )
            if totals[gate] <= 0:
                self._price /= 4
                if self._price < least_price:
                    self._price *= 4
                    return self._any_light(request, gate_bins[gate]) if first else None
                continue
            rows = np.flatnonzero(profits[:, gate] > 0)
            own = np.ascontiguousarray(self._gains[rows, :, gate::CANDIDATES])
            dwells = strokes.best_dwells(own, times, self._price)
            spans = strokes.spans_of(own, dwells, times, longest_s / 2)
            spans = spans.taken(np.argsort(-spans.gain / spans.time_s, kind="stable"))
            spans = spans.taken(slice(max(int(spans.time_s.cumsum().searchsorted(longest_s)), 1)))
            price = _THRIFT * spans.gain.sum() / (spans.time_s.sum() + overhead_s)
            settled = 1 / _PRICE_SLACK < price / self._price < _PRICE_SLACK
            self._price = max(float(price), _LEAST_PRICE)
            if len(spans.row) and (settled or price <= _LEAST_PRICE):
                break
        if not len(spans.row) or self._price < least_price:
            return self._any_light(request, gate_bins[gate]) if first else None
        # A block that is shorter than its restart would save little, and might need another.
        brief = spans.time_s.cumsum() < _LEAST_RESTARTS * pace.restart_s
        spans = spans.taken(brief | (spans.gain.cumsum() - spans.gain < enough))
        for row, begin, end, gain in zip(rows[spans.row], *spans[1:4], strict=True):
            self._promised[row, begin:end] += gain / (end - begin)
        for at, begin, end in zip(*spans[:3], strict=True):
            taken = rows[at], slice(begin, end)
            self._left_s[taken] -= times.dwells_s[dwells[at, begin:end]]
            np.minimum(self._gains[taken], 0, out=self._gains[taken])
            gains.bar_beyond_cap(times.dwells_s, self._left_s[taken], self._gains[taken])
        return self._block(request, self._gates.delays_ps[gate_bins[gate]], spans, rows, dwells)

    def _any_light(self, request: RoundRequest, gate_bin: int) -> Block | None:
        """No stroke promises anything. Light brings the pixels in doubt nearer their cap."""
        wanted = np.any(self.goal.in_doubt(), axis=0) | (self.goal.owed(check=False).passes > 0)
        fitting_s = np.minimum(self._left_s, request.pace.longest_s / 2)
        dwells = (self._times.dwells_s.searchsorted(fitting_s, "right") - 1).astype(np.int8)
        dwells[~wanted | request.awaited | (dwells < 0)] = UNLIT
        ones, longest_s = np.ones((*dwells.shape, UNLIT), np.float32), request.pace.longest_s
        spans = strokes.spans_of(ones, dwells, self._times, longest_s / 2)
        spans = spans.taken(spans.time_s.cumsum() - spans.time_s < min(longest_s, request.most_s))
        if not len(spans.row):
            return None
        self._gains[:] = gains.BARRED  # Nothing else is planned in this round.
        gate = self._gates.delays_ps[gate_bin]
        return self._block(request, gate, spans, np.arange(len(dwells)), dwells)

    def _block(
        self, request: RoundRequest, gate: int, spans: Spans, rows: Ints, dwells: Array
    ) -> Block:
        """The spans' rows index `rows`, which are the band's, and `dwells[row, column]`."""
        dwell_s = np.append(self._times.dwells_s, 0.0)[dwells[spans.row]]
        spans = spans._replace(row=rows[spans.row] + self.band.rows.start)
        routed = strokes.route(self._mechanics, spans, dwell_s, self._beam_from(request.pace))
        self._beam, self._blocks = tuple(routed[-1].places[-1].tolist()), self._blocks + 1
        return Block(routed, None if self._free else gate)


class FirstLook(Rounds):
    """For the first look at each band of a large frame."""

    def plan(self, request: RoundRequest) -> list[Block]:
        return [] if self._guided or self.band.sums.exposure_s.any() else self.first_look(request)
