"""What a run holds besides its pixels."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from lidarctl.arrays import Array, Floats
from lidarctl.calibration_file import Calibration
from lidarctl.config import Config
from lidarctl.pulse import Pulse
from lidarctl.timing import Timing

BLOCK = np.dtype(
    [
        ("row", "<i4"),
        ("column", "<i4"),
        ("gate_ps", "<f8"),  # NaN when free-running.
        ("delay_ps", "<f8"),
        ("duration_s", "<f8"),
        ("file_number", "<i4"),
        ("first_record", "<i8"),
        ("record_count", "<i8"),
        ("first_pulse", "<i8"),
    ]
)


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


@dataclass(frozen=True, eq=False)
class Header:
    """Fixed when the run begins."""

    config: Config
    timing: Timing
    pulse: Pulse
    """As the estimator assumed it."""
    rig: str
    simulated: bool
    calibration: Calibration | None = None
    inputs: dict[str, Array] = field(default_factory=dict)
    """Scene, prior and pulse as they came from files, so that resuming needs none of those."""
    truth_depth_m: Floats | None = None
    created: str = field(default_factory=now)


@dataclass
class Account:
    """How the run has gone so far."""

    status: str = "interrupted"
    """finished, stopped or failed once the run has ended in order."""
    rig_time_s: float = 0.0
    acquire_s: float = 0.0
    second_pass_s: float = 0.0
    devices: dict[str, str] = field(default_factory=dict)
    notices: list[dict[str, str]] = field(default_factory=list)
    """Each has a time, a kind and a message."""
    blocks: list[list[float]] = field(default_factory=list)
    """Where each measurement lies in the raw records: a row of `BLOCK` for each."""

    def apply(self, changes: dict[str, Any]) -> None:
        for name, value in changes.items():
            if name == "notice":
                self.notices.append(value)
            elif name == "blocks":
                self.blocks.extend(list(row) for row in value)
            else:
                setattr(self, name, value)
