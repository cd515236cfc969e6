"""Taking one frame into its file."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import Event, Progress
from lidarctl.acquisition.instrument_rig import InstrumentRig
from lidarctl.acquisition.plan import remaining_tasks
from lidarctl.acquisition.rig import Rig
from lidarctl.api.run import Run
from lidarctl.api.sweeps import SweptFrame
from lidarctl.inference.method import Method
from lidarctl.storage.files import unused_path
from lidarctl.storage.runs.accuracy import doubt_of
from lidarctl.storage.runs.writer import RunWriter


def fresh_run_path(folder: Path = Path(), stem: str = "scan") -> Path:
    return unused_path(folder / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}.h5")


def take_frame(
    rig: Rig, method: Method, writer: RunWriter[Run], control: Control, more_s: float | None
) -> Iterator[Event]:
    """Take what is left of the writer's run. Pixels are saved before they are yielded.

    A sweep goes on for `more_s` of rig time instead, if that is given.
    """
    if rig.config.sweeps:
        assert isinstance(rig, InstrumentRig)
        yield from SweptFrame(rig, method, writer, control, more_s).take()
    yield from _take_tasks(rig, method, writer, control)


def _take_tasks(
    rig: Rig, method: Method, writer: RunWriter[Run], control: Control
) -> Iterator[Event]:
    run = writer.run
    doubt = float(doubt_of(run.table[run.scanned]).sum())
    account, total, done = run.account, run.table.size, int(run.scanned.sum())
    budget_s = run.config.acquisition.second_pass_ms / 1e3
    earlier_s, began_s = account.acquire_s, None

    def fraction() -> float:
        image_s = (account.rig_time_s - account.second_pass_s) * total / max(done, 1)
        return min(account.rig_time_s / (image_s + budget_s), 1.0) if image_s else 0.0

    first_fraction = fraction()
    pixels = run.table.copy()  # The rig's. The run's own table holds only what has been saved.
    for task in remaining_tasks(run, method, control):
        if not len(task.places):
            continue
        began_s = control.active_s() if began_s is None else began_s
        again = task.earlier_counts is not None
        for batch in rig.acquire(task, pixels, control):
            elapsed_s = control.active_s() - began_s
            changes = {
                "rig_time_s": account.rig_time_s + batch.rig_time_s,
                "second_pass_s": account.second_pass_s + task.second_pass * batch.rig_time_s,
                "acquire_s": earlier_s + elapsed_s,
            }
            blocks = {"blocks": batch.blocks} if batch.blocks else {}
            earlier = doubt_of(run.table[tuple(batch.places.T)]).sum() if again else 0.0
            doubt += float(doubt_of(batch.results).sum() - earlier)
            writer.record({**changes, **blocks}, batch.places, batch.results, batch.counts)
            done += 0 if again else len(batch.places)
            gained = fraction() - first_fraction
            remaining_s = elapsed_s * (1 - fraction()) / gained if gained > 0 else None
            yield batch
            yield Progress(done, total, fraction(), remaining_s, doubt / max(done, 1))
