"""Runs the benchmarks, and writes their report."""

import dataclasses
import json
import math
import os
import platform
from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from lidarctl.model.config.messages import did_you_mean
from lidarctl.model.errors import InputError
from ui.bench import accuracy, error_bars, frames, instruments, outdoors, paper, speed
from ui.bench.studies import draw_studies
from ui.bench.trial import Benchmark, Row

_PARTS: dict[str, list[Callable[[Benchmark], Iterator[Row]]]] = {
    "scenes": [outdoors.headlines, outdoors.real_scenes, outdoors.confidence],
    "random": [accuracy.random_scene, accuracy.confidence],
    "priors": [accuracy.priors, accuracy.thin_objects, accuracy.built_in_scenes],
    "emulated": [accuracy.emulated],
    "motions": [instruments.motions],
    "frames": [frames.frames],
    "errors": [error_bars.coverage, error_bars.reflectance],
    "paper": [paper.claims],
    "clock": [instruments.computing, instruments.wall_clock],
    "speed": [speed.loop, speed.commands, speed.decoder],
    "gui": [speed.gui],
    "plots": [],
}


def run_suite(
    bench: Benchmark, parts: list[str], out: Path, tell: Callable[[str], None]
) -> dict[str, Any]:
    """Measure, write `figures.md`, `figures.json` and the plots, and return the JSON's content."""
    for part in set(parts) - set(_PARTS):
        hint = did_you_mean(part, _PARTS)
        raise InputError(f"--only {part}: choose from {', '.join(_PARTS)}.{hint}")
    parts = parts or [part for part in _PARTS if not (bench.quick and part == "gui")]
    rows: list[Row] = []
    bench = dataclasses.replace(bench, out=out)
    out.mkdir(parents=True, exist_ok=True)
    for part, measurements in _PARTS.items():
        if part in parts or (part == "priors" and "plots" in parts):
            for row in (row for measure in measurements for row in measure(bench)):
                if not rows or rows[-1].group != row.group:
                    tell(row.group)
                values = ", ".join(f"{name} {value}" for name, value in row.values.items())
                tell(f"  {row.name}: {values}")
                rows.append(row)
    if "plots" in parts:
        draw_studies(bench, rows, out, tell)
    computer = f"{platform.platform()}, {os.cpu_count()} cores"
    # A share of no pixels is NaN, which JSON lacks.
    plain = [dataclasses.asdict(row, dict_factory=_without_nan) for row in rows]
    report = {"computer": computer, "quick": bench.quick, "seed": bench.seed, "figures": plain}
    (out / "figures.json").write_text(json.dumps(report, indent=1), encoding="utf-8")
    (out / "figures.md").write_text(_markdown(rows, computer), encoding="utf-8")
    return report


def _without_nan(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key: None if isinstance(v, float) and math.isnan(v) else v for key, v in pairs}


def _markdown(all_rows: list[Row], computer: str) -> str:
    lines = ["# lidarctl bench", "", f"{computer}. ± is one standard error."]
    for group, members in groupby(all_rows, lambda row: row.group):
        rows = list(members)
        columns = list(dict.fromkeys(name for row in rows for name in row.values))
        lines += ["", f"| {group} | {' | '.join(columns)} |", "|---" * (len(columns) + 1) + "|"]
        for row in rows:
            cells = (str(row.values.get(name, "")) for name in columns)
            lines.append(f"| {row.name} | {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"
