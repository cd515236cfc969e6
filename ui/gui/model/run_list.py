"""The runs in the run folder, each with its name and a thumbnail."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PyQt6.QtCore import QObject

from lidarctl.api.comparison import surfaces_m
from lidarctl.api.run import open_run
from lidarctl.model.arrays import Array
from lidarctl.model.durations import duration
from lidarctl.model.errors import LidarError
from lidarctl.storage.runs.accuracy import shows_no_return
from lidarctl.storage.scales import robust_limits
from ui.gui.background import Worker
from ui.gui.model.layers import MapStyle
from ui.gui.model.methods import method_of
from ui.gui.model.runs import subject_of
from ui.gui.model.station import Station

_MOST_RUNS = 200  # Only the newest are listed, as each file is opened for its thumbnail.
_THUMBNAIL_PIXELS = 64  # Along the longer side, at most.


@dataclass(frozen=True, eq=False)
class ListedRun:
    path: Path
    title: str
    notes: str
    facts: str
    argb: Array
    unfinished: bool
    mean_exposure_s: float
    subject: object
    """Equal for runs of the same directions and simulated scene."""


def _listed(path: Path) -> ListedRun:
    run = open_run(path)
    step = -(-max(run.table.shape) // _THUMBNAIL_PIXELS)
    pixels = run.table[::step, ::step]
    depth_m = surfaces_m(pixels)
    argb = MapStyle().colours(depth_m, robust_limits(depth_m), shows_no_return(pixels))
    argb *= pixels["visits"] > 0
    named = None if run.header.source else method_of(run.config)
    method = (
        "recording"
        if run.header.source
        else named.short
        if named
        else run.config.acquisition.gating
    )
    facts = "{} × {}, {}".format(*run.table.shape, method)
    facts += "" if run.header.source else f", {duration(run.account.rig_time_s, 2)}"
    facts += "" if run.status == "finished" else f", {run.status}"
    unfinished = run.status != "finished" and not run.header.source
    title = run.labels.name or path.name
    argb, light = np.ascontiguousarray(argb), (float(run.exposure_s.mean()), subject_of(run.config))
    return ListedRun(path, title, run.labels.notes, facts, argb, unfinished, *light)


class RunList:
    """Reads on a worker, and only the files that have changed."""

    def __init__(self, owner: QObject, station: Station) -> None:
        self.runs: list[ListedRun] = []
        """Newest first; replaced whole by each reading."""
        self.on_first_reading: Callable[[list[ListedRun]], None] | None = None
        self._station, self._worker = station, Worker(owner, "run-list")
        self._read_for: object = None
        self._known: dict[tuple[Path, int], ListedRun] = {}  # Used only on the worker's thread.

    def expire(self) -> None:
        self._read_for = None

    def refresh(self) -> None:
        folder, wanted = self._station.folder, (self._station.folder, self._station.runs_saved)
        if wanted != self._read_for and not self._worker.busy:
            self._read_for = wanted
            self._worker.submit(lambda: self._read(folder), self._show, lambda _: self._show([]))

    def _show(self, runs: list[ListedRun]) -> None:
        self.runs = runs
        tell, self.on_first_reading = self.on_first_reading, None
        if tell:
            tell(runs)

    def _read(self, folder: Path) -> list[ListedRun]:
        files = [(path, path.stat().st_mtime_ns) for path in folder.glob("[!.]*.h5")]
        known, self._known = self._known, {}
        for file in sorted(files, key=lambda file: file[1], reverse=True)[:_MOST_RUNS]:
            with contextlib.suppress(LidarError, OSError):  # Another program's HDF5 file.
                self._known[file] = known.get(file) or _listed(file[0])
        return list(self._known.values())
