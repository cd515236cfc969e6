"""Prints a run's summary."""

import typer

from lidarctl.api.run import Run
from lidarctl.model.durations import duration as duration
from lidarctl.storage.files import picture_path
from lidarctl.storage.runs.description import describe as describe
from ui.cli import options


def print_lines(lines: dict[str, str]) -> None:
    width = max(map(len, lines)) + 2
    for label, text in lines.items():
        typer.echo(f"{label:<{width}}{text}")


def report(run: Run, as_json: bool, replace_picture: bool | None = None) -> None:
    """Print the summary. Unless `replace_picture` is None, save the picture first."""
    summary, lines = run.summary(), describe(run)
    if run.header.source:  # A scan has printed its notices as they came.
        lines |= {f"Notice {n}": message for n, message in enumerate(summary["notices"], 1)}
    lines["Saved"] = str(run.path)
    if replace_picture is not None:
        from lidarctl.storage.figures import save_picture

        picture = picture_path(run.path, replace_picture, run.files())
        save_picture(run, picture)
        summary["picture"] = str(picture)
        lines["Saved"] += f" and {picture}"
    if as_json:
        options.print_json(summary)
    else:
        print_lines(lines)
