"""Photons from any file, in the file's own unit of time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.config.scan import MAX_SIDE_PIXELS
from lidarctl.model.errors import InputError

MAX_COUNT = 2**32 - 1
MARKER_INPUTS = 4
VALUES = ("counts", "times")
_RANGES = {
    "curve": (1, MAX_COUNT),
    "rows": (1, MAX_SIDE_PIXELS),
    "columns": (1, MAX_SIDE_PIXELS),
    "line_pulses": (1, 10**12),
    "skip_lines": (0, MAX_SIDE_PIXELS),
    "lag_pulses": (-(10**12), 10**12),
}


class MissingOption(InputError):
    """The file leaves something open, which the keyword `option` of `reconstruct` settles.

    `choices` are its possible values; if there are none, it is a positive number.
    """

    def __init__(self, message: str, option: str = "", choices: Iterable[str | int] = ()) -> None:
        super().__init__(message)
        self.option, self.choices = option, tuple(choices)


@dataclass(frozen=True, eq=False)
class RowPhotons:
    """Of one row of pixels: `count[i]` photons came in `column[i]` at `time[i]`."""

    column: Array
    time: Array
    """A whole number n stands for the interval from n to n + 1; a float is exact."""
    count: Array

    @classmethod
    def of_histograms(cls, histograms: Array) -> "RowPhotons":
        """From `[column, time]`."""
        column, time = np.nonzero(histograms)
        return cls(column, time, histograms[column, time].astype(np.int64))


@dataclass(frozen=True)
class ReadingOptions:
    """How to read a file that leaves it open; `lidarctl.reconstruct` describes each."""

    variable: str | None = None
    time_axis: int | None = None
    channel: int | None = None
    values: str | None = None
    curve: int | None = None
    sync_channel: int | None = None
    rows: int | None = None
    columns: int | None = None
    markers: Sequence[int] | None = None
    line_pulses: int | None = None
    skip_lines: int | None = None
    two_way: bool | None = None
    lag_pulses: int | None = None

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, int | np.integer) and least <= value <= most
            ):
                raise InputError(
                    f"{flag(name)} must be a whole number from {least:,} to {most:,}, not {value}."
                )
        if self.values not in (None, *VALUES):
            raise InputError(f"--values must be counts or times, not {self.values}.")
        if (markers := self.markers) is not None and not (
            len(markers) == 3 and all(n in range(MARKER_INPUTS + 1) for n in markers) and markers[0]
        ):
            raise InputError(
                "--markers takes the numbers of the markers that start a line, stop it and part "
                "the frames, such as 1,2,3. Write 0 for a stop or frame marker that is not there."
            )

    def only(self, path: Path, holds: str, *usable: str) -> None:
        """Refuse any other option, which would be ignored."""
        for name, value in vars(self).items():
            if value is not None and name not in usable:
                raise InputError(
                    f"{flag(name)} does not apply to {path}, which holds {holds}. Leave it out."
                )


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


@dataclass(frozen=True, eq=False)
class Recording:
    """What the file does not say is None."""

    kind: str
    shape: tuple[int, int]
    row: Callable[[int], RowPhotons]
    span: tuple[float, float]
    """The times at which observation began and ended."""
    is_histogram: bool = False
    unit_s: float | None = None
    period_s: float | None = None
    needs_period: bool = False
    """Its times seem to count from the start of the measurement, not from each pulse."""
    start: float = 0.0
    """How many units after the laser pulse the file's time 0 is."""
    pulses: Array | None = None
    """Laser pulses of each pixel. Without a dead time, they do not tell how often it was armed."""
    cycles: Array | None = None
    """Of each pixel: cycles that were armed at time 0 and ended with their first photon."""
    armed: Array | None = None
    """`[row, column, time]`."""
    facts: dict[str, Any] = field(default_factory=dict)
    """For `lidarctl info`."""
    notices: list[str] = field(default_factory=list)
    """What was guessed, and which photons were left out."""
    question: MissingOption | None = None
    """Must be answered before the photons are used. The file can be described meanwhile."""
    offers: tuple[str, ...] = ()
    """Options of `ReadingOptions` that it leaves to choice."""


def left_out_notices(used: int, left_out: dict[str, int], things: str = "photons") -> list[str]:
    """A notice of the photons that were not used, if any, from their numbers by reason."""
    reasons = [f"{count:,} {reason}" for reason, count in left_out.items() if count]
    total = used + sum(left_out.values())
    return [f"{used:,} of {total:,} {things} are used. Left out: {'; '.join(reasons)}."] * any(
        reasons
    )


def rows_of_sparse(counts: Any, columns: int) -> Callable[[int], RowPhotons]:
    """From a `scipy.sparse.csr_array` of `[pixel, time]`, with the pixels row after row."""

    def row(index: int) -> RowPhotons:
        part = counts[index * columns : (index + 1) * columns].tocoo()
        return RowPhotons(part.row, part.col.astype(np.int64), part.data.astype(np.int64))

    return row


def check_image_size(path: Path, rows: int, columns: int) -> None:
    if not 1 <= min(rows, columns) <= max(rows, columns) <= MAX_SIDE_PIXELS:
        raise InputError(
            f"{path} claims {rows} × {columns} pixels; the limit is 1 to {MAX_SIDE_PIXELS} a side. "
            "Crop it, or copy it again if it is damaged."
        )
