"""The window's model: the rig, what is using it (a scan, a stare or the wizard), and the run."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from PyQt6.QtCore import QObject, pyqtSignal

from lidarctl.acquisition.events import State
from lidarctl.acquisition.rig import Rig
from lidarctl.acquisition.stare import OutOfReach, Stare
from lidarctl.api.controller import ScanController, fresh_run_path
from lidarctl.api.run import Run
from lidarctl.model.config import Config
from lidarctl.model.config.scan import Region
from lidarctl.model.errors import InputError, LidarError, StateError
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.runs.contents import Labels
from ui.gui.background import Worker
from ui.gui.model.activity import Activity
from ui.gui.model.aim import Aim, Aiming
from ui.gui.model.connection import WindowConnection, has_instruments
from ui.gui.model.draft import Draft
from ui.gui.model.inspection import Inspection, Place
from ui.gui.model.messages import SIMULATED_KINDS, Messages
from ui.gui.model.picture import Picture
from ui.gui.model.runs import (
    central_pixel,
    connection_settings,
    for_region,
    how_it_ended,
    open_with_parent,
    subject_of,
    with_framing,
)
from ui.gui.model.scan_summary import require_goal_can_be_met
from ui.gui.model.setting_names import in_window_words
from ui.gui.warm_up import kernels_ready

# Rig time a second, by kind of simulated rig. A stare is slowed so that the method can be watched.
_WATCHING_SPEEDS = {"ideal": 2e-5, "emulated": 1.0}
_ALIGNING_SPEEDS = {"ideal": 0.01, "emulated": 1.0}
_TYPING_S = 0.8  # A stare restarts this long after an edit, in case the number is half typed.


class RunningCalibration(Protocol):
    """What the station can ask of the calibration wizard while that is using the rig."""

    @property
    def is_open(self) -> bool: ...
    def stop(self) -> None: ...
    def park(self) -> None: ...
    def release(self) -> None: ...


class Station(QObject):
    """Lives on the GUI thread. Commands return at once; `update` carries them forward."""

    commanded = pyqtSignal(arguments=[])
    """Sent after `carry_out`, so that the panels show the outcome at once."""

    def __init__(self, config: Config, folder: Path, hazard_path: Path) -> None:
        super().__init__()
        self.folder = folder
        """Where new runs go."""
        self.draft, self.messages = Draft(config), Messages(hazard_path)
        self.connection = WindowConnection(self, self.messages)
        self.inspection = Inspection(self)
        self.picture = Picture(config.grid())
        self.files = Worker(self, "files")
        self.activity: Activity | None = None
        self.calibration: RunningCalibration | None = None
        self.stare_speeds = dict(_WATCHING_SPEEDS)
        self.aiming = Aiming()
        self.runs_saved = 0
        self.last_scan: tuple[Config, float] | None = None
        """The settings of the last single frame that was finished, and its rig time in seconds."""
        self._next: Activity | None = None
        self._park_next: Config | None = None
        self._parent: Picture | None = None
        self._shown_with = self._staring_with = config
        self._seen_version = self.draft.version

    @property
    def config(self) -> Config:
        """The configuration of the running scan or stare, or else that of the settings form."""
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
        return any(each and not each.staring for each in (self.activity, self._next))

    @property
    def available(self) -> bool:
        """Whether a scan or a stare may begin. A running stare is stopped to make way."""
        return not self.scanning and self.calibration is None

    @property
    def settings_locked(self) -> bool:
        """While the wizard is open, as it measures with the settings that it was opened with."""
        return bool(self.calibration and self.calibration.is_open)

    @property
    def can_resume(self) -> bool:
        run = self.picture.run
        unfinished = run and run.status != "finished" and run.config.rig.kind != "recording"
        return self.available and bool(unfinished)

    @property
    def aim_deg(self) -> tuple[float, float]:
        """Where a stare looks."""
        aim = self.aiming.wanted
        return aim.angles_deg or self.picture.direction_deg(*aim.place)

    @property
    def released(self) -> bool:
        return not self.activity and not self.calibration and self.connection.released

    def carry_out(self, command: Callable[[], object]) -> None:
        """Run one of the operator's commands, and show why if it is refused."""
        self.update()
        self.messages.withdraw("refusal")
        try:
            command()
        except (LidarError, OSError) as error:
            self.messages.report(error)
        self.update()
        self.commanded.emit()

    def scan(self, source: Config | Rig | None = None, frames: int = 1) -> None:
        self._scan(source or self._runnable(self.draft.checked()), frames, None)

    def rescan(self, region: Region, rows: int, columns: int) -> None:
        """Scan part of the frame on show. The settings stay as they are."""
        self._require_this_rig()
        config = for_region(self.draft.checked(), self.picture, region, rows, columns)
        self._scan(self._runnable(config), 1, self.picture.parent or self.picture)

    def _runnable(self, config: Config) -> Config:
        """The settings keep the instruments' calibration while the ideal rig is chosen."""
        path = config.rig.calibration
        if has_instruments(config) or not (path and Calibration.load(path).devices):
            return config
        self.messages.tell(f"The ideal rig has no instruments, so it does not use {path.name}.")
        return config.updated({"rig.calibration": None})

    def _scan(self, source: Config | Rig, frames: int, parent: Picture | None) -> None:
        config = source if isinstance(source, Config) else source.config
        require_goal_can_be_met(config)
        controller = ScanController(
            source,
            fresh_run_path(self.folder),
            operator=self.messages.ask,
            repeat=frames,
            connection=self.connection.owner,
            labels=Labels(parent=parent.run.path.name if parent and parent.run else ""),
        )
        self._begin(Activity(controller, config, self.messages, frames))
        self._parent = parent if parent and parent.run else None

    def resume(self, more_s: float | None = None) -> None:
        """Complete the run on show, or sweep it for so much more rig time.

        The settings say how the instruments are reached; all else is the run's own.
        """
        if (self.can_resume or more_s) and (run := self.picture.run):
            self._require_this_rig()
            ports = connection_settings(self.draft.checked(), run)
            controller = ScanController.resuming(
                run.path,
                operator=self.messages.ask,
                settings=ports,
                connection=self.connection.owner,
                time_s=more_s,
            )
            self._begin(Activity(controller, run.config.updated(ports), self.messages))
            self._parent = self.picture.parent

    def stare(self, aim: Aim | None = None) -> None:
        """Begin a stare, or restart it with the present settings and speed."""
        if not self.available:
            return
        settings, earlier = self.draft.checked(), self.picture
        if not self._shows_this_rig() or subject_of(settings) != subject_of(self._shown_with):
            self._show(Picture(settings.grid()))
        grid = self.picture.grid
        aim = aim or (self.aiming.wanted if self.staring else Aim())
        if not self.staring or grid != earlier.grid:
            aim = replace(aim, place=self.inspection.pinned or (grid.rows // 2, grid.columns // 2))
        speed = (_ALIGNING_SPEEDS if aim.aligning else self.stare_speeds).get(settings.rig.kind)
        pace = {"rig.speed": speed, "acquisition.motion": "step", "acquisition.exposure_us": None}
        config = with_framing(self._runnable(settings), self.picture).updated(pace)
        stare = Stare(config, aim, operator=self.messages.ask, owner=self.connection.owner)
        self._begin(Activity(stare, config, self.messages))
        self._staring_with = settings
        self.aiming.wanted = self.aiming.sent = aim
        self.inspection.clear()

    def choose_pixel(self, place: Place) -> None:
        """Aim at this pixel during a stare; otherwise show it in the inspector."""
        if self.staring:
            self.aiming.wanted = replace(self.aiming.wanted, place=place, angles_deg=None)
        else:
            self.inspection.pin(place)

    def toggle_pause(self) -> None:
        if self.activity and not self.activity.lifecycle.proceed():
            self.activity.lifecycle.pause()

    def stop(self) -> None:
        self._next = None
        if self.activity:
            self.activity.lifecycle.stop()
        if self.calibration:
            self.calibration.stop()

    def park(self) -> None:
        """Whatever has the rig parks it on its way out; if it does not, the connection tries."""
        config = self.config
        self.stop()
        self.messages.answer(False)
        if self.calibration:
            self.calibration.park()
        elif not has_instruments(config):
            self.messages.tell("The ideal rig has no mirrors to park.")
        elif self.activity:
            self._park_next = config
        elif self.connection.doing != "Parking":
            self.connection.park(config)

    def release(self) -> None:
        """Ask whatever has the rig to let go of it. Safe to repeat."""
        self.stop()
        self.messages.answer(False)
        if self.calibration:
            self.calibration.release()
        elif not self.activity:
            self.connection.disconnect()

    def open_run(
        self, path: Path, keep_pixel: bool = False, resume: bool = False, doubts: str = ""
    ) -> None:
        def show(picture: Picture) -> None:
            if self.activity is None and picture.run:
                same = keep_pixel and picture.grid == self.picture.grid
                pinned = self.inspection.pinned if same else None
                self._show(picture)
                self.inspection.pin(pinned or central_pixel(picture.run))
                self.messages.alert = None
                self.messages.tell(f"Opened {path.name} ({picture.run.status}).")
                if doubts:
                    self.messages.tell(doubts, "warning")
                if resume:
                    self.carry_out(self.resume)

        if self.activity:
            raise StateError("Stop the rig before you open a run.")
        self.files.submit(lambda: open_with_parent(path), show, self.messages.report)

    def update(self) -> None:
        if self.draft.version != self._seen_version:
            self._seen_version = self.draft.version
            self.messages.withdraw("refusal")
        if self.activity:
            self._follow(self.activity)
        elif not self.picture.run and self.picture.grid != self.draft.config.grid():
            self._show(Picture(self.draft.config.grid()))
        kernels_ready(self.config)
        self.connection.update(self.draft.config, in_use=bool(self.activity or self.calibration))
        activity, run = self.activity, self.picture.run
        if activity and (activity.staring or activity.run is run):
            self.inspection.update(run, activity.view, activity.newest_place, self.config)
        else:
            self.inspection.update(run, None, None, self.config)

    def _shows_this_rig(self) -> bool:
        run, simulated = self.picture.run, self.draft.config.rig.kind in SIMULATED_KINDS
        return not run or (run.config.rig.kind != "recording" and run.header.simulated == simulated)

    def _require_this_rig(self) -> None:
        """Real mirrors must never move while the label says simulated, nor the other way round."""
        if (run := self.picture.run) and not self._shows_this_rig():
            kind = run.config.rig.kind
            fix = "Start a new scan." if kind == "recording" else f"Set rig.kind to {kind} first."
            raise InputError(f"{run.path.name} was not taken on the rig that is chosen. {fix}")

    def _show(self, picture: Picture) -> None:
        self.picture, self._shown_with = picture, self.draft.config
        self.inspection.clear()

    def _begin(self, activity: Activity) -> None:
        if not self.available:
            raise StateError("The rig is busy. Stop it first.")
        self.messages.alert = self._park_next = None
        if not kernels_ready(activity.config):
            self.messages.tell_of_waiting(f"The {'stare' if activity.staring else 'scan'} begins")
        if self.activity:
            self.stop()
            self._next = activity
        else:
            self.activity = activity

    def _follow(self, activity: Activity) -> None:
        lifecycle = activity.lifecycle
        state = lifecycle.state  # Read first, so that nothing sent before the end is missed.
        if state is State.IDLE:
            if self.connection.idle and kernels_ready(activity.config):
                self.messages.parked = ""
                self.messages.withdraw("waiting")
                self.connection.forget_hand_settings()
                lifecycle.start()
        elif state is State.STOPPING:
            self.messages.answer(False)
        elif isinstance(lifecycle, Stare) and not state.ended:
            self._steer(lifecycle, heard=activity.view is not None)
        if run := activity.run:
            if run is not (earlier := self.picture).run:
                self._show(Picture(run.grid, run, self._parent))
                if earlier.run and earlier.run.path == run.path:  # It is resumed.
                    self.picture.expected_wrong = earlier.expected_wrong
                self.messages.tell(f"Scanning into {run.path.name}.")
            activity.pass_news_to(self.picture)
        if state.ended:
            self.activity, self._next = self._next, None
            self._conclude(activity, run)

    def _steer(self, stare: Stare, heard: bool) -> None:
        draft = self.draft
        changed = draft.config is not self._staring_with and draft.config != self._staring_with
        try:
            if draft.config.rig.kind != self._staring_with.rig.kind:
                self.stop()  # A choice in a list must not set real mirrors moving.
            elif changed and not draft.errors and stare.state is State.RUNNING:
                if time.perf_counter() - draft.edited_s > _TYPING_S:
                    self._staring_with = draft.config
                    self.stare()
                    self.messages.tell("The stare has begun again, with the new settings.")
            elif heard and self.aiming.wanted != self.aiming.sent:
                self.aiming.pass_on(stare)
                self.messages.withdraw("refusal")
        except InputError as error:
            self._report(error)

    def _report(self, error: BaseException) -> None:
        self.messages.report(error)
        if isinstance(error, OutOfReach):
            self.aiming.refusal = in_window_words(str(error))

    def _conclude(self, activity: Activity, run: Run | None) -> None:
        lifecycle, messages = activity.lifecycle, self.messages
        messages.note_safe_state(lifecycle.safe_state, activity.config.rig.kind)
        messages.withdraw("waiting")
        if lifecycle.error:
            self._report(lifecycle.error)
        else:
            messages.withdraw("fault")
        park, self._park_next = self._park_next, None
        if park and not messages.parked:
            self.connection.park(park)
        elif park:
            messages.tell("The mirrors are parked and the gate is off.")
        if run:
            self.runs_saved += 1
            self.picture.refit_levels()
            messages.tell(how_it_ended(run))
            if run.status == "finished" and not run.account.series:
                self.last_scan = activity.config, run.account.rig_time_s
        if not self.inspection.pinned and not self.activity and (shown := self.picture.run):
            # What the inspector last followed may be half a pixel, or belong to the stare.
            self.inspection.clear()
            stared_at = self.aiming.wanted.place if activity.staring else None
            self.inspection.pin(stared_at or central_pixel(shown))
