"""The one rig, and whatever has it: a scan, a stare, the calibration or the idle connection."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PyQt6.QtCore import QObject

from lidarctl.acquisition.events import State
from lidarctl.acquisition.rig import Rig
from lidarctl.acquisition.stare import Stare
from lidarctl.api.controller import ScanController, fresh_run_path
from lidarctl.api.run import Run, open_run
from lidarctl.inference.view import PixelView
from lidarctl.model.config import Config
from lidarctl.model.config.scan import Region
from lidarctl.model.durations import duration
from lidarctl.model.errors import InputError, StateError
from ui.gui.background import Worker
from ui.gui.model.activity import Activity
from ui.gui.model.connection import Connection, has_instruments
from ui.gui.model.desk import Desk
from ui.gui.model.draft import Draft
from ui.gui.model.inspection import Inspection, Place
from ui.gui.model.picture import Picture
from ui.gui.warm_up import kernels_ready

SIMULATED_KINDS = ("ideal", "emulated")
_FRAMING = ("rows", "columns", "fov_x_deg", "fov_y_deg", "centre_x_deg", "centre_y_deg", "region")


class Station(QObject):
    """Lives on the GUI thread. Commands return at once; `update` carries them forward."""

    def __init__(self, config: Config, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        """Where new runs go."""
        self.draft, self.desk = Draft(config), Desk()
        self.connection = Connection(self, self.desk)
        self.inspection = Inspection(self)
        self.picture = Picture(config.grid())
        self.files = Worker(self, "files")
        self.activity: Activity | None = None
        self.cancel_calibration: Callable[[], object] | None = None
        """Set while the wizard has the rig."""
        self.stare_speeds = {"ideal": 2e-5, "emulated": 1.0}
        self.aim: Place = (0, 0)
        self.runs_ended = 0
        self._aim_is_new = False
        self._next: Activity | None = None

    @property
    def config(self) -> Config:
        """Of what runs, or else of what would."""
        return self.activity.config if self.activity else self.draft.config

    @property
    def state(self) -> State:
        if self.activity is None:
            return State.IDLE
        state = self.activity.lifecycle.state
        return State.PREPARING if state is State.IDLE else state

    @property
    def staring(self) -> bool:
        return bool(self.activity and self.activity.staring)

    @property
    def scanning(self) -> bool:
        return bool((self.activity and not self.activity.staring) or self._scan_is_next())

    @property
    def available(self) -> bool:
        """Whether a scan or a stare may begin. A stare gives way."""
        return not self.scanning and self.cancel_calibration is None

    @property
    def can_resume(self) -> bool:
        run = self.picture.run
        unfinished = run and run.status != "finished" and run.config.rig.kind != "recording"
        return self.available and bool(unfinished)

    def _scan_is_next(self) -> bool:
        return bool(self._next and not self._next.staring)

    def scan(self, source: Config | Rig | None = None) -> None:
        source = source or self.draft.checked()
        controller = ScanController(source, fresh_run_path(self.folder), operator=self.desk.ask)
        config = source if isinstance(source, Config) else source.config
        self._begin(Activity(controller, config, self.desk, staring=False))

    def rescan(self, region: Region, rows: int, columns: int) -> None:
        """Scan part of the frame on show. The settings stay as they are."""
        self._require_this_rig()
        self.scan(self._framed({"scan.region": region, "scan.rows": rows, "scan.columns": columns}))

    def resume(self) -> None:
        if self.can_resume and (run := self.picture.run):
            self._require_this_rig()
            controller = ScanController.resuming(run.path, operator=self.desk.ask)
            self._begin(Activity(controller, run.config, self.desk, staring=False))

    def stare(self) -> None:
        """Begin, or begin again with the present settings and speed."""
        if not self.available:
            return
        speed = self.stare_speeds.get(self.draft.checked().rig.kind)
        if not self._shows_this_rig():
            self._show(Picture(self.draft.config.grid()))
        if not self.staring:
            rows, columns = self.picture.grid.shape
            self.aim = self.inspection.pinned or (rows // 2, columns // 2)
        config = self._framed({"rig.speed": speed})
        stare = Stare(config, *self.aim, operator=self.desk.ask)
        self._begin(Activity(stare, config, self.desk, staring=True))
        self._aim_is_new = False
        self.inspection.clear()

    def choose_pixel(self, place: Place) -> None:
        """Aim there during a stare; otherwise inspect it."""
        if self.staring:
            self.aim, self._aim_is_new = place, True
        else:
            self.inspection.pin(place)

    def toggle_pause(self) -> None:
        if self.activity and not self.activity.lifecycle.proceed():
            self.activity.lifecycle.pause()

    def stop(self) -> None:
        self._next = None
        if self.activity:
            self.activity.lifecycle.stop()

    def park(self) -> None:
        """Whatever has the rig parks it on its way out."""
        if self.cancel_calibration:
            self.cancel_calibration()
            return
        opened = self.activity and self.activity.lifecycle.state is not State.IDLE
        config = self.config
        self.stop()
        if not has_instruments(config):
            self.desk.tell("The ideal rig has no mirrors to park.")
        elif not opened:
            self.desk.answer(False)
            self.connection.park(config)

    def release(self) -> None:
        """Ask whatever has the rig to let go of it. Safe to repeat."""
        self.stop()
        self.desk.answer(False)
        self.connection.disconnect()
        if self.cancel_calibration:
            self.cancel_calibration()

    @property
    def released(self) -> bool:
        return not self.activity and not self.cancel_calibration and self.connection.released

    def open_run(self, path: Path) -> None:
        def read() -> tuple[Run, Place | None]:
            run = open_run(path)
            return run, _central_pixel(run)

        def show(found: tuple[Run, Place | None]) -> None:
            if self.activity is None:
                run, place = found
                self._show(Picture(run.grid, run))
                self.inspection.pin(place)
                self.desk.alert = None
                self.desk.tell(f"Opened {path.name} ({run.status}).")

        if self.activity:
            raise StateError("Stop the rig before you open a run.")
        self.files.submit(read, show, self.desk.report)

    def update(self) -> None:
        if self.activity:
            self._follow(self.activity)
        elif not self.picture.run and self.picture.grid != self.draft.config.grid():
            self._show(Picture(self.draft.config.grid()))
        kernels_ready(self.config.rig.kind)
        self.connection.update(self.draft.config)
        self.inspection.update(self.picture.run, self._live_view(), self.config.rig.kind)

    def _live_view(self) -> PixelView | None:
        """The pixel being taken, once its picture is the one on show."""
        if not self.activity:
            return None
        view, lifecycle = self.activity.view, self.activity.lifecycle
        early = isinstance(lifecycle, ScanController) and lifecycle.result is not self.picture.run
        return None if early else view

    def _shows_this_rig(self) -> bool:
        run, simulated = self.picture.run, self.draft.config.rig.kind in SIMULATED_KINDS
        return not run or (run.config.rig.kind != "recording" and run.header.simulated == simulated)

    def _require_this_rig(self) -> None:
        """Real mirrors must never move while the label says simulated, nor the other way round."""
        if (run := self.picture.run) and not self._shows_this_rig():
            kind = run.config.rig.kind
            fix = "Start a new scan." if kind == "recording" else f"Set Rig to {kind} first."
            raise InputError(f"{run.path.name} was not taken on the rig that is chosen. {fix}")

    def _framed(self, changes: dict[str, Any]) -> Config:
        """The settings, looking where the picture on show does."""
        framing = {f"scan.{name}": getattr(self.picture.grid, name) for name in _FRAMING}
        if run := self.picture.run:
            framing["scene.source"] = run.config.scene.source
        return self.draft.checked().updated(framing | changes)

    def _show(self, picture: Picture) -> None:
        self.picture = picture
        self.inspection.clear()

    def _begin(self, activity: Activity) -> None:
        if not self.available:
            raise StateError("The rig is busy. Stop it first.")
        self.desk.alert = None
        self.connection.disconnect()
        if self.activity:
            self.stop()
            self._next = activity
        else:
            self.activity = activity

    def _follow(self, activity: Activity) -> None:
        lifecycle = activity.lifecycle
        state = lifecycle.state  # Read first, so that nothing sent before the end is missed.
        if state is State.IDLE:
            if self.connection.released and kernels_ready(activity.config.rig.kind):
                lifecycle.start()
        elif state is State.STOPPING:
            self.desk.answer(False)
        elif (
            isinstance(lifecycle, Stare) and self._aim_is_new and not state.ended and activity.view
        ):
            self._aim_is_new = False
            lifecycle.aim(*self.aim)
            lifecycle.proceed()
        run = lifecycle.result if isinstance(lifecycle, ScanController) else None
        if run:
            if run is not self.picture.run:
                self._show(Picture(run.grid, run))
                self.desk.tell(f"Scanning into {run.path.name}.")
            while activity.finished_places:
                self.picture.touch(activity.finished_places.popleft())
        if state.ended:
            self.activity, self._next = self._next, None
            self._conclude(activity, run)

    def _conclude(self, activity: Activity, run: Run | None) -> None:
        if error := activity.lifecycle.error:
            self.desk.report(error)
        if run:
            self.runs_ended += 1
            self.picture.settle()
            taken = duration(run.account.acquire_s)
            self.desk.tell(
                f"Finished in {taken}. Saved as {run.path.name}."
                if activity.lifecycle.state is State.FINISHED
                else f"Finished pixels are saved in {run.path.name}. Resume completes it."
            )
        if not self.inspection.pinned and not self.activity and self.picture.run:
            # What the inspector last followed may be half a pixel, or belong to the stare.
            self.inspection.clear()
            self.inspection.pin(self.aim if activity.staring else _central_pixel(self.picture.run))


def _central_pixel(run: Run) -> Place | None:
    """The middle one of the scanned pixels of the middle scanned row."""
    scanned = run.scanned
    rows = np.flatnonzero(scanned.any(axis=1))
    if not len(rows):
        return None
    row = int(rows[len(rows) // 2])
    columns = np.flatnonzero(scanned[row])
    return row, int(columns[len(columns) // 2])
