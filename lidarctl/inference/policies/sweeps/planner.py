"""What the policies for sweeping share, and the one that plans adaptive strokes."""

import math
from abc import ABC, abstractmethod

import numpy as np

from lidarctl.inference.coarse import USUAL_SIGNAL
from lidarctl.inference.model import Model
from lidarctl.inference.open_pixels import CLOSED, OpenPixels
from lidarctl.inference.policies.blocks import Block, Stroke
from lidarctl.inference.policies.gate_search import StrayLoss, spread_evenly
from lidarctl.inference.policies.gates import GateTable
from lidarctl.inference.policies.pace import Pace
from lidarctl.inference.policies.sweeps.expected_gain import (
    Conditions,
    choose_sky_pixel,
    new_prospects,
    weigh_pixels,
)
from lidarctl.inference.policies.sweeps.mechanics import Mechanics
from lidarctl.inference.policies.sweeps.strokes import (
    END,
    GAIN,
    ROW,
    START,
    TIME,
    Sight,
    Terms,
    new_sheet,
    plan_under_gate,
    route,
)
from lidarctl.inference.posterior.results import FOUND
from lidarctl.inference.rules import FIXED, FREE_RUNNING, SEARCH, UNIFORM
from lidarctl.model.arrays import Floats, Floats32

_POOL_BYTES = 1 << 28
_OPEN_ROWS = 24
_BLOCK_OVERHEADS = 24
"""A block is at most this many times as long as what it costs to start one."""
_AWAITED_SHARE = 0.35
_FOUND_SHARE = 0.45
_STEEPER = 1.1  # Candidate gates are scored as if ambient light were this much brighter.
_HELD_TURNS = 4


