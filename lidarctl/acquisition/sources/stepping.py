"""The source for steps: the mirrors come to rest, and one measurement is taken."""

from collections.abc import Callable, Iterator

import numpy as np

from lidarctl.acquisition import costs
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.sources.measuring import Exposure, Measurement, Measurer
from lidarctl.acquisition.sources.source import Setup, Source
from lidarctl.inference.counting.checks import drop_blind_gates, gate_error_s
from lidarctl.inference.counting.counts import Counted
from lidarctl.inference.counting.time_tags import count_block
from lidarctl.inference.policies.blocks import Block
from lidarctl.inference.policies.pace import Report
from lidarctl.model.arrays import Ints
from lidarctl.model.clock import spend
from lidarctl.model.devices import DetectorMode, TimeTags
from lidarctl.model.errors import TransientDeviceError

_BLOCKS_PER_MODE_CHECK = 256  # It costs about as much as counting a block.
_LONGEST_STEP_S = 0.07  # A pause waits for the block, and for a read that may be held as long.


class StepSource(Source):
    def __init__(
        self, setup: Setup, angles_deg: Callable[[tuple[int, int]], tuple[float, float]]
    ) -> None:
        """`angles_deg` gives a pixel's direction."""
        self._setup, self._angles_deg = setup, angles_deg
        self.measurer = Measurer(setup.operation, setup.timing, setup.assumptions.dead_s)
        self._blocks = 0
        self._warned_of_blind_gates = False

    def carry_out(self, block: Block | None, control: Control) -> Iterator[Counted]:
        if block is None:
            return
        setup, [stroke], taken = self._setup, block.strokes, self.measure(block, control)
        if block.ahead:  # The mirrors settle while the next block is planned.
            operation, began_s = setup.operation, setup.operation.instruments.clock.now_s()
            try:
                operation.aim(self._angles_deg(block.ahead))
            except TransientDeviceError as error:
                operation.recover(error, control)
            operation.ledger.travel_s += operation.instruments.clock.now_s() - began_s
        gate = setup.gate(taken.delay_ps)
        self._blocks += 1
        if self._blocks % _BLOCKS_PER_MODE_CHECK == 0:
            gate_error_s(taken.data, setup.timing, gate)
        if setup.raw:
            setup.raw.add_step(taken, gate, (stroke.row, stroke.column))
        counts = self.count(taken, control).astype(np.uint32)
        spend(setup.operation.instruments.clock, costs.STEP_S)
        yield Counted(stroke.places, np.array([taken.data.elapsed_s]), counts[None])

    def measure(self, block: Block, control: Control) -> Measurement:
        [(row, column, _, [dwell_s])], delay_ps = block.strokes, block.delay_ps
        mode: DetectorMode = "free-running" if delay_ps is None else "gated"
        angles_deg, length_ms = self._angles_deg((row, column)), round(dwell_s * 1e3)
        taken = self.measurer.take(
            Exposure(angles_deg, mode, delay_ps, length_ms, block.exact), control
        )
        # Histograms are never held, and take long to read.
        most_s = _LONGEST_STEP_S if isinstance(taken.data, TimeTags) else 2 * _LONGEST_STEP_S
        longest_s = min(self.measurer.longest_ms() / 1e3, most_s)
        self._setup.operation.report(Report(longest_s=longest_s))
        return taken

    def count(self, taken: Measurement, control: Control) -> Ints:
        setup = self._setup
        gate = setup.gate(taken.delay_ps)
        counts = count_block(taken.data, setup.timing, setup.assumptions.dead_s, gate, setup.rng)
        estimated = not isinstance(taken.data, TimeTags)
        blind = drop_blind_gates(counts, setup.timing, gate, estimated) if gate else 0.0
        if blind and not self._warned_of_blind_gates:
            self._warned_of_blind_gates = True
            control.notify(
                f"{blind:.1%} of the gates stayed empty in light that should have filled them, "
                "and such gates are left out. Check the hold-off, the gate trigger and the CFD."
            )
        return counts
