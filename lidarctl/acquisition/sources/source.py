"""Sources carry out blocks on instruments, and hand back counts by pixel."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from lidarctl.acquisition.bench.operation import Operation
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.sources.raw import RawRecorder
from lidarctl.inference.counting.counts import Counted
from lidarctl.inference.counting.time_tags import Gate
from lidarctl.inference.policies.blocks import Block
from lidarctl.inference.policies.gates import Assumptions
from lidarctl.model.arrays import Array
from lidarctl.model.timing import Timing

_LONGEST_SLOWDOWN_S = 0.5


@dataclass
class Setup:
    """What sources share, once the rig is open and has been checked."""

    operation: Operation
    assumptions: Assumptions
    timing: Timing
    """Of the true period: else the last bin would be wider, and look like a surface."""
    rng: Array
    """Random state, for spreading photons over their codes."""
    raw: RawRecorder | None = None
    told_of_changing_light: bool = False
    slowdown: float = 0.0
    """For simulations: wall seconds to wait for each second of exposure."""

    def slowed_by_s(self, exposure_s: float) -> float:
        """How long a simulation is to wait after a block."""
        return min(exposure_s * self.slowdown, _LONGEST_SLOWDOWN_S)

    def tell_of_changing_light(self, control: Control) -> None:
        if not self.told_of_changing_light:
            self.told_of_changing_light = True
            control.notify(
                "The ambient light varies from one visit of a pixel to the next. The scan allows "
                "for that, but weak returns take longer, or may be missed."
            )

    def gate(self, delay_ps: int | None, divider: int = 1) -> Gate | None:
        """None when free-running."""
        return None if delay_ps is None else self.assumptions.gate(delay_ps, divider)


class Recount(Exception):
    """The counts of every pixel that is not yet finished have proved wrong."""


class Source(ABC):
    @property
    def in_doubt(self) -> bool:
        """Whether a check is under way that may end in `Recount`."""
        return False

    @abstractmethod
    def carry_out(self, block: Block | None, control: Control) -> Iterator[Counted]:
        """Yield each stroke's counts once, in order.

        It may return before the last have come. The next call yields those first, and a call
        with no block yields only those.
        """

    def rest(self) -> None:  # noqa: B027
        """Leave nothing running, on every way out and for a pause."""
