"""What a controller tells its listeners."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lidarctl.arrays import Array, Counts, Floats, Ints
from lidarctl.inference.belief import ARMED, DETECTIONS, GATES, Belief, unscanned
from lidarctl.inference.estimate import coates, finish_pixel
from lidarctl.inference.model import Model
from lidarctl.timing import Timing


class State(enum.Enum):
    """idle → preparing → running ⇄ paused → stopping → finished, stopped or failed."""

    IDLE = "idle"
    PREPARING = "preparing"
    RUNNING = "running"
    PAUSED = "paused"
    STOPPING = "stopping"
    """The rig is being made safe and the run saved."""
    FINISHED = "finished"
    STOPPED = "stopped"
    FAILED = "failed"

    @property
    def ended(self) -> bool:
        return self in (State.FINISHED, State.STOPPED, State.FAILED)


@dataclass(frozen=True)
class StateChanged:
    state: State


@dataclass(frozen=True)
class Notice:
    """Something that the operator should know. It is also kept in the run."""

    message: str
    kind: str = "warning"
    """info, warning, fault (one that passed) or error."""


@dataclass(frozen=True, eq=False)
class PixelsDone:
    """Finished pixels. A second pass sends a pixel again, with all its counts."""

    places: Ints
    """`[i, row | column]`."""
    results: Array
    """A record for each, with a field for every map of a run."""
    counts: Counts
    """`[i, detections | armed | gates, bin]`."""
    rig_time_s: float
    """What they took, overhead included."""
    blocks: Sequence[list[float]] = ()
    """Rows for the run's `blocks` table, when raw records are kept."""


@dataclass(frozen=True)
class Progress:
    pixels_done: int
    pixels_total: int
    fraction: float
    """Of the whole run, a second pass included."""
    remaining_s: float | None


@dataclass(frozen=True, eq=False)
class PixelView:
    """Everything about one pixel, finished or not. Arrays are by bin."""

    row: int
    column: int
    range_m: Floats
    """Of each bin's centre. It wraps if the rig has a time zero."""
    prior: Floats
    posterior: Floats
    """Sums to 1 less the probability of no return."""
    detections: Ints
    armed: Ints
    gates: Ints
    """How many cycles opened in each bin."""
    depth_m: float
    confidence: float
    no_return: float
    entropy_bits: float
    signal_per_pulse: float
    ambient_per_ns: float
    exposure_s: float

    @property
    def transient(self) -> Floats:
        """Coates' estimate, in photons a pulse."""
        return coates(self.detections, self.armed)


Event: TypeAlias = StateChanged | Notice | PixelsDone | Progress | PixelView


def view_of(
    model: Model, timing: Timing, belief: Belief, row: int, column: int, exposure_s: float
) -> PixelView:
    """Conclude on a copy, so that watching a pixel does not change its result."""
    belief = Belief._make(array.copy() for array in belief)
    results = unscanned((1,))
    finish_pixel(model, belief, results, 0)
    state, result = belief.state[0], results[0]
    return PixelView(
        row=int(row),
        column=int(column),
        range_m=timing.bin_ranges_m(),
        prior=belief.prior[: model.bins].astype(np.float64) * (1 - state["no_return_prior"]),
        posterior=belief.mass[: model.bins].astype(np.float64)
        / (state["surface"] + state["no_return"]),
        detections=belief.counts[DETECTIONS],
        armed=belief.counts[ARMED],
        gates=belief.counts[GATES],
        depth_m=float(result["depth_m"]),
        confidence=float(result["confidence"]),
        no_return=float(result["no_return"]),
        entropy_bits=float(result["entropy_bits"]),
        signal_per_pulse=float(result["signal_per_pulse"]),
        ambient_per_ns=float(result["ambient_per_ns"]),
        exposure_s=exposure_s,
    )
