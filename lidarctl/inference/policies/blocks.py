"""What a policy asks of a source, what comes back, and what the rig is seen to need."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lidarctl.model.arrays import Floats, Ints


class Stroke(NamedTuple):
    """Neighbouring pixels of a row, lit one after another. A step is a stroke of one."""

    row: int
    column: int
    """The first to be lit."""
    direction: int
    """1 to the right, −1 to the left, or 0 to hold still."""
    dwell_s: Floats

    @property
    def places(self) -> Ints:
        places = np.full((len(self.dwell_s), 2), self.row)
        places[:, 1] = self.column + self.direction * np.arange(len(places))
        return places


@dataclass(frozen=True, eq=False)
class Block:
    """Which pixels to light, for how long each, and at which gate."""

    strokes: Sequence[Stroke]
    delay_ps: int | None
    """None is free-running."""
    divider: int = 1
    exact: bool = True
    """Otherwise a source may cut the time a little short, where that is quicker."""
    ahead: tuple[int, int] | None = None
    """The pixel that will most likely be next, to which the mirrors may set off at once."""


@dataclass
class Pace:
    """What this rig has been seen to need. Sources keep it up to date, and policies plan by it."""

    measurement_s: float = 1e-3
    gate_change_s: float = 1.5e-3
    thinking_s: float = 0.5e-3
    restart_s: float = 2e-3
    """Of the scanner's card."""
    longest_s: float = 0.02
    """Of the next block."""
    delay_ps: int | None = None
    """The request that put the gate where it is."""
    beam_deg: tuple[float, float] = (0.0, 0.0)
    filled: float = 1.0
    """The share of gates that end in a photon."""
    link_hz: float = float("inf")
    backlog_s: float = 0.0

    @property
    def step_s(self) -> float:
        """What every step costs besides its exposure."""
        return self.measurement_s + self.thinking_s
