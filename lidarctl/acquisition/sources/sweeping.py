"""The source for sweeps: a waveform for each block, and one photon stream through them all."""

import contextlib
import math
from collections import deque
from collections.abc import Generator, Iterator

from lidarctl.acquisition import costs
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.sources.checking import Checker, FellSilent, Retake
from lidarctl.acquisition.sources.cutting import AwaitedStroke, Cutter
from lidarctl.acquisition.sources.lag_check import LagCheck
from lidarctl.acquisition.sources.link import Link
from lidarctl.acquisition.sources.markers import Markers, signature
from lidarctl.acquisition.sources.playback import GIVE_UP_S, SHORTEST_POLL_S, Playback
from lidarctl.acquisition.sources.retakes import Retakes
from lidarctl.acquisition.sources.source import Recount, Setup, Source
from lidarctl.acquisition.sources.waveforms import BlockWaveform, fitted_waveform
from lidarctl.inference.counting.counts import Counted
from lidarctl.inference.policies.blocks import Block, Stroke
from lidarctl.inference.policies.pace import Report
from lidarctl.model.clock import spend
from lidarctl.model.errors import TransientDeviceError
from lidarctl.model.photons import LONGEST_BLIND_START_S, TimeTags
from lidarctl.model.streams import Overrun

_LONGEST_BLOCK_S, _LONGEST_DARK_BLOCK_S, _DARK_PER_PULSE = 0.12, 0.08, 0.002
"""A pause waits for the block. In the dark it also waits for the FIFO, so blocks are shorter."""
_FLUSH_AFTER_S = 0.015  # How late a stroke's markers are, by then.
_BACKLOG_ALLOWANCE = 3  # Markers count as late only beyond this many times the reading's backlog.
_BRIGHTEST = 4  # How many times brighter than the last stroke the next is allowed to be.
_RATE_DECAY = 0.9  # For each stroke, of the highest photon rate that was seen.
_LONGEST_OVER_PLAN = 1.25  # A policy only estimates the time between strokes.
_NEXT_BLOCK_AHEAD_S = 1.5 * costs.BLOCK_S  # Its waveform is made before the last has ended.


