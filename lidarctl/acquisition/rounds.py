"""The loop of a sweep: blocks are lit from a queue, while the next round is planned beside it."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lidarctl.acquisition import costs
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.planning import Outlook, Planning
from lidarctl.acquisition.sources.source import Setup
from lidarctl.acquisition.sources.sweeping import SweepSource
from lidarctl.inference.counting.counts import Counted
from lidarctl.inference.counting.visits import Visits
from lidarctl.inference.policies.blocks import Block
from lidarctl.inference.policies.sweeps.sweeping import RoundRequest, Sweeping
from lidarctl.inference.posterior.levelling import is_often
from lidarctl.model.arrays import Ints
from lidarctl.model.clock import spend

_SAVE_EVERY_S, _POLL_S = 0.015, 0.5e-3
_GROWTH, _LONGEST_ROUND_S = 0.08, 1.0
"""A round lights for this share of the time so far, since ever less is learnt in a second."""
_OVERLONG = 1.2  # A block that is longer than the source allows, by this factor, is cut in two.
_PICTURE_EVERY_S = 0.25  # At first, even if the queue is long.
_QUEUED_ROUNDS = 1.5  # With a queue of so many planning times, another round can come first.
_LEAD = 1.15  # Planning begins this many times its last length before the queue would run dry.


@dataclass(frozen=True, eq=False)
class CountedStrokes:
    """Strokes that have been counted, to be saved."""

    visits: Visits
    rig_time_s: float
    """Since the last ones."""
    blocks: Sequence[list[float]]
    """Rows for the run's `blocks` table, when raw records are kept."""


