"""The one loop on instruments: a policy chooses a block, a source counts, and pixels finish."""

from collections.abc import Iterator
from typing import Protocol

from lidarctl.acquisition import costs
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import PixelsDone
from lidarctl.acquisition.sources.stepping import Setup, Source
from lidarctl.inference.open_pixels import Visits
from lidarctl.inference.policies.blocks import Block
from lidarctl.inference.view import PixelView, view_of
from lidarctl.model.clock import spend
from lidarctl.model.timing import Timing

_REPORT_EVERY_S = 0.015
"""Within a long block too, so that the live picture grows smoothly."""


class BlockPolicy(Protocol):
    planned_pixels: int
    """How many pixels the last choice weighed. A virtual clock is charged for them."""

    @property
    def remaining(self) -> bool:
        """Whether any pixel is still to finish."""

    def choose(self) -> Block | None:
        """None if it is better to wait for the counts that are on their way."""


class Loop:
    slowdown = 0.0
    """For simulations: wall seconds to wait for each second of exposure."""

    def __init__(self, setup: Setup, visits: Visits, timing: Timing, control: Control) -> None:
        self._setup, self._visits, self._timing, self._control = setup, visits, timing, control
        self._clock = setup.operation.instruments.clock
        self._since_s = self._clock.now_s()

    def run(self, policy: BlockPolicy, source: Source) -> Iterator[PixelsDone]:
        try:
            try:
                while policy.remaining:
                    yield from self._wait_if_asked(source, 0.0)
                    if block := policy.remaining and self._choose(policy):
                        for stroke in block.strokes:
                            self._visits.await_(stroke.places)
                    yield from self._carry_out(source, block or None)
            finally:
                source.rest()
        except Exception:
            yield from self._finished()  # A stop or a fault keeps every pixel that is done.
            raise

    def _choose(self, policy: BlockPolicy) -> Block | None:
        began_s, pace = self._clock.now_s(), self._setup.operation.pace
        block = policy.choose()
        spend(self._clock, policy.planned_pixels * costs.PLANNED_PIXEL_S)
        if block:
            taken_s = max(self._clock.now_s() - began_s, costs.STEP_S)
            pace.thinking_s += (taken_s - pace.thinking_s) / 4
        return block

    def _carry_out(self, source: Source, block: Block | None) -> Iterator[PixelsDone]:
        visits, lit_s = self._visits, 0.0
        for counted in source.carry_out(block, self._control):
            judged = visits.judged
            visits.add(counted)
            spend(self._clock, (visits.judged - judged) * costs.POSTERIOR_S)
            self._control.offer_view(self._view)
            lit_s += float(counted.exposure_s.sum())
            if self._clock.now_s() - self._since_s > _REPORT_EVERY_S:
                yield from self._finished()
        yield from self._finished()
        if self.slowdown:
            yield from self._wait_if_asked(source, min(lit_s * self.slowdown, 0.5))

    def _wait_if_asked(self, source: Source, wait_s: float) -> Iterator[PixelsDone]:
        if self._control.pausing():
            yield from self._carry_out(source, None)
            source.rest()
        began_s = self._clock.now_s()
        self._control.checkpoint(wait_s)
        self._since_s += self._clock.now_s() - began_s

    def _view(self) -> PixelView:
        visits, (row, column) = self._visits, self._visits.place
        slot = visits.pool.slots[row, column]
        pixel_s = (
            visits.pixels["exposure_s"][row, column] if slot < 0 else visits.pool.exposure_s[slot]
        )
        return view_of(visits.rules.model, self._timing, visits.belief, row, column, float(pixel_s))

    def _finished(self) -> Iterator[PixelsDone]:
        places, results, counts = self._visits.take_finished()
        if len(places):
            spend(self._clock, costs.SAVING_S + len(places) * costs.SAVED_PIXEL_S)
            taken_s, self._since_s = self._clock.now_s() - self._since_s, self._clock.now_s()
            rows = self._setup.raw.take_rows() if self._setup.raw else []
            yield PixelsDone(places, results, counts, taken_s, rows)
