"""The scan controller, which the GUI, the command line and scripts all drive."""

import os
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from lidarctl.acquisition.events import Event, FrameDone, Notice, Progress, State
from lidarctl.acquisition.keeper import Keeper
from lidarctl.acquisition.lifecycle import Lifecycle
from lidarctl.acquisition.plan import remaining_tasks
from lidarctl.acquisition.rig import Rig, RigContext, calibration_of, header_of, nobody
from lidarctl.api.resuming import config_to_resume, describe, differences
from lidarctl.api.run import Run
from lidarctl.model.config import Config
from lidarctl.model.config.prior import PriorSettings
from lidarctl.model.devices import Operator
from lidarctl.model.errors import Cancelled, InputError
from lidarctl.storage.calibration_file import device_differences
from lidarctl.storage.config_file import anchored, input_files
from lidarctl.storage.files import require_new, side_file, unused_path
from lidarctl.storage.flags import PathLike, configure
from lidarctl.storage.runs.contents import Header, Labels
from lidarctl.storage.runs.hdf5 import read_run
from lidarctl.storage.runs.writer import RunWriter, check_run_size

_MOST_FRAMES = 100_000


def fresh_run_path(folder: Path = Path(), stem: str = "scan") -> Path:
    return unused_path(folder / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}.h5")


def frame_paths(out: Path, frames: int) -> list[Path]:
    """`out` itself for one frame; else name-001.h5, name-002.h5 and so on."""
    if frames == 1:
        return [out]
    digits = max(len(str(frames)), 3)
    return [side_file(out, f"-{number:0{digits}}.h5") for number in range(1, frames + 1)]


