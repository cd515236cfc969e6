"""The frames of a scan: their names, how one leads to the next, and taking one into its file."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import PixelsDone, Progress
from lidarctl.acquisition.plan import remaining_tasks
from lidarctl.acquisition.rig import Rig
from lidarctl.api.run import Run
from lidarctl.inference.method import Method
from lidarctl.model.config import Config
from lidarctl.model.errors import InputError
from lidarctl.storage.files import side_file, unused_path
from lidarctl.storage.runs.writer import RunWriter

_MOST_FRAMES = 100_000


def fresh_run_path(folder: Path = Path(), stem: str = "scan") -> Path:
    return unused_path(folder / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}.h5")


def frame_paths(out: Path, frames: int) -> list[Path]:
    """`out` itself for one frame; else name-001.h5, name-002.h5 and so on."""
    if frames not in range(1, _MOST_FRAMES + 1):
        raise InputError(f"repeat: give from 1 to {_MOST_FRAMES} frames, not {frames!r}.")
    if frames == 1:
        return [out]
    digits = max(len(str(frames)), 3)
    return [side_file(out, f"-{number + 1:0{digits}}.h5") for number in range(int(frames))]


def config_after(last: Config, path: Path) -> Config:
    """The next frame's settings: the last one is its prior, and a simulation has new photons."""
    return last.updated(
        {
            "prior.file": path,
            "prior.sigma_file": None,
            "prior.sigma_m": None,
            "prior.model": None,
            "scan.seed": (last.scan.seed + 1) % 2**63,
        }
    )


def take_frame(
    rig: Rig, method: Method, writer: RunWriter[Run], control: Control
) -> Iterator[PixelsDone | Progress]:
    """Take what is left of the writer's run. Pixels are saved before they are yielded."""
    run = writer.run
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
            writer.record({**changes, **blocks}, batch.places, batch.results, batch.counts)
            done += 0 if again else len(batch.places)
            gained = fraction() - first_fraction
            remaining_s = elapsed_s * (1 - fraction()) / gained if gained > 0 else None
            yield batch
            yield Progress(done, total, fraction(), remaining_s)
