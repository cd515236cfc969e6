"""What a controller tells its listeners."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Counts, Ints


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
    """The controller has entered this state. Each listener hears every state, in order."""

    state: State


@dataclass(frozen=True)
class Notice:
    """Something that the operator should know. It is also kept in the run."""

    message: str
    kind: str = "warning"
    """info, warning, fault (one that passed) or error."""


@dataclass(frozen=True, eq=False)
class PixelsDone:
    """Finished pixels. A second pass sends a pixel again, with all its counts.

    In a sweep they come at the end, as no pixel is final before.
    """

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


@dataclass(frozen=True, eq=False)
class PictureUpdated:
    """A sweep's picture as it stands after a round. Depths are good to about a bin."""

    first_row: int
    results: Array
    """`[row, column]` from there on, as in `PixelsDone` but without error bars or entropy."""
    rig_time_s: float
    """Of the whole run so far."""


@dataclass(frozen=True, eq=False)
class StrokesLit:
    """Where a sweep's light has just gone. It is sent only if a listener asked for pixel views."""

    places: Ints
    """`[i, row | column]`."""


@dataclass(frozen=True)
class Progress:
    """How far a scan has come."""

    pixels_done: int
    """In a sweep, those that have had any light."""
    pixels_total: int
    fraction: float
    """Of the whole run, a second pass included."""
    remaining_s: float | None
    """By the clock. None until it can be estimated."""
    expected_wrong_share: float | None = None
    """Of the pixels that have a result, by the scan's own confidence."""
    ruled_out_per_pulse: float | None = None
    """In a sweep's pixels with no return, a fainter return than this is not ruled out."""


@dataclass(frozen=True)
class FrameDone:
    """A frame of a repeated scan is whole, and saved."""

    number: int
    """From 1."""
    frames: int
    path: Path


Event: TypeAlias = (
    StateChanged
    | Notice
    | PixelsDone
    | PictureUpdated
    | StrokesLit
    | Progress
    | PixelView
    | FrameDone
)
