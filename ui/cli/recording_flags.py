"""The flags that say how to read a recording, declared once for `info` and `reconstruct`.

Each reaches its command as the keyword of that name, which is also the Python function's.
"""

import re
from typing import Annotated

from typer import Option

from lidarctl.model.errors import InputError
from ui.cli.options import flag


def _parse_markers(text: str | None) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\s*\d(\s*[, ]\s*\d){2}\s*", text):
        raise InputError(f"--markers {text}: write START,STOP,FRAME, such as 1,2,3 or 1,0,3.")
    return [int(number) for number in re.findall(r"\d", text)]


READING_FLAGS = {
    "variable": flag(str, "Which array holds the photons, if several could.", "NAME"),
    "time_axis": flag(int, "Which axis of the histograms is time, counting from 0."),
    "channel": flag(int, "One detector channel, as info lists them. By default all."),
    "values": flag(str, "Whether an array holds histograms or arrival times.", "counts|times"),
    "curve": flag(int, "One curve of a file of histograms, counting from 1."),
    "sync_channel": flag(int, "The channel of T2 time tags that has the laser's pulses."),
    "rows": flag(int, "Rows of the picture that markers or a list of pixels make."),
    "columns": flag(int, "Its columns."),
    "markers": flag(
        str,
        "The markers' numbers, such as 1,2,3; 0 for none.",
        "START,STOP,FRAME",
        callback=_parse_markers,
    ),
    "line_pulses": flag(int, "Laser pulses that a line lasts, without its fly-back."),
    "skip_lines": flag(int, "Settling lines at the start of each frame."),
    "two_way": Annotated[
        bool | None, Option("--two-way/--one-way", help="Whether every second row runs backwards.")
    ],
    "lag_pulses": flag(int, "Laser pulses by which the mirror trails the markers."),
}
"""One for each field of `ReadingOptions`."""
