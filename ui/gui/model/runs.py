"""Opening a stored run, and combining its settings with the present ones."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.api.resuming import CONNECTION_KEYS
from lidarctl.api.run import Run, open_run
from lidarctl.model.config import Config
from lidarctl.model.config.scan import Region
from lidarctl.model.durations import duration
from lidarctl.model.errors import InputError
from lidarctl.storage.runs.accuracy import doubt_of
from ui.gui.model.inspection import Place
from ui.gui.model.picture import Picture

_FRAMING = ("rows", "columns", "fov_x_deg", "fov_y_deg", "centre_x_deg", "centre_y_deg", "region")


def subject_of(config: Config) -> object:
    """What a scan would show: its grid of directions, and the simulated scene."""
    return config.grid(), config.scene.source


def with_framing(config: Config, picture: Picture) -> Config:
    """The configuration with the picture's grid of directions, and its run's simulated scene."""
    framing = {f"scan.{name}": getattr(picture.grid, name) for name in _FRAMING}
    if picture.run:
        framing["scene.source"] = picture.run.config.scene.source
    return config.updated(framing)


def for_region(config: Config, picture: Picture, region: Region, rows: int, columns: int) -> Config:
    part = {"scan.region": region, "scan.rows": rows, "scan.columns": columns}
    return with_framing(config, picture).updated(part)


def how_it_ended(run: Run) -> str:
    account, name = run.account, run.path.name
    if run.status != "finished":
        return f"What was measured is saved in {name}. Resume completes it."
    clock = f" ({duration(account.acquire_s, 2)} by the clock)" * run.header.simulated
    last = "The last frame took" if account.series else "Finished in"
    notices = " Read its notices in the Log." * bool(account.notices)
    return f"{last} {duration(account.rig_time_s, 2)} of rig time{clock}. Saved as {name}.{notices}"


def connection_settings(config: Config, run: Run) -> dict[str, Any]:
    """The ports and addresses with which to resume a run. Empty ones keep the run's own values."""
    if config.rig.kind != run.config.rig.kind:
        return {}
    keys = (key for key in CONNECTION_KEYS if key != "emulator.fault")
    return {key: config.value(key) for key in keys if config.value(key) not in (None, {})}


def open_with_parent(path: Path) -> Picture:
    """Open a run. A rescanned region brings the run that it is part of, if in the same folder."""
    run, parent = open_run(path), None
    if run.labels.parent:
        with contextlib.suppress(InputError):
            whole = open_run(path.parent / Path(run.labels.parent).name)
            parent = Picture(whole.grid, whole) if whole.grid != run.grid else None
    picture = Picture(run.grid, run, parent)
    if picture.is_swept:
        picture.expected_wrong.append((run.account.rig_time_s, float(doubt_of(run.table).mean())))
    return picture


def central_pixel(run: Run) -> Place | None:
    """The middle one of the scanned pixels of the middle scanned row."""
    scanned = run.scanned
    rows = np.flatnonzero(scanned.any(axis=1))
    if not len(rows):
        return None
    row = int(rows[len(rows) // 2])
    columns = np.flatnonzero(scanned[row])
    return row, int(columns[len(columns) // 2])