class ScanController(Lifecycle):
    """A scan into a run file. Nothing is read, written or moved before `run` or `start`.

    Args:
        config: The settings. By default, those of `lidarctl scan` with no flags.
        out: The run file. By default it is named after the time.
        operator: Called when a person must do something at the bench; returns once it is done.
        overwrite: Replace a run that is there.
        repeat: Frames to take, each with the last as its prior, into name-001.h5 and so on.
        connection: Instruments that are open already, and stay open.
        inputs: Files besides those that the settings name, which must never be written over.
        labels: The run's name, notes and parent.
    """

    def __init__(
        self,
        config: Config | Rig | None = None,
        out: str | os.PathLike[str] | None = None,
        *,
        operator: Operator = nobody,
        overwrite: bool = False,
        repeat: int = 1,
        connection: Keeper | None = None,
        inputs: Iterable[PathLike | None] = (),
        labels: Labels | None = None,
    ) -> None:
        super().__init__(connection)
        if repeat not in range(1, _MOST_FRAMES + 1):
            raise InputError(f"repeat: give from 1 to {_MOST_FRAMES} frames, not {repeat!r}.")
        self._paths = frame_paths(fresh_run_path() if out is None else Path(out), int(repeat))
        self.path = self._paths[0]
        """Of the frame being taken."""
        self.result: Run | None = None
        """That frame so far, from when the rig is open."""
        self.frames: list[Path] = []
        """The frames that are whole."""
        self._source = config or Config()
        self.inputs = [Path(path).absolute() for path in inputs if path]
        self._labels, self._named = labels, out is not None
        self._operator = operator
        self._overwrite = overwrite
        self._changes: tuple[Config | None, Mapping[str, Any]] | None = None
        """When resuming: the configuration and the settings to go on with."""
        self._writer: RunWriter[Run] | None = None

    @classmethod
    def resuming(
        cls,
        path: str | os.PathLike[str],
        *,
        operator: Operator = nobody,
        config: Config | PathLike | None = None,
        settings: Mapping[str, Any] | None = None,
        connection: Keeper | None = None,
    ) -> "ScanController":
        """A controller that completes a run, with the run's own settings, scene and calibration.

        Args:
            path: The run file.
            operator: As for a new controller.
            config: A configuration with other ports, addresses, libraries, timeouts or retries.
                Any other key that is neither at its default nor as in the run is refused.
            settings: Such changes by key, as in `{"delayer.port": "COM5"}`.
            connection: As for a new controller.
        """
        controller = cls(None, path, operator=operator, connection=connection)
        controller._changes = None if config is None else configure(config), settings or {}
        return controller

    def run(self) -> Run:
        """Scan on this thread. A stop returns the partial run; a failure is raised after saving."""
        self._leave_idle()
        self._live()
        self.wait()
        if self._interrupted:
            raise KeyboardInterrupt
        if self.error:
            raise self.error
        if self.result is None:
            raise Cancelled("Stopped before the scan began.")
        return self.result

    def _emit(self, event: Event) -> None:
        if isinstance(event, Notice) and self._writer:
            self._writer.note(event.kind, event.message)
        super()._emit(event)

    def _prepare(self) -> None:
        if self._changes:
            self._prepare_to_resume(*self._changes)
            return
        source = self._source
        config = source.config if isinstance(source, Rig) else source
        for path in self._paths if self._named else ():
            require_new(path, self._overwrite, [*self.inputs, *input_files(config)])
        if isinstance(source, Rig):
            rig = self._keeper.keep(source)
        else:
            check_run_size(
                (config.scan.rows or 1) * (config.scan.columns or 1), config.timing().bins
            )
            rig = self._keeper.rig(source, RigContext(calibration_of(source), self._operator))
        self._begin(rig, header_of(rig), self.path)

    def _prepare_to_resume(self, lab: Config | None, settings: Mapping[str, Any]) -> None:
        header, *_ = read_run(self.path)  # The writer reads the journal, under its lock.
        if header.config.rig.kind == "recording":
            raise InputError(f"{self.path} was reconstructed from a file: nothing to resume.")
        config = config_to_resume(header.config, lab, settings)
        context = RigContext(header.calibration, self._operator, header.inputs)
        self._begin(self._keeper.rig(config, context), header, self.path)
        if changed := differences(header.config, config):
            self._control.notify(f"Resumed with {describe(changed)}.", "info")

    def _begin(self, rig: Rig, header: Header, path: Path) -> None:
        self._rig, self._method = rig, header.method()
        writer = RunWriter(
            Run,
            path,
            None if self._changes else header,
            self._overwrite,
            inputs=self.inputs,
            next_free=not self._named,
        )
        self._writer, earlier, path = writer, writer.run.account, writer.run.path
        earlier.labels = self._labels or earlier.labels
        self._control.checkpoint()
        rig.open(self._control)
        if others := device_differences(rig.identities(), earlier.devices):
            raise InputError(
                f"{path} was taken on another rig: {'; '.join(others)}. "
                "Connect the same instruments, or start a new scan."
            )
        if 0 < self._method.model.tolerance_bins < 0.5:
            self._control.notify(
                "The bins are too wide for inference.tolerance_mm, so confidence is for "
                f"±{rig.timing.bin_m * 500:.3g} mm, half a bin. Lower tcspc.bin_ps."
            )
        rig.warm_up(self._method.model, self._method.uniform_priors(), self._method.policy)
        writer.begin_scanning(rig.identities())
        if rig.config.acquisition.keep_raw:
            rig.keep_raw(path)
        self.path, self.result = path, writer.run

    def _acquire(self) -> None:
        self._take_frame()
        for path in self._paths[1:]:
            self._begin_next_frame(path)
            self._take_frame()

    def _begin_next_frame(self, path: Path) -> None:
        last = self._rig
        assert last
        self._close_rig()
        self._save(State.FINISHED)
        self._control.checkpoint()
        map_keys = set(PriorSettings.model_fields) - {"kind", "flatness_sigma_mm", "floor"}
        changes = {f"prior.{name}": getattr(PriorSettings(), name) for name in map_keys}
        changes |= {"prior.file": self.path, "scan.seed": (last.config.scan.seed + 1) % 2**63}
        config = anchored(last.config.updated(changes), Path.cwd())
        context = RigContext(last.calibration, self._operator, last.inputs(), gating=last.gating)
        rig = self._keeper.rig(config, context)
        self._begin(rig, header_of(rig), path)

    def _take_frame(self) -> None:
        assert self._rig and self._writer
        run, control = self._writer.run, self._control
        account, total, done = run.account, run.table.size, int(run.scanned.sum())
        budget_s = run.config.acquisition.second_pass_ms / 1e3
        earlier_s, began_s = account.acquire_s, None

        def fraction() -> float:
            image_s = (account.rig_time_s - account.second_pass_s) * total / max(done, 1)
            return min(account.rig_time_s / (image_s + budget_s), 1.0) if image_s else 0.0

        first_fraction = fraction()
        for task in remaining_tasks(run, self._method, control):
            if not len(task.places):
                continue
            began_s = control.active_s() if began_s is None else began_s
            again = task.earlier_counts is not None
            for batch in self._rig.acquire(task, control):
                elapsed_s = control.active_s() - began_s
                changes = {
                    "rig_time_s": account.rig_time_s + batch.rig_time_s,
                    "second_pass_s": account.second_pass_s + task.second_pass * batch.rig_time_s,
                    "acquire_s": earlier_s + elapsed_s,
                }
                blocks = {"blocks": batch.blocks} if batch.blocks else {}
                self._writer.record(
                    {**changes, **blocks}, batch.places, batch.results, batch.counts
                )
                done += 0 if again else len(batch.places)
                gained = fraction() - first_fraction
                remaining_s = elapsed_s * (1 - fraction()) / gained if gained > 0 else None
                self._emit(batch)
                self._emit(Progress(done, total, fraction(), remaining_s))

    def _save(self, outcome: State) -> None:
        writer, self._writer = self._writer, None
        if writer:
            if self.error:
                writer.note("error", str(self.error) or repr(self.error))
            was_finished = writer.run.status == State.FINISHED.value
            writer.close(State.FINISHED.value if was_finished else outcome.value)
            if not writer.kept and self.result is writer.run:  # What it was to replace is intact.
                self.result = None
            elif outcome is State.FINISHED:
                self.frames.append(self.path)
                if len(self._paths) > 1:
                    self._emit(FrameDone(len(self.frames), len(self._paths), self.path))
