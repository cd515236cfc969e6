"""lidarctl info"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from ui.cli import options
from ui.cli.recording_flags import READING_FLAGS


@options.with_flags(READING_FLAGS)
def info(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A run, calibration, configuration or recording.")
    ],
    as_json: options.AsJson = False,
    **keywords: Any,
) -> None:
    """Say what a file holds."""
    from lidarctl.api.run import open_run
    from lidarctl.storage.formats import reading
    from lidarctl.storage.formats.options import flag_name
    from lidarctl.storage.runs.description import describe
    from lidarctl.storage.runs.hdf5 import RUN_FORMAT
    from lidarctl.storage.shell import command_line

    facts = reading.info(file, **keywords)
    if as_json:
        options.print_json(facts)
        return
    notices = {f"Notice {n}": text for n, text in enumerate(facts.pop("notices", []), 1)}
    if facts["kind"] != RUN_FORMAT:
        if unstated := facts.pop("unstated", None):
            facts["left_to_options"] = list(map(flag_name, unstated))
        if stray := facts.get("stray_per_pulse"):  # A calibration's lists are too long to print.
            facts["stray_per_pulse"] = f"{sum(stray):.3g} photons"
        if sensitivity := facts.get("sensitivity"):
            facts["sensitivity"] = f"from {min(sensitivity):.3f} to {max(sensitivity):.3f}"
        options.print_table([*(_line(*fact) for fact in facts.items()), *notices.items()])
        return
    run = open_run(file)
    shown = ("file", "created", "photons", "bins", "bin_width_s", "period_s", "calibrated")
    optional = ("name", "notes", "parent", "devices", "raw_blocks")
    lines = dict(_line(name, facts[name]) for name in shown) | describe(run)
    lines |= dict(_line(name, facts[name]) for name in optional if facts.get(name))
    if automatic := facts["provenance"]["automatic"]:
        lines["Auto"] = ", ".join(f"{key} = {value}" for key, value in automatic.items())
    lines |= notices
    if run.status != "finished" and not (run.header.source or run.journal_missing):
        lines["Continue"] = command_line("lidarctl", "resume", file)
    options.print_table(lines.items())


def _line(name: str, value: Any) -> tuple[str, str]:
    """A fact as its label and its text. The end of its name gives the unit."""
    from lidarctl.model.durations import duration

    stem, _, unit = name.replace("_per_", " per ").rpartition("_")
    if unit not in ("s", "ms", "ns", "ps", "hz"):
        stem, unit = name, ""
    if value is None:
        text = "not stated"
    elif isinstance(value, bool):
        text = "yes" if value else "no"
    elif isinstance(value, dict):
        text = "; ".join(f"{key}: {item}" for key, item in value.items()) or "none"
    elif isinstance(value, list):
        text = ", ".join(map(str, value)) or "none"
    elif isinstance(value, float):
        text = duration(value) if unit == "s" else f"{value:.6g} {unit.replace('hz', 'Hz')}"
    else:
        text = f"{value:,}" if isinstance(value, int) else str(value)
    return stem.replace("_", " ").capitalize(), text.strip()