class SweepSource(Source):
    def __init__(
        self,
        setup: Setup,
        checker: Checker,
        lag: LagCheck,
        *,
        photons_hz: float,
        free: bool,
    ) -> None:
        """`photons_hz` is the rate that was last seen, and `free` says that no gate is used."""
        self._setup, self._operation = setup, setup.operation
        self._checker, self._lag, self._free, self._free_hz = checker, lag, free, photons_hz
        instruments = setup.operation.instruments
        self._tcspc, self._clock = instruments.tcspc, instruments.clock
        self._link = Link(self._tcspc.link_hz, self._tcspc.buffer_records)
        self._playback, self.retakes = Playback(setup.operation), Retakes(setup.operation)
        self._cutter: Cutter | None = None
        self._awaited: deque[AwaitedStroke] = deque()
        self._lag_passes: list[tuple[int, TimeTags]] = []
        self._timed = False
        """Whether the TCSPC stops after each block, as the link cannot carry a steady stream."""
        self._began_late = self._flushed = False
        self._waveforms = 0
        self._report_limits()

    def _report_limits(self) -> None:
        """Tell the policy where the beam is, and how long a block may be."""
        beam_deg = self._playback.sweeper.position_deg
        report = Report(longest_s=self._longest_s(), beam_deg=beam_deg, link_hz=self._link.hz)
        self._operation.report(report)

    @property
    def in_doubt(self) -> bool:
        return self._lag.due

    def carry_out(self, block: Block | None, control: Control) -> Iterator[Counted]:
        unsent = list(block.strokes) if block else []
        try:
            if block:
                unsent = yield from self._send(block, control)
                yield from self._give_back(unsent)
            yield from self._collect(self._next_block_from_s() if block else None, control)
            if block and self._cutter and not self._timed:
                backlog_s = self._cutter.stream.backlog_s
                self._link.observe(self._clock.now_s(), backlog_s, self._photons_hz(block))
            while passes := self._lag.next_block(self._operation.pace.longest_s):
                self._lag_passes = []
                yield from self._send(passes, control, checks_lag=True)
                yield from self._collect(self._next_block_from_s() if block else None, control)
        except TransientDeviceError as error:
            if isinstance(error, Overrun):
                self._link.overran()
            lost = [each.stroke for each in self._awaited if not each.checks_lag] + unsent
            self.rest()
            yield from self._give_back(lost)
            if isinstance(error, FellSilent):
                self._checker.look_for_light(control)
            else:
                self._operation.recover(error, control)
        self._report_limits()

    def _next_block_from_s(self) -> float:
        return (self._playback.ends_s or 0.0) - _NEXT_BLOCK_AHEAD_S

    def _give_back(self, strokes: list[Stroke]) -> Iterator[Counted]:
        while strokes:
            yield Counted.nothing(strokes.pop().places, self._setup.timing.bins)

    def rest(self) -> None:
        """A device that fails here is recovered by whatever needs it next."""
        cutter, self._cutter = self._cutter, None
        self._awaited.clear()
        self._lag.break_off()
        self.retakes.abandon_block()
        try:
            self._playback.halt()
        finally:
            if cutter:
                with contextlib.suppress(TransientDeviceError):
                    cutter.stream.close()

    def _photons_hz(self, block: Block) -> float:
        filled = self._operation.pace.filled
        if block.delay_ps is None:
            return self._free_hz
        return filled / self._setup.assumptions.cycle_s(filled, block.divider)

    def _longest_s(self) -> float:
        """Without a divider's help, a block must fit the buffer even in the worst light."""
        assumptions, worst_hz = self._setup.assumptions, None
        if self._free or assumptions.most_divider == 1:
            worst_hz = min(_BRIGHTEST * self._free_hz, 1 / max(assumptions.dead_s, 1e-9))
        dark = self._free_hz * self._setup.timing.period_s < _DARK_PER_PULSE
        longest_s = _LONGEST_DARK_BLOCK_S if dark else _LONGEST_BLOCK_S
        return min(longest_s, self._link.longest_s(worst_hz))

    def _send(
        self, block: Block, control: Control, checks_lag: bool = False
    ) -> Generator[Counted, None, list[Stroke]]:
        """Start a block as soon as the last has ended. Returns the strokes that did not fit."""
        operation, clock, playback = self._operation, self._clock, self._playback
        # What the link cannot carry must come in bursts, with the TCSPC stopped between them.
        timed = not self._link.carries(self._photons_hz(block))
        full = self._link.is_full(operation.pace.backlog_s)
        afresh = timed or self._timed or full or not self._cutter
        self._waveforms += 1
        spend(clock, costs.BLOCK_S)
        path, unsent = fitted_waveform(
            self._lag.mechanics,
            block.strokes,
            playback.sweeper.position_deg,
            signature(self._waveforms),
            _LONGEST_OVER_PLAN * operation.pace.longest_s,
            playback.sweeper.limits.most_samples,
        )
        length_s = len(path.waveform.x_deg) * self._lag.mechanics.sample_s
        until_s = None if afresh and not self._timed else playback.ends_s or 0.0
        yield from self._collect(until_s, control)
        playback.wait(control)
        control.raise_if_stopping()  # The gate must not come on again after a park.
        began_s = clock.now_s()
        operation.set_gate(block.delay_ps, block.divider)  # Its guard time passes during the load.
        operation.set_mode("free-running" if block.delay_ps is None else "gated")
        operation.ledger.gate_s += (loading_s := clock.now_s()) - began_s
        playback.load(path.waveform)
        loading_s = clock.now_s() - loading_s
        if afresh:
            yield from self._collect(None, control)
        operation.wait_for_gate(lead_s=path.edges_s[0][0])
        streaming_s = self._restart_stream(length_s if timed else None) if afresh else 0.0
        starting_s = clock.now_s()
        began_s = playback.start()
        self._began_late = timed and not operation.note_start(began_s - streaming_s)
        if self._waveforms > 1:  # The first also creates the card's tasks.
            operation.report(Report(restart_s=loading_s + began_s - starting_s))
        self._await(block, path, began_s, checks_lag)
        light_s = 0.0 if checks_lag else sum(edges[-1] - edges[0] for edges in path.edges_s)
        operation.ledger.light_s += light_s
        operation.ledger.travel_s += length_s - light_s
        return unsent

    def _restart_stream(self, length_s: float | None) -> float:
        """Returns the earliest time at which the measurement can have begun."""
        cutter, self._cutter = self._cutter, None
        if cutter:
            cutter.stream.close()
        called_s = self._clock.now_s()
        stream = self._tcspc.stream(
            None if length_s is None else math.ceil((length_s + self._operation.start_s) * 1e3)
        )
        self._cutter, self._timed = Cutter(self._setup, stream), length_s is not None
        self._operation.report(Report(backlog_s=0.0))
        self._link.restart(self._clock.now_s())
        self._clock.sleep(LONGEST_BLIND_START_S)
        return max(called_s, stream.began_s)

    def _await(self, block: Block, path: BlockWaveform, began_s: float, checks_lag: bool) -> None:
        marks_s = path.waveform.marks.astype(float) * self._lag.mechanics.sample_s
        marks = Markers(marks_s, self._setup.timing.period_s)
        applied_ps = None if block.delay_ps is None else self._operation.applied_delay_ps
        for number, (stroke, edges_s) in enumerate(zip(path.strokes, path.edges_s, strict=True)):
            lit_s = edges_s + self._lag.lag_s
            if checks_lag:  # One stretch, with the photons of any lag.
                lit_s = edges_s[[0, -1]] + (0.0, self._lag.most_lag_s)
            due_s = began_s + lit_s[-1]
            self._awaited.append(
                AwaitedStroke(stroke, block, applied_ps, marks, number, lit_s, due_s, checks_lag)
            )
        self._flushed = False

    def _collect(self, until_s: float | None, control: Control) -> Iterator[Counted]:
        """The strokes that arrive up to a time, or all that are awaited."""
        clock, playback = self._clock, self._playback
        while self._awaited and (until_s is None or clock.now_s() < until_s):
            assert self._cutter
            cutter, awaited = self._cutter, self._awaited[0]
            late_s = clock.now_s() - awaited.due_s
            overdue_s = late_s - _BACKLOG_ALLOWANCE * cutter.stream.backlog_s
            if (late_s >= 0 and cutter.has(awaited)) or cutter.stream.ended:
                yield from self._take(control)
            elif overdue_s > GIVE_UP_S:
                playback.wait(control)  # If the card broke off, that is the cause.
                raise TransientDeviceError(self._no_markers())
            elif self._is_stuck(overdue_s, until_s):
                playback.flush(control)
                self._flushed = True
            else:
                wait_s = -late_s if late_s < 0 else SHORTEST_POLL_S + late_s / 4
                playback.sleep(min(wait_s, (until_s or math.inf) - clock.now_s()), control)

    def _is_stuck(self, overdue_s: float, until_s: float | None) -> bool:
        idle = until_s is None and self._clock.now_s() > (self._playback.ends_s or 0.0)
        return idle and overdue_s > _FLUSH_AFTER_S and not (self._flushed or self._timed)

    def _take(self, control: Control) -> Iterator[Counted]:
        """The first awaited stroke. If it is spoilt it comes back empty, and is planned again."""
        awaited, fault, counted = self._awaited[0], "", None
        try:
            counted = self._count(awaited, control)
        except FellSilent:
            raise
        except Retake as error:
            fault = str(error)
        self._awaited.popleft()
        self.retakes.note(fault, control)
        if not awaited.checks_lag:
            if counted and self._lag.watches(counted):
                self._lag.look_at(counted, awaited.block.delay_ps, awaited.block.divider)
                spend(self._clock, len(counted.places) * costs.EDGE_PIXEL_S)
            yield counted or Counted.nothing(awaited.stroke.places, self._setup.timing.bins)
        if not self._awaited or self._awaited[0].number == 0:
            self.retakes.end_block(control, excused=self._began_late)
            if awaited.checks_lag:
                spend(self._clock, costs.LAG_FIT_S)
                steady = not self._setup.told_of_changing_light
                if self._lag.corrects(self._lag_passes, control, steady):
                    raise Recount

    def _count(self, awaited: AwaitedStroke, control: Control) -> Counted | None:
        cutter, divider, places = self._cutter, awaited.block.divider, awaited.stroke.places
        assert cutter
        if not cutter.has(awaited):
            late = "The measurement ended before the waveform did. Close other programs."
            raise Retake(late if self._began_late else self._no_markers())
        cut = cutter.cut(awaited)
        self._operation.report(Report(backlog_s=0.0 if self._timed else cutter.stream.backlog_s))
        if cut is None:
            raise Retake(f"A stroke's markers did not agree with its plan. {self._check_wire()}")
        if awaited.checks_lag:
            if len(places) == len(awaited.block.strokes[0].dwell_s):  # It was not cut short.
                self._lag_passes.append((awaited.stroke.direction, cut.tags))
            return None
        self._checker.check(cut.tags, places, awaited.applied_ps, divider, control)
        gate = self._setup.gate(awaited.applied_ps, divider)
        counted = cutter.count(awaited, cut, gate)
        if counted is None:
            if awaited.number == 0:
                self._checker.doubt_guard(control)
            raise Retake(
                "Photons came between the gates that the delayer's divider should open. Check the "
                "delayer and the SPAD's mode, and calibrate the gate."
            )
        self._checker.drop_blind_gates(counted.counts, gate, False, control)
        if divider == 1:
            seen_hz = len(cut.tags.pulse) / cut.tags.elapsed_s
            self._free_hz = max(seen_hz, _RATE_DECAY * self._free_hz)
        return counted

    def _no_markers(self) -> str:
        return f"The scanner's markers do not reach the TCSPC. {self._check_wire()}"

    def _check_wire(self) -> str:
        return (
            f"Check the wire from {self._playback.sweeper.marker_pin} to the input that "
            "tcspc.marker_input names, and the sync."
        )
