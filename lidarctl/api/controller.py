"""The scan controller, which the GUI, the command line and scripts all drive."""

import os
from datetime import datetime
from pathlib import Path

from lidarctl.acquisition.events import Event, Notice, Progress, State
from lidarctl.acquisition.lifecycle import Lifecycle
from lidarctl.acquisition.plan import remaining_tasks
from lidarctl.acquisition.rig import Rig, RigContext, create_rig, header_of, nobody, rig_in_context
from lidarctl.api.run import Run
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.model.errors import Cancelled, InputError
from lidarctl.storage.calibration_file import device_differences
from lidarctl.storage.files import require_new, unused_path
from lidarctl.storage.runs.hdf5 import read_run
from lidarctl.storage.runs.writer import RunWriter


def fresh_run_path(folder: Path = Path(), stem: str = "scan") -> Path:
    return unused_path(folder / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}.h5")


class ScanController(Lifecycle):
    """One scan into one run file. Nothing is read, written or moved before `run` or `start`."""

    def __init__(
        self,
        config: Config | Rig | None = None,
        out: str | os.PathLike[str] | None = None,
        *,
        operator: Operator = nobody,
        overwrite: bool = False,
    ) -> None:
        super().__init__()
        self.path = fresh_run_path() if out is None else Path(out)
        self.result: Run | None = None
        """The run so far, from when the rig is open."""
        self._source = config or Config()
        self._operator = operator
        self._overwrite = overwrite
        self._resuming = False
        self._writer: RunWriter[Run] | None = None

    @classmethod
    def resuming(
        cls, path: str | os.PathLike[str], *, operator: Operator = nobody
    ) -> "ScanController":
        """A controller that completes a run, with the run's own settings, scene and calibration."""
        controller = cls(None, path, operator=operator)
        controller._resuming = True
        return controller

    def run(self) -> Run:
        """Scan on this thread. A stop returns the partial run; a failure is raised after saving."""
        self._leave_idle()
        self._live()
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
        if self._resuming:
            header, *_ = read_run(self.path)  # The writer reads the journal, under its lock.
            if header.config.rig.kind == "recording":
                raise InputError(f"{self.path} was reconstructed from a file: nothing to resume.")
            context = RigContext(header.calibration, self._operator, header.inputs)
            rig = rig_in_context(header.config, context)
        else:
            require_new(self.path, self._overwrite)
            source = self._source
            rig = source if isinstance(source, Rig) else create_rig(source, self._operator)
            header = header_of(rig)
        self._rig, self._method = rig, header.method()
        writer = RunWriter(Run, self.path, None if self._resuming else header, self._overwrite)
        self._writer, earlier = writer, writer.run.account
        self._control.checkpoint()
        rig.open(self._control)
        if differences := device_differences(rig.identities(), earlier.devices):
            raise InputError(
                f"{self.path} was taken on another rig: {'; '.join(differences)}. "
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
            rig.keep_raw(self.path)
        self.result = writer.run

    def _acquire(self) -> None:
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
                    "second_pass_s": account.second_pass_s + again * batch.rig_time_s,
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
