"""How a scan shows itself to a script: warnings, and in a notebook a progress bar."""

import inspect
import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from lidarctl.acquisition.events import Event, FrameDone, Notice, Progress, StateChanged
from lidarctl.model.durations import duration
from lidarctl.model.errors import LidarWarning

_PACKAGE = Path(__file__).parents[1]
_REDRAW_S = 0.2


def warn_of(event: Event) -> None:
    """A listener that raises a Python warning for each doubt, at the line of the script."""
    if isinstance(event, Notice) and event.kind != "info":
        frame, level, outermost = inspect.currentframe(), 1, 1
        while frame:
            outermost = level if _PACKAGE in Path(frame.f_code.co_filename).parents else outermost
            frame, level = frame.f_back, level + 1
        warnings.warn(event.message, LidarWarning, stacklevel=outermost + 1)


def progress_text(progress: Progress, left: str = "left") -> str:
    parts = [f"{progress.pixels_done:,} of {progress.pixels_total:,} pixels lit"]
    if progress.expected_wrong_share is not None:
        parts.append(f"{progress.expected_wrong_share:.1%} expected wrong")
    if progress.remaining_s:
        parts.append(f"{duration(max(round(progress.remaining_s), 1))} {left}")
    if limit := progress.ruled_out_per_pulse:
        below = f" below {limit:.2g} photons a pulse" if limit < 1 else ""
        parts.append(f"faint returns{below} not ruled out")
    return ", ".join(parts)


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class ProgressBar:
    """A listener that keeps one line of a notebook's cell up to date."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._line: Any = DisplayHandle()
        self._state, self._frame = "", ""
        self._progress = Progress(0, 0, 0.0, None)
        self._drawn_s = -math.inf

    def __call__(self, event: Event) -> None:
        draw = self._line.update if self._state else self._line.display
        if isinstance(event, StateChanged):
            self._state = event.state.value.capitalize()
        elif isinstance(event, FrameDone):
            self._frame = f", {event.number} of {event.frames} frames saved"
        elif isinstance(event, Progress):
            self._progress = event
        if isinstance(event, StateChanged) or time.monotonic() - self._drawn_s > _REDRAW_S:
            self._drawn_s, progress = time.monotonic(), self._progress
            text = self._state
            if progress.pixels_total:
                text += f": {progress_text(progress)}"
            text += self._frame
            bar = f'<progress value="{progress.fraction:.3f}" max="1"></progress> {text}'
            draw({"text/plain": text, "text/html": bar}, raw=True)
