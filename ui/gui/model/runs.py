"""How a stored run and the present settings bear on each other."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.api.resuming import CONNECTION_KEYS
from lidarctl.api.run import Run, open_run
from lidarctl.model.config import Config
from lidarctl.model.errors import InputError
from ui.gui.model.inspection import Place
from ui.gui.model.picture import Picture

_FRAMING = ("rows", "columns", "fov_x_deg", "fov_y_deg", "centre_x_deg", "centre_y_deg", "region")


def view_of(config: Config) -> object:
    """The settings that say what a picture is of."""
    return config.grid(), config.scene.source


def framed(config: Config, picture: Picture) -> Config:
    """The settings, looking where a picture does."""
    framing = {f"scan.{name}": getattr(picture.grid, name) for name in _FRAMING}
    if picture.run:
        framing["scene.source"] = picture.run.config.scene.source
    return config.updated(framing)


def reach_of(config: Config, run: Run) -> dict[str, Any]:
    """The ports, addresses and the like with which to resume. Those left empty stay the run's."""
    if config.rig.kind != run.config.rig.kind:
        return {}
    keys = (key for key in CONNECTION_KEYS if key != "emulator.fault")
    return {key: config.value(key) for key in keys if config.value(key) not in (None, {})}


def open_with_parent(path: Path) -> Picture:
    """A region lies over the run that it was cut from, if that is still beside it."""
    run, parent = open_run(path), None
    if run.labels.parent:
        with contextlib.suppress(InputError):
            whole = open_run(path.parent / Path(run.labels.parent).name)
            parent = Picture(whole.grid, whole) if whole.grid != run.grid else None
    return Picture(run.grid, run, parent)


def central_pixel(run: Run) -> Place | None:
    """The middle one of the scanned pixels of the middle scanned row."""
    scanned = run.scanned
    rows = np.flatnonzero(scanned.any(axis=1))
    if not len(rows):
        return None
    row = int(rows[len(rows) // 2])
    columns = np.flatnonzero(scanned[row])
    return row, int(columns[len(columns) // 2])
