"""lidarctl info"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from ui.cli import options
from ui.cli import reconstruct as reading_options


def info(
    file: Annotated[Path, Argument(metavar="FILE", help="A run, calibration or recording.")],
    variable: reading_options.Variable = None,
    time_axis: reading_options.TimeAxis = None,
    channel: reading_options.Channel = None,
    values: reading_options.Values = None,
    curve: reading_options.Curve = None,
    sync_channel: reading_options.SyncChannel = None,
    rows: reading_options.Rows = None,
    columns: reading_options.Columns = None,
    markers: reading_options.Markers = None,
    line_pulses: reading_options.LinePulses = None,
    skip_lines: reading_options.SkipLines = None,
    two_way: reading_options.TwoWay = None,
    lag_pulses: reading_options.LagPulses = None,
    as_json: options.AsJson = False,
) -> None:
    """Say what a file holds."""
    from lidarctl.api.run import open_run
    from lidarctl.storage.formats import reading
    from lidarctl.storage.formats.recording import flag
    from lidarctl.storage.runs.description import describe
    from ui.cli.summary import print_lines

    facts = reading.info(
        file,
        variable=variable,
        time_axis=time_axis,
        channel=channel,
        values=values,
        curve=curve,
        sync_channel=sync_channel,
        rows=rows,
        columns=columns,
        markers=reading_options.parse_markers(markers),
        line_pulses=line_pulses,
        skip_lines=skip_lines,
        two_way=two_way,
        lag_pulses=lag_pulses,
    )
    if as_json:
        options.print_json(facts)
        return
    notices = {f"Notice {n}": text for n, text in enumerate(facts.pop("notices", []), 1)}
    if facts["kind"] != reading.RUN:
        if unstated := facts.pop("unstated", None):
            facts["left_to_options"] = list(map(flag, unstated))
        print_lines(dict(_line(*fact) for fact in facts.items()) | notices)
        return
    run = open_run(file)
    shown = ("file", "created", "photons", "bins", "bin_width_s", "period_s", "calibrated")
    optional = ("name", "notes", "parent", "devices", "raw_blocks")
    lines = dict(_line(name, facts[name]) for name in shown) | describe(run)
    lines |= dict(_line(name, facts[name]) for name in optional if facts.get(name))
    lines |= notices
    if run.status != "finished" and not (run.header.source or run.journal_missing):
        lines["Continue"] = f'lidarctl resume "{file}"'
    print_lines(lines)


def _line(name: str, value: Any) -> tuple[str, str]:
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
