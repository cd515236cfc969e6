"""Prints a run's summary."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lidarctl.api.run import Run
from lidarctl.model.durations import duration
from lidarctl.model.errors import InputError
from lidarctl.storage.flags import configure
from lidarctl.storage.runs.description import describe
from lidarctl.storage.runs.side_files import path_for_picture
from lidarctl.storage.shell import command_line
from ui.cli import options


def save_picture_of(run: Run, replace: bool, kept: Sequence[Path]) -> Path:
    """Beside the run. It replaces none of the files to be `kept`."""
    from lidarctl.storage.figures import save_picture  # Slow to import.

    picture = path_for_picture(run, replace, [*kept, *run.files()])
    save_picture(run, picture)
    return picture


def _on_instruments(run: Run, scene: dict[str, Any] | None) -> tuple[float, str] | None:
    """For a run of the ideal rig: the rig time of a sweep with its settings, and how to try one."""
    if run.config.rig.kind != "ideal" or run.config.acquisition.gating == "function":
        return None
    if not (scene and scene["signal_per_pulse"]):  # Emulators cannot replay a recording.
        return None
    from calibration.forecast import expected_s

    try:
        # From the file, as in the command below: what was "auto" is then chosen again.
        sweep = configure(run.path, rig="emulated", motion="sweep")
        time_s = expected_s(sweep, None, (scene["ambient_per_ns"], scene["signal_per_pulse"]))
    except InputError:  # The instruments cannot do all that the ideal rig can.
        return None
    again = command_line("lidarctl", "scan", run.path, "--rig", "emulated", "--motion", "sweep")
    return (time_s, f"roughly {duration(time_s, 1)}, sweeping. Try: {again}") if time_s else None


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
    summary = run.summary()
    lines = describe(run, summary)
    if run.header.source:  # A scan has printed its notices as they came.
        lines |= {f"Notice {n}": message for n, message in enumerate(summary["notices"], 1)}
    if forecast := _on_instruments(run, summary["scene"]):
        summary["on_instruments_s"], lines["On instruments"] = forecast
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
