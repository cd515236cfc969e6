"""Sources carry out blocks on instruments, and hand back counts by pixel."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lidarctl.acquisition import costs
from lidarctl.acquisition.bench.operation import Operation
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.sources.measuring import Measurement, Measurer, Request
from lidarctl.acquisition.sources.raw import RawRecorder
from lidarctl.inference.counting.checks import drop_blind_gates, gate_error_s
from lidarctl.inference.counting.counts import Counted
from lidarctl.inference.counting.time_tags import count_block
from lidarctl.inference.policies.blocks import Block
from lidarctl.inference.policies.gates import Assumptions
from lidarctl.model.arrays import Array, Ints
from lidarctl.model.clock import spend
from lidarctl.model.devices import DetectorMode, TimeTags
from lidarctl.model.errors import TransientDeviceError
from lidarctl.model.geometry import Grid
from lidarctl.model.timing import Timing

_BLOCKS_PER_MODE_CHECK = 256  # It costs about as much as counting a block.
_LONGEST_STEP_S = 0.07  # A pause waits for the block, and for a read that may be held as long.


@dataclass
class Setup:
    """What sources share, once the rig is open and has been checked."""

    operation: Operation
    assumptions: Assumptions
    timing: Timing
    """Of the true period: else the last bin would be wider, and look like a surface."""
    grid: Grid
    stream: Array
    """Random state, for spreading photons over their codes."""
    raw: RawRecorder | None = None


class Source(ABC):
    @abstractmethod
    def carry_out(self, block: Block | None, control: Control) -> Iterator[Counted]:
        """Yield each stroke's counts once, in order.

        It may return before the last have come. The next call yields those first, and a call
        with no block yields only those.
        """

    def rest(self) -> None:  # noqa: B027
        """Leave nothing running, on every way out and for a pause."""


class StepSource(Source):
    def __init__(self, setup: Setup) -> None:
        self._setup, (self._x_deg, self._y_deg) = setup, setup.grid.angles_deg()
        self.measurer = Measurer(setup.operation, setup.timing, setup.assumptions.dead_s)
        self._blocks = 0
        self._warned_of_blind_gates = False

    def carry_out(self, block: Block | None, control: Control) -> Iterator[Counted]:
        if block is None:
            return
        setup, [stroke] = self._setup, block.strokes
        length_ms = round(stroke.dwell_s[0] * 1e3)
        place = stroke.row, stroke.column
        taken = self.measure(place, block.delay_ps, length_ms, block.exact, control)
        if block.ahead:  # The mirrors settle while the computer thinks.
            operation, began_s = setup.operation, setup.operation.instruments.clock.now_s()
            try:
                operation.aim(self._angles_deg(block.ahead))
            except TransientDeviceError as error:
                operation.recover(error, control)
            operation.ledger.travel_s += operation.instruments.clock.now_s() - began_s
        gate = None if taken.delay_ps is None else setup.assumptions.gate(taken.delay_ps)
        self._blocks += 1
        if self._blocks % _BLOCKS_PER_MODE_CHECK == 0:
            gate_error_s(taken.data, setup.timing, gate)
        if setup.raw:
            setup.raw.add_step(taken, gate, place)
        counts = self.count(taken, control).astype(np.uint32)
        spend(setup.operation.instruments.clock, costs.STEP_S)
        yield Counted(stroke.places, np.array([taken.data.elapsed_s]), counts[None])

    def _angles_deg(self, place: tuple[int, int]) -> tuple[float, float]:
        return float(self._x_deg[place[1]]), float(self._y_deg[place[0]])

    def measure(
        self,
        place: tuple[int, int],
        delay_ps: int | None,
        length_ms: int,
        exact: bool,
        control: Control,
    ) -> Measurement:
        angles_deg = self._angles_deg(place)
        mode: DetectorMode = "free-running" if delay_ps is None else "gated"
        taken = self.measurer.take(Request(angles_deg, mode, delay_ps, length_ms, exact), control)
        # Histograms are never held, and take long to read.
        most_s = _LONGEST_STEP_S if isinstance(taken.data, TimeTags) else 2 * _LONGEST_STEP_S
        self._setup.operation.pace.longest_s = min(self.measurer.longest_ms() / 1e3, most_s)
        return taken

    def count(self, taken: Measurement, control: Control) -> Ints:
        setup = self._setup
        gate = None if taken.delay_ps is None else setup.assumptions.gate(taken.delay_ps)
        counts = count_block(taken.data, setup.timing, setup.assumptions.dead_s, gate, setup.stream)
        estimated = not isinstance(taken.data, TimeTags)
        blind = drop_blind_gates(counts, setup.timing, gate, estimated) if gate else 0.0
        if blind and not self._warned_of_blind_gates:
            self._warned_of_blind_gates = True
            control.notify(
                f"{blind:.1%} of the gates stayed empty in light that should have filled them, "
                "and such gates are left out. Check the hold-off, the gate trigger and the CFD."
            )
        return counts
