"""The scan controller, which the GUI, the command line and scripts all drive."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from lidarctl.acquisition.bench.owner import InstrumentOwner, nobody
from lidarctl.acquisition.events import Event, FrameDone, Notice, PixelsDone, State
from lidarctl.acquisition.lifecycle import Lifecycle
from lidarctl.acquisition.rig import Rig, RigContext, calibration_of, header_of
from lidarctl.api.display import ProgressBar, in_notebook, warn_of
from lidarctl.api.frames import fresh_run_path, take_frame
from lidarctl.api.given import Images, as_arrays
from lidarctl.api.pinned import Pinned
from lidarctl.api.repeating import EarlierRun
from lidarctl.api.resuming import config_to_resume, describe
from lidarctl.api.run import Run
from lidarctl.api.series import FrameSeries, frame_paths
from lidarctl.api.sweeps import require_time_can_be_kept
from lidarctl.inference.policies.custom import GatingFunction
from lidarctl.inference.priors.depth_map import depth_map_warnings
from lidarctl.model.config import Config
from lidarctl.model.config.model import differences
from lidarctl.model.devices import Operator
from lidarctl.model.errors import Cancelled, InputError
from lidarctl.model.program import program
from lidarctl.storage.calibration_file import device_differences
from lidarctl.storage.config_file import input_files
from lidarctl.storage.files import PathLike
from lidarctl.storage.flags import configure
from lidarctl.storage.prior_file import depth_map_of
from lidarctl.storage.runs.contents import Header, Labels
from lidarctl.storage.runs.hdf5 import read_run
from lidarctl.storage.runs.journal import journal_path
from lidarctl.storage.runs.leftovers import tidy_folder
from lidarctl.storage.runs.limits import check_fits
from lidarctl.storage.runs.names import require_new_run
from lidarctl.storage.runs.writer import RunWriter

__all__ = ["ScanController", "frame_paths", "fresh_run_path"]


class ScanController(Lifecycle):
    """A scan into a run file. Nothing is read, written or moved before `run` or `start`.

    Args:
        config: The settings. By default, those of `lidarctl scan` with no flags.
        out: The run file. By default it is named after the time.
        operator: Called when a person must do something at the bench; returns once it is done.
        overwrite: Replace a run that is there.
        repeat: Frames to take, each with the last as its prior, into name-001.h5 and so on.
        independent: Give each of those frames the first one's prior instead.
        interval_s: Begin them this far apart, by the clock. By default each follows at once.
        gating: A policy of your own, in place of `acquisition.gating`.
        scene: A depth map in metres, in place of `scene.source`.
        prior: A depth map in metres, in place of `prior.file`.
        inputs: Files besides those that the settings name, which must never be written over.
        labels: The run's name, notes and parent.
        like: A run whose own scene, prior, pulse and calibration are used in place of the files
            that it was taken with.
        connection: Set by `Connection.controller`.
    """

    def __init__(
        self,
        config: Config | Rig | None = None,
        out: PathLike | None = None,
        *,
        operator: Operator = nobody,
        overwrite: bool = False,
        repeat: int = 1,
        gating: GatingFunction | None = None,
        scene: Images | None = None,
        prior: Images | None = None,
        inputs: Iterable[PathLike | None] = (),
        labels: Labels | None = None,
        connection: InstrumentOwner | None = None,
        independent: bool = False,
        interval_s: float | None = None,
        like: PathLike | None = None,
    ) -> None:
        super().__init__(connection, operator)
        first = fresh_run_path() if out is None else Path(out)
        self._series = FrameSeries(first, repeat, independent, interval_s)
        self._places = [Pinned(path) for path in self._series.paths]
        self._place, self._whole = self._places[0], list[Pinned]()
        self.result: Run | None = None
        """The frame being taken, so far, from when the rig is open."""
        self.inputs = [Path(path).absolute() for path in (*inputs, like) if path]
        self._like = Path(like).absolute() if like else None
        self._earlier: EarlierRun | None = None
        self._automatic: dict[str, Any] = {}
        self._context = RigContext(
            gating=gating,
            scene=None if scene is None else as_arrays(scene, "scene"),
        )
        self._prior = None if prior is None else as_arrays(prior, "prior")
        self._source = config if isinstance(config, Rig) else self._with_given(configure(config))
        self._labels, self._named, self._overwrite = labels, out is not None, overwrite
        self._changes: tuple[Config | None, Mapping[str, Any]] | None = None
        """When resuming: the configuration and the settings to go on with."""
        self._more_s: float | None = None
        self._writer: RunWriter[Run] | None = None

    @classmethod
    def resuming(
        cls,
        path: PathLike,
        *,
        operator: Operator = nobody,
        config: Config | PathLike | None = None,
        settings: Mapping[str, Any] | None = None,
        gating: GatingFunction | None = None,
        connection: InstrumentOwner | None = None,
        time_s: float | None = None,
    ) -> "ScanController":
        """A controller that completes a run, with the run's own settings, scene and calibration.

        The parameters are those of `lidarctl.resume`.
        """
        controller = cls(None, path, operator=operator, gating=gating, connection=connection)
        controller._changes = None if config is None else configure(config), settings or {}
        controller._more_s = time_s
        return controller

    @property
    def path(self) -> Path:
        """Of the frame being taken."""
        return self._place.path

    @path.setter
    def path(self, path: PathLike) -> None:
        self._place = self._places[0] = Pinned(path)

    @property
    def frames(self) -> list[Path]:
        """The frames that are whole."""
        return [place.path for place in self._whole]

    def run(self) -> Run:
        """Scan on this thread. A stop returns the partial run; a failure is raised after saving.

        With no listener, each doubt is a `LidarWarning`, and a notebook shows the progress.
        """
        if not self._listeners:
            self.subscribe(warn_of)
            if in_notebook():
                self.subscribe(ProgressBar())
        self._run_here()
        if self.result is None:
            raise Cancelled("Stopped before the scan began.")
        return self.result

    def _with_given(self, config: Config) -> Config:
        changes: dict[str, Any] = {}
        if self._context.gating:
            changes["acquisition.gating"] = "function"
        if self._context.scene is not None:
            changes["scene.source"] = "array"
        if self._prior is not None:
            changes["prior.file"] = None
        return config.updated(changes)

    def _emit(self, event: Event) -> None:
        if isinstance(event, Notice) and self._writer:
            self._writer.note(event.kind, event.message)
        super()._emit(event)

    def _prepare(self) -> None:
        tidy_folder(self._place.absolute.parent)
        if self._changes:
            self._prepare_to_resume(*self._changes)
            return
        source = self._source
        config = source.config if isinstance(source, Rig) else source
        require_time_can_be_kept(config, config.acquisition.time_s)
        check_fits(config, self._place.absolute)
        for place in self._places if self._named else ():
            require_new_run(place.absolute, self._overwrite, [*self.inputs, *input_files(config)])
        if isinstance(source, Rig):
            rig = source
            self._owner.adopt(rig.instruments, config)
        else:
            rig = self._borrow_rig(config, self._first_context(config))
        rig.doubts.extend(self._series.left_over())
        filled_in = differences(config, rig.config).items()
        self._automatic = {key: value for key, value in filled_in if config.value(key) is None}
        if self._earlier and not differences(self._earlier.header.config, config):
            self._automatic = self._earlier.header.automatic or {}  # As when it was first taken.
        self._begin(rig, self._first_header(rig), self._place)
        if self._earlier:
            self._control.notify(self._earlier.notice(rig.config), "info")

    def _first_context(self, config: Config) -> RigContext:
        if not self._like:
            return replace(self._context, calibration=calibration_of(config))
        self._earlier = earlier = EarlierRun.read(self._like)
        stored = earlier.scene_and_pulse(config, with_scene=self._context.scene is None)
        return replace(self._context, calibration=earlier.calibration(config), stored=stored)

    def _first_header(self, rig: Rig) -> Header:
        depth_map = self._earlier.depth_map(rig.config) if self._earlier else None
        if self._prior is not None:
            depth_map = depth_map_of(self._prior, "prior", rig.config.prior, rig.doubts.append)
        return header_of(rig, depth_map)

    def _prepare_to_resume(self, lab: Config | None, settings: Mapping[str, Any]) -> None:
        # The writer reads the journal, under its lock.
        header, account, *_ = read_run(self._place.absolute)
        if header.config.rig.kind == "recording":
            raise InputError(f"{self.path} was reconstructed from a file: nothing to resume.")
        if self._context.gating:
            settings = {**settings, "acquisition.gating": "function"}
        config = config_to_resume(header.config, lab, settings)
        require_time_can_be_kept(config, self._more_s)
        check_fits(config)
        # A simulation must not count the photons of the earlier sitting again.
        journal = journal_path(self._place.absolute)
        sitting = round(account.rig_time_s * 1e9) + (
            journal.stat().st_size if journal.exists() else 0
        )
        context = replace(
            self._context, calibration=header.calibration, stored=header.inputs, sitting=sitting
        )
        self._begin(self._borrow_rig(config, context), header, self._place)
        if changed := differences(header.config, config):
            self._control.notify(f"Resumed with {describe(changed)}.", "info")
        if header.software != program():
            self._control.notify(f"Resumed by {program()}.", "info")
        if self._more_s is not None:
            self._control.notify(f"Resumed to sweep in rounds for {self._more_s:g} s more.", "info")

    def _begin(self, rig: Rig, header: Header, place: Pinned) -> None:
        rig.require_policy()
        self._rig, self._method = rig, header.method()
        if not self._changes:
            header = header.with_automatic(self._automatic | self._method.automatic())
        self._writer = writer = RunWriter(
            Run,
            place.absolute,
            None if self._changes else header,
            self._overwrite,
            inputs=self.inputs,
            next_free=not self._named,
        )
        earlier, place = writer.run.account, place.beside(writer.run.path.name)
        earlier.labels = self._labels or earlier.labels
        self._control.checkpoint()
        rig.open(self._control)
        if others := device_differences(rig.identities(), earlier.devices):
            raise InputError(
                f"{place.path} was taken on another rig: {'; '.join(others)}. "
                "Connect the same instruments, or start a new scan."
            )
        if 0 < self._method.model.tolerance_bins < 0.5:
            self._control.notify(
                "The bins are too wide for inference.tolerance_mm, so confidence is for "
                f"±{rig.timing.bin_m * 500:.3g} mm, half a bin. Lower tcspc.bin_ps."
            )
        of_map = depth_map_warnings(header.inputs, header.config.prior, header.timing)
        for warning in rig.doubts + of_map:
            self._control.notify(warning)
        self._warm_up(rig, self._method.uniform_rules())
        if self._changes:  # The run's time zero may allow for a drift.
            rig.timing = header.timing
        elif (surveyed := rig.with_background(header, self._control)) is not header:
            self._method = surveyed.method()
            writer.replace_header(surveyed)
        writer.begin_scanning(rig.identities(), self._series.label(len(self._whole) + 1))
        self._series.note_beginning()
        if rig.config.acquisition.keep_raw:
            rig.keep_raw(place.absolute)
        self._place, self.result = place, writer.run

    def _acquire(self) -> None:
        for number, place in enumerate(self._places):
            if number:
                self._begin_next_frame(place)
            assert self._rig and self._writer
            for event in take_frame(
                self._rig, self._method, self._writer, self._control, self._more_s
            ):
                self._emit(event)

    def _begin_next_frame(self, place: Pinned) -> None:
        last = self._rig
        assert last
        self._close_rig()
        self._save(State.FINISHED)
        self._control.checkpoint()
        self._series.wait_for(len(self._whole) + 1, self._control)
        context = replace(self._context, calibration=last.calibration, stored=last.inputs())
        rig = self._borrow_rig(
            self._series.config_after(last.config, self._place.absolute), context
        )
        self._begin(
            rig, (self._first_header if self._series.independent else header_of)(rig), place
        )

    def _save(self, outcome: State) -> None:
        writer, self._writer = self._writer, None
        if not writer:
            return
        if self.error:
            writer.note("error", str(self.error) or repr(self.error))
        was_finished = writer.run.status == State.FINISHED.value
        try:  # Only now that the rig is safe does a sweep that was cut short get its results.
            for finished in writer.finish_strokes():
                self._emit(PixelsDone(finished.places, finished.results, finished.counts, 0.0))
        finally:
            writer.close(State.FINISHED.value if was_finished else outcome.value)
        if self.result is not writer.run:
            return
        writer.run.place = self._place
        if not writer.kept:  # What it was to replace is intact.
            self.result = None
        elif outcome is State.FINISHED:
            self._whole.append(self._place)
            if len(self._places) > 1:
                self._emit(FrameDone(len(self._whole), len(self._places), self.path))
