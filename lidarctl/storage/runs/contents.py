"""What a run holds besides its pixels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from lidarctl.inference.method import Method
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config import Config
from lidarctl.model.program import program
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import METRES_PER_SECOND, Timing, Value
from lidarctl.storage.calibration_file import Calibration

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
BLOCK_FILE_NUMBER = (BLOCK.names or ()).index("file_number")


def now(timespec: str = "seconds") -> str:
    return datetime.now().astimezone().isoformat(timespec=timespec)


def notice(kind: str, message: str) -> dict[str, str]:
    return {"time": now(), "kind": kind, "message": message}


@dataclass(frozen=True)
class RecordedTiming(Timing):
    """The time axis of a recording, which may be a window cut out of the period.

    A recording that begins late in the period is stored from its first bin on. `time_zero_s` is
    then minus that delay.
    """

    laser_period_s: float = 0.0
    first_bin: int = 0
    """The first bin that was observed. All later ones were too."""
    wraps: bool = True
    """Whether the bins go round a whole period."""

    @property
    def period_s(self) -> float:
        return self.laser_period_s

    @property
    def observed_bins(self) -> int:
        return self.bins - self.first_bin

    @property
    def start_m(self) -> float:
        """The range of bin 0, plus the whole periods that bring it nearest to the range window."""
        if self.wraps:
            return super().start_m
        start_m, period_m = -self.time_zero_s * METRES_PER_SECOND, self.period_s * METRES_PER_SECOND
        if self.window_m is None or not period_m > 0:
            return start_m
        middle_m = start_m + (self.first_bin + self.bins) / 2 * self.bin_m
        return start_m + max(round((sum(self.window_m) / 2 - middle_m) / period_m), 0) * period_m

    def depth_m(self, position: Value) -> Value:
        return super().depth_m(position) if self.wraps else self.start_m + position * self.bin_m

    def position(self, depth_m: Value) -> Value:
        return super().position(depth_m) if self.wraps else (depth_m - self.start_m) / self.bin_m


@dataclass(frozen=True)
class RecordingSource:
    """The file that a run was reconstructed from, and what it left open."""

    file: str
    kind: str
    photons: int
    cycles: int
    """The most that any pixel had. A nominal number if `origins` calls them unknown."""
    pile_up_corrected: bool
    prior: str
    origins: dict[str, str]
    """Where bin_width, period, cycles, pulse and field_of_view each came from: file, option,
    estimated, merged (into wider bins), assumed or unknown."""


@dataclass(frozen=True, eq=False)
class Header:
    """All that is fixed when a run begins: its settings, time axis, pulse and inputs."""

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
    source: RecordingSource | None = None
    """Only a reconstructed run has one. Its timing is then a `RecordedTiming`."""
    software: str = field(default_factory=program)
    """The program that began the run."""
    automatic: dict[str, Any] | None = field(default_factory=dict)
    """By key: what each setting that was left at auto became. None up to format 3."""
    laser_rate_hz: float | None = None
    """As the TCSPC measured it. The time axis is then for this rate."""

    def with_automatic(self, values: Mapping[str, Any]) -> "Header":
        return replace(self, automatic={**(self.automatic or {}), **values})

    def __post_init__(self) -> None:
        object.__setattr__(self, "timing", self.timing.within(self.config.inference.range_m))

    def method(self) -> Method:
        ambient_per_ns = self.calibration.ambient_per_ns if self.calibration else None
        return Method(self.config, self.timing, self.pulse, self.inputs, ambient_per_ns)


@dataclass(frozen=True)
class Labels:
    """What people say about a run. Each is empty until it is given."""

    name: str = ""
    notes: str = ""
    parent: str = ""
    """The file of the run that this one rescans a region of, relative to this one's folder."""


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
    labels: Labels = field(default_factory=Labels)
    raw_files: dict[str, int] = field(default_factory=dict)
    """The `file_number` of each file of raw records, by the GUID in its header."""
    began: str = ""
    """When its first light was taken, to the millisecond."""
    series: dict[str, Any] = field(default_factory=dict)
    """In a repeated scan: the series' `name` and `id`, its `frames`, and this `frame`."""

    def apply(self, changes: dict[str, Any]) -> None:
        for name, value in changes.items():
            if name == "notice":
                self.notices.append(value)
            elif name == "blocks":
                self.blocks.extend(list(row) for row in value)
            elif name == "raw_files":
                self._enter_raw_files(value)
            else:
                setattr(self, name, value)

    def _enter_raw_files(self, numbers: dict[str, int]) -> None:
        """A known file with another number has been renamed, and its blocks follow it."""
        for guid in numbers.keys() & self.raw_files.keys():
            for row in self.blocks:
                if row[BLOCK_FILE_NUMBER] == self.raw_files[guid]:
                    row[BLOCK_FILE_NUMBER] = numbers[guid]
        self.raw_files |= numbers
