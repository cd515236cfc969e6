"""The options that say how to read a file, and the error that asks for one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lidarctl.inference.counting.counts import MOST_COUNT
from lidarctl.model.config.scan import MAX_SIDE_PIXELS
from lidarctl.model.errors import InputError

MARKER_INPUTS = 4  # PicoQuant's counters have this many, numbered from 1.
VALUES = ("counts", "times")
_RANGES = {
    "curve": (1, MOST_COUNT),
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


@dataclass(frozen=True)
class ReadingOptions:
    """What the user says of a file's layout. Every reader gets them whole, and takes its own.

    Each is a keyword of `lidarctl.info` and of `lidarctl.reconstruct`, which describes them.
    """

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
                    f"{flag_name(name)} must be a whole number from {least:,} to {most:,}, "
                    f"not {value}."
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

    def given(self) -> list[str]:
        """The names of the options that are set."""
        return [name for name, value in vars(self).items() if value is not None]

    def allow_only(self, path: Path, holds: str, *usable: str) -> None:
        """Refuse any option but the `usable` ones, as the reader of this file would ignore it."""
        if unusable := [flag_name(name) for name in self.given() if name not in usable]:
            raise InputError(
                f"{unusable[0]} does not apply to {path}, which holds {holds}. Leave it out."
            )


def flag_name(option: str) -> str:
    return "--" + option.replace("_", "-")
