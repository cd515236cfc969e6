"""Photons from any file, in the file's own unit of time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.config.scan import MAX_SIDE_PIXELS
from lidarctl.model.errors import InputError

MAX_COUNT = 2**32 - 1


class MissingOption(InputError):
    """The file leaves something open, which the keyword `option` of `reconstruct` settles.

    `choices` are its possible values; if there are none, it is a positive number.
    """

    def __init__(self, message: str, option: str = "", choices: Iterable[str | int] = ()) -> None:
        super().__init__(message)
        self.option, self.choices = option, tuple(choices)


@dataclass(frozen=True, eq=False)
class Photons:
    """Of one row of pixels: `count[i]` photons came in `column[i]` at `time[i]`."""

    column: Array
    time: Array
    """A whole number n stands for the interval from n to n + 1; a float is exact."""
    count: Array

    @classmethod
    def of_histograms(cls, histograms: Array) -> "Photons":
        """From `[column, time]`."""
        column, time = np.nonzero(histograms)
        return cls(column, time, histograms[column, time].astype(np.int64))


@dataclass(frozen=True)
class Selection:
    """What to read, where a file offers a choice."""

    variable: str | None = None
    time_axis: int | None = None
    channel: int | None = None


@dataclass(frozen=True, eq=False)
class Recording:
    """What the file does not say is None."""

    kind: str
    shape: tuple[int, int]
    row: Callable[[int], Photons]
    span: tuple[float, float]
    """The times at which observation began and ended."""
    is_histogram: bool = False
    unit_s: float | None = None
    period_s: float | None = None
    pulses: int | None = None
    """Laser pulses a pixel. Without a dead time, they do not tell how often it was armed."""
    cycles: Array | None = None
    """Of each pixel: cycles that were armed at time 0 and ended with their first photon."""
    armed: Array | None = None
    """`[row, column, time]`."""
    facts: dict[str, Any] = field(default_factory=dict)
    """For `lidarctl info`."""


def check_image_size(path: Path, rows: int, columns: int) -> None:
    if not 1 <= min(rows, columns) <= max(rows, columns) <= MAX_SIDE_PIXELS:
        raise InputError(
            f"{path} claims {rows} × {columns} pixels; the limit is 1 to {MAX_SIDE_PIXELS} a side. "
            "Crop it, or copy it again if it is damaged."
        )
