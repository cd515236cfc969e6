"""The adaptive loop on instruments: choose a gate, take a block, update the posterior."""

import dataclasses
import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from lidarctl.acquisition.assumptions import Assumptions, doubts, uncalibrated
from lidarctl.acquisition.block_policy import BlockPolicy
from lidarctl.acquisition.blocks import Block, BlockTaker, Overheads
from lidarctl.acquisition.connection import ROLES, Instruments
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import PixelsDone
from lidarctl.acquisition.raw import RawRecorder
from lidarctl.acquisition.rig import Rig, RigContext, Task
from lidarctl.inference.belief import GATES, Belief, new_belief, unscanned
from lidarctl.inference.counting import Gate, count_block
from lidarctl.inference.estimate import finish_pixel
from lidarctl.inference.model import Model
from lidarctl.inference.pixel import start_visit, store_visit
from lidarctl.inference.plausibility import (
    ambient_slopes,
    drop_blind_gates,
    gate_error_s,
    photons_in,
)
from lidarctl.inference.policy import Policy, draw_from_posterior, is_done
from lidarctl.inference.priors import Priors
from lidarctl.inference.view import view_of
from lidarctl.model.arrays import Array, Ints
from lidarctl.model.config import Config, settled
from lidarctl.model.devices import TimeTags
from lidarctl.model.errors import DeviceError, InputError
from lidarctl.model.timing import Timing

_BLOCKS_PER_MODE_CHECK = 256  # It costs about as much as counting a block.
_FIRST_LOOK_MS = 5
_GATE_SLACK_S = 0.5e-9