def slots_for(model: Model, shape: tuple[int, ...]) -> int:
    """How many pixels a sweep keeps open: whole rows, as far as memory allows."""
    rows = min(max(_POOL_BYTES // (12 * model.bins * shape[1]), 1), _OPEN_ROWS, shape[0])
    return rows * shape[1]


class Sweeping(ABC):
    """What both policies share. Gates are delays in ps."""

    _pace: Pace
    _delay_ps: int | None
    _rows: tuple[int, int]

    def __init__(self, open_pixels: OpenPixels, gates: GateTable, mechanics: Mechanics) -> None:
        self._open, self._gates, self._mechanics = open_pixels, gates, mechanics
        self._model, self._policy = model, policy = (
            open_pixels.rules.model,
            open_pixels.rules.policy,
        )
        self._blocks = 0
        self._prospects = new_prospects(model, open_pixels.coarse)
        self._draws = np.random.default_rng(policy.seed)
        cells = np.arange(0, model.bins, open_pixels.coarse.cell_bins)
        allowed = np.add.reduceat(model.allowed[: model.bins], cells)
        # Near surfaces are the more common.
        behind = (cells - model.zero_bins - model.near_m / model.bin_m + 2) % model.bins
        allowed = allowed * (1.5 - behind / model.bins)
        self._allowed = allowed / allowed.sum()
        self._stray_loss = StrayLoss(np.add.reduceat(model.stray, cells))
        self._free = policy.gating == FREE_RUNNING
        self._seen_bins = float(np.flatnonzero(gates.seen > 0.5).max(initial=0) - gates.lead_bins)
        self._divider, self._length_s = 1, 0.0
        self.planned_pixels = 0
        """How many the last choice weighed."""

    def choose(self, pace: Pace, delay_ps: int | None) -> Block | None:
        self._pace, self._delay_ps, self._rows = pace, delay_ps, self._open.rows
        self.planned_pixels, self._blocks = 0, self._blocks + 1
        self._choose_divider()
        if block := self._choose():
            self._length_s = sum(float(stroke.dwell_s.sum()) for stroke in block.strokes)
        return block

    @abstractmethod
    def _choose(self) -> Block | None: ...

    def _choose_divider(self) -> None:
        """The least that the link can carry, and a larger one while reading has fallen behind."""
        pace, assumptions = self._pace, self._gates.assumptions
        behind = pace.backlog_s > min(max(0.15 * self._length_s, 0.0025), 0.015)
        most_hz = pace.link_hz * (0.85 if behind else 1.005)
        self._divider = 1 if self._free else assumptions.divider_for(pace.filled, most_hz)

    def _weigh(self) -> None:
        open_pixels, model, assumptions = self._open, self._model, self._gates.assumptions
        recent = open_pixels.pixels[max(open_pixels.rows[0] - 8, 0) : self._rows[1], ::3]
        sure = recent["confidence"] > FOUND
        signals = recent["signal_per_pulse"][sure]
        lit = open_pixels.coarse.ambient[open_pixels.coarse.ambient > 0]
        filled = min(self._pace.filled, 0.999)
        usual = Conditions(
            self._rows,
            float(np.exp(np.log(signals + 1e-6).mean())) if len(signals) else USUAL_SIGNAL,
            float(lit.mean()) if len(lit) else -math.log1p(-filled) / model.bins,
            self._anywhere(recent["depth_m"][sure]),
            float(model.taps @ model.taps),
            0.0 if self._free else 1 / assumptions.cycle_s(filled, self._divider),
            assumptions.dead_s / model.bin_width_s,
            choose_sky_pixel(open_pixels.rules, open_pixels.pixels, open_pixels.pool, self._rows),
        )
        self.planned_pixels = weigh_pixels(
            open_pixels.rules,
            open_pixels.pixels,
            open_pixels.pool,
            open_pixels.coarse,
            self._prospects,
            usual,
        )

    def _anywhere(self, found_m: Floats) -> Floats32:
        """By cell: where a surface may be that no neighbour predicts. Likelier where others are."""
        model, cells = self._model, len(self._allowed)
        positions = (found_m / model.bin_m + model.zero_bins) % model.bins
        seen = np.bincount(positions.astype(int) // self._prospects.cell_bins, minlength=cells)
        seen = np.sqrt(np.convolve(np.tile(seen, 3), np.ones(15), "same")[cells : 2 * cells])
        share = _FOUND_SHARE * len(found_m) / (len(found_m) + 100)
        chances = (1 - share) * self._allowed + share * seen / max(seen.sum(), 1)
        return np.asarray(chances, np.float32)


class AdaptiveStrokes(Sweeping):
    """Gate, spans and dwells anew for each batch, until every pixel is sure."""

    def __init__(self, open_pixels: OpenPixels, gates: GateTable, mechanics: Mechanics) -> None:
        super().__init__(open_pixels, gates, mechanics)
        shape = len(open_pixels.pool.counts), open_pixels.pixels.shape[1]
        self._sheet, self._spare = new_sheet(*shape), new_sheet(*shape)
        self._price = 1e3

    def _choose(self) -> Block | None:
        open_pixels, pace = self._open, self._pace
        awaited = int(open_pixels.pool.awaited.sum())
        if awaited > _AWAITED_SHARE * len(open_pixels) or (awaited and not self._any_finished()):
            return None  # Too much of what there is to know is still on its way.
        self._weigh()
        overhead_s = pace.restart_s + pace.planning_s
        longest_s = min(_BLOCK_OVERHEADS * (overhead_s + pace.gate_change_s), pace.longest_s)
        best: tuple[float, int, float, int | None] = -1.0, 0, 0.0, None
        for delay_ps in self._candidates():
            moves = delay_ps is not None and delay_ps != self._delay_ps
            terms = Terms(
                self._rows,
                self._sight(delay_ps),
                overhead_s + moves * pace.gate_change_s / 2,  # It moves as the mirrors travel.
                longest_s,
                self._policy.exposure_s,
                self._price,
            )
            count, rate, price = plan_under_gate(
                self._mechanics, terms, open_pixels.pool, self._prospects, self._spare
            )
            if rate > best[0]:
                best = rate, count, price, delay_ps
                self._sheet, self._spare, self._price = self._spare, self._sheet, price
        _, count, price, delay_ps = best
        if not count:
            return None if awaited else self._hold_any(longest_s)
        return Block(self._strokes(count, price, longest_s), delay_ps, self._divider)

    def _hold_any(self, longest_s: float) -> Block:
        """No stroke promises anything. Light brings a pixel nearer its cap all the same."""
        pool, delays_ps = self._open.pool, self._gates.delays_ps
        row, column = np.argwhere(pool.slots != CLOSED)[0].tolist()
        left_s = self._policy.exposure_s - pool.exposure_s[pool.slots[row, column]]
        held_s = max(min(left_s, longest_s), self._mechanics.shortest_dwell_s)
        gate = None if self._free else delays_ps[spread_evenly(self._blocks, self._model.bins)]
        return Block([Stroke(row, column, 0, np.array([held_s]))], gate, self._divider)

    def _any_finished(self) -> bool:
        return bool(self._open.pixels["order"][self._rows[0] : self._rows[1]].max() >= 0)

    def _sight(self, delay_ps: int | None) -> Sight:
        gates, bins = self._gates, self._model.bins
        if delay_ps is None:
            return Sight(0.0, 0.0, float(bins), 0.0, 0.0, 0.0)
        gate, lead = gates.bin_of(delay_ps), min(gates.lead_bins, bins - 1)
        nats = -np.log(gates.stray_loss.passing(gate)[lead : lead + max(int(self._seen_bins), 1)])
        return Sight(
            first_bin=float((gate + lead) % bins),
            lead_bins=max(float(lead), 1e-3),
            seen_bins=max(self._seen_bins, 1.0),
            lead_nats=float(nats[0]),
            shade_bins=float(nats.searchsorted((nats[0] + nats[-1]) / 2)),
            shade_nats=float(nats[-1] - nats[0]),
        )

    def _candidates(self) -> list[int | None]:
        """The gates before which most worth lies, and the one that is in place."""
        if self._policy.gating != SEARCH:
            return [self._gate_by_rule()]
        prospects, gates = self._prospects, self._gates
        totals, cell_bins = prospects.totals.astype(np.float64), prospects.cell_bins
        ambient = prospects.total_ambient / np.maximum(totals.sum(axis=1), 1e-30)
        behind = np.arange(totals.shape[1]) * cell_bins
        sight = np.exp(-np.outer(_STEEPER * ambient + 1e-5, behind)) * (behind <= self._seen_bins)
        lead = round(gates.lead_bins / cell_bins)
        spectra = self._stray_loss.spectrum(np.roll(sight, lead, axis=1))
        scores = np.roll(self._stray_loss.scores(totals, spectra), lead)
        scores -= scores.max() * ~gates.reachable[(behind - gates.lead_bins) % self._model.bins] / 2
        ring = np.concatenate([scores[-1:], scores, scores[:1]])
        peaks = np.flatnonzero((scores >= ring[:-2]) & (scores >= ring[2:]))
        peaks = peaks[np.argsort(-scores[peaks])[:3]]
        # A little earlier too: what lies just before a gate needs another stroke altogether.
        cells = [*peaks, peaks[0] - 3, peaks[0] - 6]
        delays_ps = [gates.before(int(cell) * cell_bins) for cell in cells]
        return list(dict.fromkeys([*delays_ps, self._delay_ps or delays_ps[0]]))

    def _gate_by_rule(self) -> int | None:
        """For every policy but search. Thompson draws from the open pixels together."""
        gating, gates = self._policy.gating, self._gates
        if gating in (FIXED, FREE_RUNNING):
            return None if self._free else gates.delays_ps[self._policy.fixed_gate]
        if gating == UNIFORM:
            return gates.delays_ps[spread_evenly(self._blocks, self._model.bins)]
        worth = self._prospects.totals.sum(axis=0, dtype=np.float64) + 1e-30
        cell = self._draws.choice(len(worth), p=worth / worth.sum())
        return gates.before(cell * self._prospects.cell_bins)

    def _strokes(self, count: int, price: float, longest_s: float) -> list[Stroke]:
        spans = self._sheet.spans[:count]
        spans = spans[np.argsort(-spans[:, GAIN] / spans[:, TIME], kind="stable")]
        spans = spans[: max(int(np.searchsorted(np.cumsum(spans[:, TIME]), longest_s)), 1)]
        dwell_s = np.zeros(int((spans[:, END] - spans[:, START] + 1).sum()))
        route(
            self._mechanics,
            self._open.pool,
            self._sheet,
            spans,
            price,
            self._pace.beam_deg,
            dwell_s,
        )
        strokes, lit = [], 0
        for row, first, last in spans[:, [ROW, START, END]].astype(int).tolist():
            pixels, direction = abs(last - first) + 1, (last > first) - (last < first)
            stroke, lit = Stroke(row, first, direction, dwell_s[lit : lit + pixels]), lit + pixels
            if np.median(stroke.dwell_s) < _HELD_TURNS * self._mechanics.turn_s:
                strokes.append(stroke)
                continue
            # Stopping costs little beside such dwells, and the light stays steady.
            passed_s = self._mechanics.shortest_dwell_s  # The dwell of a pixel that is on the way.
            for column, held_s in zip(stroke.places[:, 1].tolist(), stroke.dwell_s, strict=True):
                if held_s > passed_s or stroke.dwell_s.max() <= passed_s:
                    strokes.append(Stroke(row, column, 0, np.array([held_s])))
        return strokes