class SweepLoop:
    """One serves all bands of a frame. Its time begins with the first, and stands in pauses."""

    def __init__(self, setup: Setup, source: SweepSource, control: Control) -> None:
        self._setup, self._source, self._control = setup, source, control
        self._clock = setup.operation.instruments.clock
        self._saved_s, self._since_s = 0.0, math.nan
        self._varying = self._begun = False

    @property
    def elapsed_s(self) -> float:
        return self._saved_s + (0.0 if math.isnan(self._since_s) else self._now_s - self._since_s)

    @property
    def _now_s(self) -> float:
        return self._clock.now_s()

    def run(
        self, make_policy: Callable[[], Sweeping], until_s: float
    ) -> Iterator[CountedStrokes | Outlook]:
        """Light one band until its policy is content, or `elapsed_s` has reached `until_s`.

        The policy is made anew whenever the photons have corrected what the scan assumes.
        `Recount` means that all counts since the last finished band are void.
        """
        self._make_policy, self._until_s = make_policy, until_s
        self._policy, self._assumed = make_policy(), self._setup.assumptions
        self._queue, self._counted, self._arrived = deque[Block](), list[Counted](), list[Visits]()
        self._awaited = np.zeros(self._policy.band.sums.exposure_s.shape, int)
        self._awaited_s = np.zeros(self._awaited.shape)
        """How many visits are planned or under way for each pixel, and their light."""
        self._planning: Planning | None = None
        self._planning_s, self._dry_at_s, self._nothing_to_plan = 0.0, -math.inf, False
        self._since_s = self._now_s if math.isnan(self._since_s) else self._since_s
        self._began_s, self._shown, self._held_back = self.elapsed_s, False, False
        try:
            try:
                while self._goes_on():
                    yield from self._wait_if_asked(0.0)
                    yield from self._tend()
                    if self._queue or self._awaited.any() or self._source.in_doubt:
                        yield from self._carry_out(self._next_block())
                    elif self._planning:
                        self._clock.sleep(_POLL_S)
            finally:
                self._source.rest()
                if self._planning:
                    self._planning.abandon()
        except Exception:
            yield from self._save()  # A stop or a fault keeps every stroke that was counted.
            raise
        finally:  # They hold the band, and two must never be in memory at once.
            del self._policy, self._make_policy, self._planning

    def charge(self, estimated_pixels: int) -> None:
        """For the results of one band, while the next waits. Two threads share them."""
        spend(self._clock, estimated_pixels * costs.POSTERIOR_S / 2)

    def _goes_on(self) -> bool:
        under_way = self._queue or self._awaited.any() or self._source.in_doubt or self._planning
        return bool(under_way or self._counted or self._arrived or not self._nothing_to_plan)

    def _block_s(self, block: Block) -> float:
        return self._policy.length_s(block) + self._setup.operation.pace.restart_s

    def _next_block(self) -> Block | None:
        """As much of it as may be lit at once, and as the time allows."""
        self._dry_at_s = self._now_s + sum(map(self._block_s, self._queue))
        pace, turn_s = self._setup.operation.pace, self._policy.turn_s
        while self._queue:
            block, left_s = self._queue.popleft(), self._until_s - self.elapsed_s - pace.restart_s
            ends_s = np.cumsum([stroke.dwell_s.sum() + turn_s for stroke in block.strokes])
            in_time = max(int(ends_s.searchsorted(left_s)), not self._begun)
            self._begun = True  # However short the time, a scan lights one stroke.
            for stroke in block.strokes[in_time:]:
                self._note_arrived(stroke.places)
            if in_time:
                fitting = in_time
                if ends_s[in_time - 1] > _OVERLONG * pace.longest_s:
                    fitting = max(int(ends_s.searchsorted(pace.longest_s)), 1)
                if fitting < in_time:
                    self._queue.appendleft(replace(block, strokes=block.strokes[fitting:in_time]))
                return Block(block.strokes[:fitting], block.delay_ps, self._policy.divider(pace))
        return None

    def _in_band(self, places: Ints) -> tuple[Ints, Ints]:
        return places[:, 0] - self._policy.band.rows.start, places[:, 1]

    def _note_arrived(self, places: Ints) -> None:
        where = self._in_band(places)
        self._awaited_s[where] *= 1 - 1 / self._awaited[where]
        self._awaited[where] -= 1

    def _carry_out(self, block: Block | None) -> Iterator[CountedStrokes | Outlook]:
        lit_s = 0.0
        for counted in self._source.carry_out(block, self._control):
            self._note_arrived(counted.places)
            self._nothing_to_plan = False  # A spoilt stroke has to be planned again.
            if counted.exposure_s.any():
                self._counted.append(counted)
                lit_s += float(counted.exposure_s.sum())
            if self._now_s - self._since_s > _SAVE_EVERY_S or not self._awaited.any():
                yield from self._save()
            yield from self._tend()
        if wait_s := self._setup.slowed_by_s(lit_s):
            yield from self._wait_if_asked(wait_s)

    def _save(self) -> Iterator[CountedStrokes]:
        if self._counted:
            visits, self._counted = Visits.of(self._counted, self._varying), []
            self._arrived.append(visits)
            taken_s, self._since_s = self._now_s - self._since_s, self._now_s
            self._saved_s += taken_s
            yield CountedStrokes(
                visits, taken_s, self._setup.raw.take_rows() if self._setup.raw else []
            )
            spend(self._clock, costs.SAVING_S + len(visits.places) * costs.SAVED_VISIT_S)

    def _tend(self) -> Iterator[CountedStrokes | Outlook]:
        """Take up a round that has been planned, and begin the next if it is time to."""
        if self._planning and self._planning.done:
            planning, self._planning = self._planning, None
            yield from self._take_up(planning)
        if not self._planning and self._round_is_due():
            yield from self._save()
            self._begin_round()

    def _take_up(self, planning: Planning) -> Iterator[Outlook]:
        self._queue.extend(planning.blocks)
        for block in planning.blocks:
            for stroke in block.strokes:
                where = self._in_band(stroke.places)
                self._awaited[where] += 1
                self._awaited_s[where] += stroke.dwell_s
        self._dry_at_s = max(self._dry_at_s, self._now_s) + sum(map(self._block_s, planning.blocks))
        self._planning_s = planning.taken_s if planning.outlook else self._first_planning_s()
        self._nothing_to_plan = not (planning.blocks or planning.request.awaited.any())
        self._held_back = not planning.blocks and planning.request.length_s > 0
        sums = self._policy.band.sums
        if not self._varying and is_often(sums.changes_of_light, sums.revisits):
            self._varying = True
            self._setup.tell_of_changing_light(self._control)
        if planning.outlook:
            self._shown = True
            yield planning.outlook

    def _first_planning_s(self) -> float:
        """A guess, until a round has had counts to work on."""
        return self._awaited.size * (costs.BELIEF_S + costs.GAINS_S)

    def _round_is_due(self) -> bool:
        if not self._awaited.any():
            return bool(self._counted or self._arrived or not self._nothing_to_plan)
        # Quick planning had better wait for all counts than plan round those that are under way.
        if self._arrived and not self._shown and self.elapsed_s - self._began_s > _PICTURE_EVERY_S:
            return True
        quick = self._planning_s < self._setup.operation.pace.restart_s
        if self._policy.waits_for_counts or quick or self._held_back or not self._arrived:
            return False
        return self._dry_at_s - self._now_s < _LEAD * self._planning_s

    def _begin_round(self) -> None:
        if self._assumed is not self._setup.assumptions:
            self._policy, self._assumed = self._make_policy(), self._setup.assumptions
        queued_s = max(self._dry_at_s - self._now_s, 0.0) if self._awaited.any() else 0.0
        grown_s = min(_GROWTH * (self.elapsed_s - self._began_s), _LONGEST_ROUND_S)
        length_s = max(grown_s, _LEAD * self._planning_s, _POLL_S)
        if queued_s > _QUEUED_ROUNDS * self._planning_s + _POLL_S:
            length_s = 0.0  # This round is only for the picture.
        most_s = self._until_s - self.elapsed_s - max(queued_s, self._planning_s)
        request = RoundRequest(self._setup.operation.pace, self._awaited_s.copy(), length_s, most_s)
        arrived, self._arrived = self._arrived, []
        view = self._control.send_views
        self._planning = Planning(self._clock, self._policy, arrived, request, view)

    def _wait_if_asked(self, wait_s: float) -> Iterator[CountedStrokes | Outlook]:
        if self._control.pausing():
            yield from self._carry_out(None)
            yield from self._save()
            self._source.rest()
        began_s = self._now_s
        self._control.checkpoint(wait_s)
        self._since_s += self._now_s - began_s
