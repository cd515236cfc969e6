"""The frames of a repeated scan: their names, their times, and how one leads to the next."""

import glob
import math
import re
import time
import uuid
from pathlib import Path
from typing import Any

from lidarctl.acquisition.control import Control
from lidarctl.model.config import Config
from lidarctl.model.durations import duration
from lidarctl.model.errors import InputError
from lidarctl.storage.files import side_file

_MOST_FRAMES, _LONGEST_INTERVAL_S = 100_000, 1e7
_MOST_NAMED = 5
_LATE_SHARE = 0.1  # Of the interval. A frame that begins later than this is told of.


def frame_paths(out: Path, frames: int) -> list[Path]:
    """`out` itself for one frame; else name-001.h5, name-002.h5 and so on."""
    if frames not in range(1, _MOST_FRAMES + 1):
        raise InputError(f"repeat: give from 1 to {_MOST_FRAMES} frames, not {frames!r}.")
    if frames == 1:
        return [out]
    digits = max(len(str(frames)), 3)
    return [side_file(out, f"-{number + 1:0{digits}}.h5") for number in range(int(frames))]


class FrameSeries:
    def __init__(self, out: Path, frames: int, independent: bool, interval_s: float | None) -> None:
        if interval_s is not None and not 0 < interval_s <= _LONGEST_INTERVAL_S:
            raise InputError(
                f"interval_s: give from 0 to {_LONGEST_INTERVAL_S:g} s, not {interval_s}."
            )
        self.paths, self.independent = frame_paths(out, frames), independent
        self._out, self._interval_s, self._id = out.absolute(), interval_s, uuid.uuid4().hex[:16]
        self._first_s, self._told_late = math.nan, False
        self._preparing_s = self._waited_until_s = 0.0

    def label(self, number: int) -> dict[str, Any]:
        """For the account of a frame, by its number from 1. A lone frame has none."""
        name = side_file(self._out, "").name
        label = {"name": name, "id": self._id, "frame": number, "frames": len(self.paths)}
        return label if len(self.paths) > 1 else {}

    def left_over(self) -> list[str]:
        """A warning if files of another series would pass for frames of this one."""
        stem, own = side_file(self._out, "-"), {path.name for path in self.paths}
        there = (Path(name).name for name in glob.glob(glob.escape(str(stem)) + "*.h5"))  # noqa: PTH207
        pattern = re.escape(stem.name) + r"\d{3,}\.h5"
        names = sorted(name for name in there if re.fullmatch(pattern, name) and name not in own)
        if len(self.paths) == 1 or not names:
            return []
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        return [
            f"{', '.join(names[:_MOST_NAMED])}{more} are left over from another series, and are "
            "not part of this one. Move or delete them."
        ]

    def config_after(self, last: Config, path: Path) -> Config:
        """The next frame's settings. A simulation gets new photons."""
        changes: dict[str, Any] = {"scan.seed": (last.scan.seed + 1) % 2**63}
        if not self.independent:
            changes |= dict.fromkeys(("prior.sigma_file", "prior.sigma_m", "prior.model"))
            changes["prior.file"] = path
        return last.updated(changes)

    def note_beginning(self) -> None:
        """Of a frame, once its rig is ready."""
        now_s = time.perf_counter()
        if math.isnan(self._first_s):
            self._first_s = now_s
        else:
            self._preparing_s = now_s - self._waited_until_s

    def wait_for(self, number: int, control: Control) -> None:
        """With the rig safe, until it has to be made ready for this frame."""
        if self._interval_s:
            due_s = self._first_s + (number - 1) * self._interval_s - self._preparing_s
            early_s = due_s - time.perf_counter()
            if -early_s > _LATE_SHARE * self._interval_s and not self._told_late:
                self._told_late = True
                control.notify(
                    f"Frame {number} begins {duration(-early_s, 2)} late, as a frame takes longer "
                    "than the interval. Lengthen that, or shorten the frames."
                )
            control.checkpoint(early_s)
        self._waited_until_s = time.perf_counter()
