"""Prints a run's summary."""

from collections.abc import Sequence
from pathlib import Path

from lidarctl.api.run import Run
from lidarctl.storage.runs.description import describe
from lidarctl.storage.runs.side_files import path_for_picture
from ui.cli import options


def save_picture_of(run: Run, replace: bool, kept: Sequence[Path]) -> Path:
    """Beside the run. It replaces none of the files to be `kept`."""
    from lidarctl.storage.figures import save_picture  # Slow to import.

    picture = path_for_picture(run, replace, [*kept, *run.files()])
    save_picture(run, picture)
    return picture


def report(
    run: Run,
    as_json: bool,
    replace_picture: bool | None = None,
    inputs: Sequence[Path] = (),
    frames: Sequence[Path] = (),
) -> None:
    """Print the summary. Unless `replace_picture` is None, save the picture first.

    No picture replaces one of `inputs`. `frames` are the whole runs of a series.
    """
    summary, lines = run.summary(), describe(run)
    if run.header.source:  # A scan has printed its notices as they came.
        lines |= {f"Notice {n}": message for n, message in enumerate(summary["notices"], 1)}
    lines["Saved"] = str(run.path)
    if replace_picture is not None:
        picture = save_picture_of(run, replace_picture, inputs)
        summary["picture"] = str(picture)
        lines["Saved"] += f" and {picture}"
    if frames:
        summary["frames"] = [str(path) for path in frames]
    if as_json:
        options.print_json(summary)
    else:
        options.print_table(lines.items())
