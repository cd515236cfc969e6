"""A rig of instruments: checks it on opening, and gives each task its policy and its source."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from lidarctl.acquisition.bench.checks import (
    assume,
    check_frame_reach,
    check_sync_rate,
    gate_guard_s,
    hold_off_warnings,
    out_of_reach,
    sweep_mechanics,
    uncalibrated,
)
from lidarctl.acquisition.bench.instruments import ROLES, Instruments
from lidarctl.acquisition.bench.operation import METER_S, Ledger, Operation
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import PixelsDone
from lidarctl.acquisition.loop import StepLoop
from lidarctl.acquisition.rig import Rig, RigContext
from lidarctl.acquisition.rounds import SweepLoop
from lidarctl.acquisition.sources.lag_check import LagCheck
from lidarctl.acquisition.sources.looks import SurveySteps
from lidarctl.acquisition.sources.markers import signature
from lidarctl.acquisition.sources.raw import RawRecorder
from lidarctl.acquisition.sources.source import Setup
from lidarctl.acquisition.sources.stepping import StepSource
from lidarctl.acquisition.sources.sweeping import SweepSource
from lidarctl.acquisition.sources.waveforms import waveform_for
from lidarctl.inference.counting.blind_gates import drop_blind_gates
from lidarctl.inference.counting.checks import photons_in
from lidarctl.inference.counting.counts import ARMED, GATES, MOST_COUNT, Counted
from lidarctl.inference.counting.strokes import count_stroke
from lidarctl.inference.counting.tallies import Tallies
from lidarctl.inference.counting.time_tags import arming_for, count_block, new_scratch
from lidarctl.inference.frame.band import Band
from lidarctl.inference.model import Model
from lidarctl.inference.open_pixel import OpenPixel
from lidarctl.inference.policies.blocks import Stroke
from lidarctl.inference.policies.custom import ask_for_gate
from lidarctl.inference.policies.gate_search import draw_from_posterior
from lidarctl.inference.policies.gates import GateTable
from lidarctl.inference.policies.pace import Pace, Report
from lidarctl.inference.policies.steps import Stepping
from lidarctl.inference.policies.sweeps.rehearsal import rehearse
from lidarctl.inference.policies.sweeps.sweeping import Sweeping
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.rules import FREE_RUNNING, SEARCH, PolicySettings, Rules, Task
from lidarctl.model.arrays import Array
from lidarctl.model.config import Config, settled
from lidarctl.model.devices import Operator, TimeTags
from lidarctl.model.errors import DeviceError, InputError
from lidarctl.model.streams import Records
from lidarctl.model.timing import Timing
from lidarctl.storage.runs.contents import Header

_FEWEST_GATE_BINS = 3


class InstrumentRig(Rig):
    label = "real instruments"
    simulated = False
    instruments: Instruments

    @classmethod
    def create_instruments(cls, config: Config, operator: Operator) -> Instruments:
        """The real ones. It never falls back to a simulation."""
        return Instruments.from_config(config.resolved(), operator)

    def __init__(self, config: Config, context: RigContext) -> None:
        instruments = context.instruments or self.create_instruments(config, context.operator)
        super().__init__(config, context)
        self.instruments = instruments
        self._aimed_deg: tuple[float, float] | None = None
        self._x_deg, self._y_deg = self.config.grid().angles_deg()
        self._staring = False
        self._raw: RawRecorder | None = None
        if self.config.acquisition.keep_raw and self.config.tcspc.mode != "t3":
            raise InputError('acquisition.keep_raw needs time tags. Set tcspc.mode = "t3".')
        check_frame_reach(self.config, self.pointing, instruments)
        self.mechanics = None
        """As declared, or None for a scan that steps. Once open, `LagCheck` has those in use."""
        if self.config.sweeps:
            self.mechanics = sweep_mechanics(self.config, self.calibration, instruments)

    def warm_up(self, rules: Rules) -> None:
        searching = rules._replace(policy=rules.policy._replace(gating=SEARCH, stop_below=0.01))
        place, rng, bins = np.zeros((1, 2), np.int64), np.zeros(1, np.uint64), rules.model.bins
        pixel = OpenPixel(Task(searching, place), unscanned((1, 1)))
        pixel.open_next()
        pixel.add(Counted(place, np.full(1, np.inf), np.zeros((1, 3, bins), np.uint32)))
        draw_from_posterior(pixel.belief, rng, np.zeros(1, np.int64))
        none = Records.joined([])
        tags, gate = TimeTags(none.pulse, none.code, 1e-12, 1e-3), self.setup.assumptions.gate(0)
        count_block(tags, self.timing, 1e-7, None, rng)
        Tallies(self.timing).add(tags, gate, 1e-7)
        gate = dataclasses.replace(gate, rearms_inside=False)
        drop_blind_gates(np.zeros((1, 3, bins), np.uint32), self.timing, gate, ambient=True)
        if self.mechanics:
            stroke = Stroke(0, 0, 1, np.full(1, self.mechanics.shortest_dwell_s))
            waveform_for(self.mechanics, [stroke], (0.0, 0.0), signature(0))
            gates = GateTable(rules.model, searching.policy, self.setup.assumptions)
            rehearse(self.config, self.timing, searching, gates, self.mechanics)
            arming, scratch = arming_for(self.timing, 1e-12, 1e-7, None), new_scratch(bins, rng)
            counts = np.zeros((0, 3, bins), np.uint32)
            count_stroke(arming, none.pulse, none.code, none.pulse, scratch, counts)

    def open(self, control: Control) -> None:
        config, calibration, instruments = self.config, self.calibration, self.instruments
        instruments.open()
        if calibration:
            calibration.check_devices(instruments.identities())
        assumptions = assume(config, calibration, instruments)
        free = config.acquisition.gating == "free-running"
        if not free and assumptions.gate(0).usable(self.timing).sum() < _FEWEST_GATE_BINS:
            raise InputError(
                "The gate has no usable bins after its ringing. Widen detector.gate_width_ns."
            )
        if config.tcspc.mode == "histogram" and assumptions.unseen_s:
            raise InputError(
                "Histogram mode cannot tell armed counts when the SPAD's hold-off is shorter than "
                'the TCSPC\'s dead time. Set a hold-off of 100 ns, or tcspc.mode = "t3".'
            )
        pace, guard_s = Pace(), gate_guard_s(config, calibration)
        if calibration and calibration.gate_change_ms and calibration.measurement_overhead_ms:
            gate_s = calibration.gate_change_ms / 1e3 + guard_s
            pace = Pace(calibration.measurement_overhead_ms / 1e3, gate_s)
        operation = Operation(instruments, config.rig.retries, pace, guard_s)
        sync_hz = self._checked_sync_hz(operation, control)
        counted = Timing(self.timing.bins, 1 / sync_hz / self.timing.bins)
        self._laser_rate_hz = sync_hz
        rng = np.random.SeedSequence(config.scan.seed).generate_state(1, np.uint64)
        self.setup = Setup(operation, assumptions, counted, rng)
        if self.simulated and config.rig.speed:
            self.setup.slowdown = 1 / config.rig.speed
        self._steps = StepSource(self.setup, self._angles_deg)
        for warning in itertools.chain(
            hold_off_warnings(config, instruments.detector.hold_off_s),
            out_of_reach(config, self.timing, assumptions),
            *(instruments.device(role).warnings() for role in ROLES if role != "tcspc"),
        ):
            control.notify(warning)
        if assumed := uncalibrated(config, calibration, assumptions.dead_s):
            control.notify(
                f"Not calibrated, so assuming {', '.join(assumed)}. Run lidarctl calibrate.",
                "info" if self.simulated else "warning",
            )
        self._check_motion(control)
        self._take_first_look(None if free else 0, control)
        self._gates: GateTable | None = None
        operation.ledger = Ledger()

    def _check_motion(self, control: Control) -> None:
        acquisition = self.config.acquisition
        asked_us = settled(acquisition.exposure_us)
        if self.mechanics:  # Only open devices tell all that they can do.
            mechanics_for = partial(
                sweep_mechanics, self.config, self.calibration, self.instruments
            )
            self._lag = LagCheck(mechanics_for, self.setup.timing, len(self._x_deg))
            self.setup.operation.retrying(self._prepare_to_sweep, control)
            if asked_us < (least_us := self._lag.mechanics.shortest_dwell_s * 1e6):
                control.notify(
                    f"The mirrors need at least {least_us:.0f} µs a pixel, so each gets that much."
                )
            return
        if acquisition.motion == "sweep":
            control.notify("A gating function chooses for one pixel at a time, so this scan steps.")
        if abs((given_us := _whole_ms_s(asked_us / 1e6) * 1e6) - asked_us) > 1e-3:
            gets = "gets up to" if acquisition.stop_below else "gets"
            control.notify(
                f"A step measures for whole milliseconds, so each pixel {gets} {given_us:.0f} µs, "
                f"not {asked_us:g} µs."
            )

    def _prepare_to_sweep(self) -> None:
        with self.setup.operation.addressing("scanner"):
            self.instruments.scanner.sweeper().prepare()

    def _take_first_look(self, delay_ps: int | None, control: Control) -> None:
        """One block outside any pixel, to see that the light, mode and gate are as assumed."""
        setup, steps = self.setup, self._steps
        operation, usual_s = setup.operation, setup.operation.pace.measurement_s
        taken = steps.checked_look((0, 0), delay_ps, control)
        if isinstance(taken.data, TimeTags):  # The very first is slow for reasons of its own.
            operation.report(Report(measurement_s=usual_s, afresh=True))
        if not photons_in(taken.data):
            control.notify("No photons arrive at first. Check the SPAD's power, mode and cables.")
        if taken.delay_ps is not None:
            counts = steps.count(taken, control)
            filled = min(photons_in(taken.data) / max(counts[GATES].sum(), 1), 1.0)
            operation.report(Report(filled=filled, afresh=True))
            survey = SurveySteps(setup, steps, (1, 1))
            if survey.armed_counts_seem_wrong(taken, counts, self.timing.time_zero_s, control):
                control.notify(
                    "Ambient light does not come out flat along the gate, so depths may be sure "
                    "yet wrong. Check detector.hold_off_ns and detector.rearm, and calibrate."
                )

    def with_background(self, header: Header, control: Control) -> Header:
        shape = (1, 1) if self._staring else self.config.grid().shape
        # The bins divide the true period, and each range follows from their width.
        timing = dataclasses.replace(header.timing, bin_width_s=self.setup.timing.bin_width_s)
        header = dataclasses.replace(header, timing=timing, laser_rate_hz=self._laser_rate_hz)
        for role in ROLES:
            in_use = self.instruments.device(role).settings_in_use().items()
            section = getattr(self.config, role)
            left = {f"{role}.{k}": v for k, v in in_use if getattr(section, k, None) is None}
            header = header.with_automatic(left)
        header = SurveySteps(self.setup, self._steps, shape).with_background(header, control)
        self.timing, self.setup.operation.ledger = header.timing, Ledger()
        return header

    def _checked_sync_hz(self, operation: Operation, control: Control) -> float:
        for tries_left in range(self.config.rig.retries, -1, -1):
            sync_hz = operation.retrying(self.instruments.tcspc.rates, control).sync_hz
            try:
                check_sync_rate(self.config, sync_hz)
                break
            except DeviceError:
                if not tries_left:
                    raise
            self.instruments.clock.sleep(METER_S)
        return sync_hz

    def aim(self, angles_deg: tuple[float, float] | None) -> None:
        self._aimed_deg, self._staring = angles_deg, True

    def _angles_deg(self, place: tuple[int, int]) -> tuple[float, float]:
        """As the mirrors are commanded."""
        wanted_deg = self._aimed_deg or (self._x_deg[place[1]], self._y_deg[place[0]])
        return self.pointing.command_deg(*wanted_deg)

    def keep_raw(self, run_path: Path) -> None:
        identity = self.instruments.tcspc.identity
        self._raw = self.setup.raw = RawRecorder(run_path, self.timing.period_s, identity)

    def close(self) -> list[str]:
        raw, self._raw = self._raw, None
        return raw.close() if raw else []

    def acquire(self, task: Task, pixels: Array, control: Control) -> Iterator[PixelsDone]:
        earlier = 0 if task.earlier_counts is None else int(task.earlier_counts[ARMED:].max())
        policy = self.within_counters(task.rules.policy, control, earlier)
        policy = policy._replace(exposure_s=_whole_ms_s(policy.exposure_s))
        task = dataclasses.replace(task, rules=task.rules._replace(policy=policy))
        self._steps.checker.expects_light = not self._staring
        pixel = OpenPixel(task, pixels)

        def stepping() -> Stepping:
            gates = self._gate_table(task.rules.model, policy)
            steps = Stepping(pixel, gates, self.config.acquisition.block_ms)
            if self.gating:
                steps.own_gate = partial(ask_for_gate, self.gating, pixel.belief, self.timing)
            return steps

        return StepLoop(self.setup, pixel, self.timing, control).run(stepping, self._steps)

    def sweep_loop(self, policy: PolicySettings, control: Control) -> SweepLoop:
        self._steps.checker.expects_light = True
        self._sweeps = SweepSource(
            self.setup,
            self._steps.checker,
            self._lag,
            photons_hz=self._steps.measurer.photons_hz or 0.0,
            free=policy.gating == FREE_RUNNING,
        )
        return SweepLoop(self.setup, self._sweeps, control)

    def policy_maker(
        self, kind: type[Sweeping], band: Band, policy: PolicySettings
    ) -> Callable[[], Sweeping]:
        return lambda: kind(band, policy, self._gate_table(band.model, policy), self._lag.mechanics)

    def end_sweep(self, control: Control) -> None:
        self._sweeps.retakes.tell(control)

    def _gate_table(self, model: Model, policy: PolicySettings) -> GateTable:
        if self._gates is None or self._gates.assumptions is not self.setup.assumptions:
            self._gates = GateTable(model, policy, self.setup.assumptions)
        return self._gates

    def within_counters(
        self, policy: PolicySettings, control: Control, earlier: int = 0
    ) -> PolicySettings:
        """A bin is armed at most once a pulse, so a bound on the exposure bounds every count."""
        most_s = max((0.99 * MOST_COUNT - earlier) * self.timing.period_s - 1.0, 1e-3)
        if policy.exposure_s <= most_s:
            return policy
        control.notify(f"A pixel's counters are full after {most_s:.3g} s, so it ends there.")
        return policy._replace(exposure_s=most_s)


def _whole_ms_s(exposure_s: float) -> float:
    return max(math.floor(exposure_s * 1e3 + 0.5), 1) / 1e3


create_rig = InstrumentRig
