"""The loop of a stepping scan: a policy chooses a step, the source counts, and pixels finish."""

from collections.abc import Callable, Iterator

from lidarctl.acquisition import costs
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import PixelsDone
from lidarctl.acquisition.sources.source import Setup, Source
from lidarctl.inference.open_pixel import OpenPixel
from lidarctl.inference.policies.blocks import Block
from lidarctl.inference.policies.pace import Report
from lidarctl.inference.policies.steps import Stepping
from lidarctl.inference.view import PixelView, view_of
from lidarctl.model.clock import spend
from lidarctl.model.timing import Timing


class StepLoop:
    def __init__(self, setup: Setup, pixel: OpenPixel, timing: Timing, control: Control) -> None:
        self._setup, self._pixel, self._timing, self._control = setup, pixel, timing, control
        self._clock = setup.operation.instruments.clock
        self._since_s = self._clock.now_s()

    def run(self, make_policy: Callable[[], Stepping], source: Source) -> Iterator[PixelsDone]:
        """The policy is made anew whenever the photons have corrected what the scan assumes."""
        policy, assumed = make_policy(), self._setup.assumptions
        try:
            try:
                while self._pixel.remaining:
                    self._wait_if_asked(source, 0.0)
                    if assumed is not self._setup.assumptions:
                        policy, assumed = make_policy(), self._setup.assumptions
                    yield from self._carry_out(source, self._choose(policy))
            finally:
                source.rest()
        except Exception:
            yield from self._finished()  # A stop or a fault keeps every pixel that is done.
            raise

    def _choose(self, policy: Stepping) -> Block:
        began_s, operation = self._clock.now_s(), self._setup.operation
        self._pixel.open_next()
        block = policy.choose(operation.pace, operation.delay_ps)
        operation.report(Report(planning_s=max(self._clock.now_s() - began_s, costs.STEP_S)))
        return block

    def _carry_out(self, source: Source, block: Block) -> Iterator[PixelsDone]:
        lit_s = 0.0
        for counted in source.carry_out(block, self._control):
            self._pixel.add(counted)
            spend(self._clock, costs.POSTERIOR_S)
            self._control.offer_view(self._view)
            lit_s += float(counted.exposure_s.sum())
        yield from self._finished()
        if self._pixel.light_changes:
            self._setup.tell_of_changing_light(self._control)
        if wait_s := self._setup.slowed_by_s(lit_s):
            self._wait_if_asked(source, wait_s)

    def _wait_if_asked(self, source: Source, wait_s: float) -> None:
        if self._control.pausing():
            source.rest()
        began_s = self._clock.now_s()
        self._control.checkpoint(wait_s)
        self._since_s += self._clock.now_s() - began_s

    def _view(self) -> PixelView:
        pixel, belief = self._pixel, self._pixel.belief
        return view_of(
            pixel.rules.model,
            self._timing,
            belief.counts,
            belief.prior,
            place=pixel.place,
            exposure_s=pixel.exposure_s,
        )

    def _finished(self) -> Iterator[PixelsDone]:
        if finished := self._pixel.take_finished():
            spend(self._clock, costs.SAVING_S + len(finished[0]) * costs.SAVED_PIXEL_S)
            taken_s, self._since_s = self._clock.now_s() - self._since_s, self._clock.now_s()
            rows = self._setup.raw.take_rows() if self._setup.raw else []
            yield PixelsDone(*finished, taken_s, rows)