class InstrumentRig(Rig):
    label = "real instruments"
    simulated = False
    thinking_s = 0.0
    """Charged to the clock for each block, where the clock does not run by itself."""

    def __init__(self, config: Config, context: RigContext, instruments: Instruments) -> None:
        super().__init__(config, context)
        self.instruments = instruments
        self._x_deg, self._y_deg = self.config.grid().angles_deg()
        self._raw: RawRecorder | None = None
        self._blocks = 0
        self._warned_of_blind_gates = False
        if self.config.acquisition.keep_raw and self.config.tcspc.mode != "t3":
            raise InputError('acquisition.keep_raw needs time tags. Set tcspc.mode = "t3".')
        for x_deg in self._x_deg[[0, -1]]:
            for y_deg in self._y_deg[[0, -1]]:
                instruments.scanner.check_reach(float(x_deg), float(y_deg))

    def warm_up(self, model: Model, priors: Priors, policy: Policy) -> None:
        belief, pixels, results = new_belief(model), unscanned((1, 1)), unscanned((1,))
        start_visit(model, priors, belief, pixels, 0, 0, 0, 0, np.zeros((3, model.bins), np.uint32))
        draw_from_posterior(belief)
        nothing = TimeTags(np.zeros(0, np.int64), np.zeros(0, np.uint16), 1e-12, 1e-3)
        count_block(nothing, self.timing, 1e-7, None, belief.stream)
        finish_pixel(model, belief, results, 0)
        is_done(policy, results, 0)
        store_visit(model, priors, pixels, 0, 0, 0, results, 0, 0.0)

    def open(self, control: Control) -> None:
        config, calibration, instruments = self.config, self.calibration, self.instruments
        instruments.open()
        if calibration:
            calibration.check_devices(instruments.identities())
        self._assumptions = assumptions = Assumptions.of(config, calibration, instruments)
        free = config.acquisition.gating == "free-running"
        if not free and assumptions.gate(0).usable(self.timing).sum() < 3:
            raise InputError(
                "The gate has no usable bins after its ringing. Widen detector.gate_width_ns."
            )
        if config.tcspc.mode == "histogram" and assumptions.unseen_s:
            raise InputError(
                "Histogram mode cannot tell armed counts when the SPAD's hold-off is shorter than "
                'the TCSPC\'s dead time. Set a hold-off of 100 ns, or tcspc.mode = "t3".'
            )
        overheads = Overheads()
        if calibration and calibration.gate_change_ms and calibration.measurement_overhead_ms:
            overheads.gate_change_s = calibration.gate_change_ms / 1e3
            overheads.measurement_s = calibration.measurement_overhead_ms / 1e3
        self._taker = BlockTaker(
            instruments, config, "free-running" if free else "gated", overheads
        )
        self._check_sync(control)
        settings = [instruments.device(role).warnings() for role in ROLES if role != "tcspc"]
        for doubt in itertools.chain(doubts(config, instruments.detector.hold_off_s), *settings):
            control.notify(doubt)
        if assumed := uncalibrated(config, calibration, assumptions.dead_s):
            control.notify(
                f"Not calibrated, so assuming {', '.join(assumed)}. Run lidarctl calibrate.",
                "info" if self.simulated else "warning",
            )
        if settled(config.acquisition.exposure_us) < 1000:
            control.notify("Instruments measure for at least 1 ms, so each pixel gets 1000 µs.")
        self._take_first_look(None if free else 0, control)

    def _take_first_look(self, delay_ps: int | None, control: Control) -> None:
        """One block outside any pixel, to see that the light, mode and gate are as assumed."""
        assumptions, first = self._assumptions, (float(self._x_deg[0]), float(self._y_deg[0]))
        length_ms = min(_FIRST_LOOK_MS, self._taker.longest_ms(assumptions.dead_s))
        block = self._taker.take(first, delay_ps, length_ms, control)
        gate = None if block.delay_ps is None else assumptions.gate(block.delay_ps)
        if not photons_in(block.data):
            control.notify("No photons arrive at first. Check the SPAD's power, mode and cables.")
        error_s = gate_error_s(block.data, self.timing, gate)
        if error_s is not None and abs(error_s) > _GATE_SLACK_S:
            offset_s = assumptions.gate_offset_s + error_s
            self._assumptions = dataclasses.replace(assumptions, gate_offset_s=offset_s)
            way = "later" if error_s > 0 else "earlier"
            control.notify(
                f"The gate opens {abs(error_s) * 1e9:.1f} ns {way} than assumed. The scan allows "
                "for that, but time zero may be off as well, which shifts every depth. "
                "Run lidarctl calibrate."
            )
        if block.delay_ps is not None:
            gate = self._assumptions.gate(block.delay_ps)
            counts = self._count(block, gate, np.zeros(1, np.uint64), control)
            if ambient_slopes(counts, self._counted, gate):
                control.notify(
                    "Ambient light does not come out flat along the gate, so depths may be sure "
                    "yet wrong. Check detector.hold_off_ns and detector.rearm, and calibrate."
                )

    def _check_sync(self, control: Control) -> None:
        laser = self.config.laser
        for _ in range(self.config.rig.retries + 1):
            sync_mhz = self._taker.retrying(self.instruments.tcspc.rates, control).sync_hz / 1e6
            if abs(sync_mhz / laser.rate_mhz - 1) * 1e6 <= laser.rate_tolerance_ppm:
                # Bins of the true period: else the last would be wider, and look like a surface.
                self._counted = Timing(self.timing.bins, 1e-6 / sync_mhz / self.timing.bins)
                return
            self.instruments.clock.sleep(0.15)
        if sync_mhz == 0:
            raise DeviceError("The TCSPC sees no sync. Switch the laser on, and check its cable.")
        raise DeviceError(
            f"The sync runs at {sync_mhz:.6g} MHz, but laser.rate_mhz is {laser.rate_mhz:g}. "
            f"If the laser is right, set laser.rate_mhz = {sync_mhz:.6g}."
        )

    def identities(self) -> dict[str, str]:
        return self.instruments.identities()

    def keep_raw(self, run_path: Path) -> None:
        self._raw = RawRecorder(run_path, self.timing.period_s, self.instruments.tcspc.identity)

    def close(self) -> list[str]:
        problems = self.instruments.close()
        raw, self._raw = self._raw, None
        return problems + (raw.close() if raw else [])

    def acquire(self, task: Task, control: Control) -> Iterator[PixelsDone]:
        clock, belief = self.instruments.clock, new_belief(task.model)
        policy = BlockPolicy(task.model, task.policy, self._assumptions, self._taker.overheads)
        began_s = clock.now_s()
        for index in range(len(task.places)):
            results = unscanned((1,))
            paused_s = self._visit(task, index, policy, belief, results, control)
            taken_s, began_s = clock.now_s() - began_s - paused_s, clock.now_s()
            counts = np.minimum(belief.counts, 2**32 - 1).astype(np.uint32)[None]
            blocks = self._raw.take_rows() if self._raw else []
            yield PixelsDone(task.places[index : index + 1], results, counts, taken_s, blocks)

    def _visit(
        self,
        task: Task,
        index: int,
        policy: BlockPolicy,
        belief: Belief,
        results: Array,
        control: Control,
    ) -> float:
        """Take one pixel into `results[0]`. Returns the time spent paused."""
        model, taker, clock = task.model, self._taker, self.instruments.clock
        row, column = map(int, task.places[index])
        where = task.pixels, row, column, task.order(index)
        earlier = task.earlier_counts
        counts = np.zeros((3, model.bins), np.uint32) if earlier is None else earlier
        start_visit(model, task.priors, belief, *where, task.policy.seed, counts)
        if belief.state["ambient_hint"][0] > 0 or earlier is not None:
            finish_pixel(model, belief, results, 0)  # So that the first gate can be planned.
        angles_deg = float(self._x_deg[column]), float(self._y_deg[row])
        cap_ms, exposed_ms = max(int(task.policy.exposure_s * 1e3 + 1e-6), 1), 0
        paused_s = wait_s = 0.0
        while exposed_ms < cap_ms:
            before_s = clock.now_s()
            control.checkpoint(wait_s)
            paused_s += clock.now_s() - before_s
            longest_ms = min(taker.longest_ms(self._assumptions.dead_s), cap_ms - exposed_ms)
            delay_ps, length_ms = policy.choose(
                belief,
                taker.wanted_delay_ps,
                exposed_ms / 1e3,
                results["confidence"][0],
                longest_ms,
            )
            length_ms = min(self.config.acquisition.block_ms or length_ms, cap_ms - exposed_ms)
            block = taker.take(angles_deg, delay_ps, length_ms, control)
            before_s = clock.now_s()
            self._take_in(block, belief, row, column, control)
            exposed_ms += length_ms
            finish_pixel(model, belief, results, 0)
            clock.sleep(self.thinking_s)
            taker.overheads.thinking_s += (
                clock.now_s() - before_s - taker.overheads.thinking_s
            ) / 4
            if self.simulated and self.config.rig.speed:
                wait_s = min(length_ms / 1e3 / self.config.rig.speed, 0.5)
            exposure_s = exposed_ms / 1e3
            control.offer_view(
                partial(view_of, model, self.timing, belief, row, column, exposure_s)
            )
            if task.policy.stop_below and is_done(task.policy, results, 0):
                break
        store_visit(model, task.priors, *where, results, 0, exposed_ms / 1e3)
        policy.pixel_took(exposed_ms, length_ms)
        return paused_s

    def _take_in(
        self, block: Block, belief: Belief, row: int, column: int, control: Control
    ) -> None:
        gate = None if block.delay_ps is None else self._assumptions.gate(block.delay_ps)
        self._blocks += 1
        if self._blocks % _BLOCKS_PER_MODE_CHECK == 0:
            gate_error_s(block.data, self.timing, gate)
        counts = self._count(block, gate, belief.stream, control)
        belief.counts[:] += counts
        belief.state["cycles"] += counts[GATES].sum()
        if self._raw:
            self._raw.add(block, gate, row, column)

    def _count(self, block: Block, gate: Gate | None, stream: Array, control: Control) -> Ints:
        counts = count_block(block.data, self._counted, self._assumptions.dead_s, gate, stream)
        estimated = not isinstance(block.data, TimeTags)
        blind = drop_blind_gates(counts, self._counted, gate, estimated) if gate else 0.0
        if blind and not self._warned_of_blind_gates:
            self._warned_of_blind_gates = True
            control.notify(
                f"{blind:.1%} of the gates stayed empty in light that should have filled them, "
                "and such gates are left out. Check the hold-off, the gate trigger and the CFD."
            )
        return counts


def create_rig(config: Config, context: RigContext) -> InstrumentRig:
    """The rig of real instruments. It never falls back to a simulation."""
    instruments = context.instruments or Instruments.from_config(config, context.operator)
    return InstrumentRig(config, context, instruments)
