"""Runs the benchmarks, and writes their report."""

import dataclasses
import json
import math
import os
import platform
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from lidarctl.model.config.messages import nearest
from lidarctl.model.errors import InputError
from ui.bench import accuracy, instruments, outdoors, speed
from ui.bench.studies import draw_studies
from ui.bench.trial import Figure, Lab

PARTS = ("scenes", "random", "priors", "emulated", "motions", "clock", "speed", "gui", "plots")


def run_suite(
    out: Path,
    parts: list[str],
    quick: bool,
    seed: int,
    room: Path | None,
    prediction: Path | None,
    lit_room: Path | None,
    tell: Callable[[str], None],
) -> dict[str, Any]:
    """Measure, write `figures.md`, `figures.json` and the plots, and return the JSON's content."""
    for part in set(parts) - set(PARTS):
        raise InputError(f"--only {part}: choose from {', '.join(PARTS)}.{nearest(part, PARTS)}")
    parts = parts or [part for part in PARTS if not (quick and part == "gui")]
    measurements: dict[str, list[Callable[[Lab], Iterator[Figure]]]] = {
        "scenes": [
            partial(outdoors.headlines, room=room, lit_room=lit_room),
            partial(outdoors.real_scenes, room=room),
            partial(outdoors.honesty, room=room),
        ],
        "random": [accuracy.random_scene, accuracy.honesty],
        "priors": [
            partial(accuracy.priors, room=room, prediction=prediction),
            accuracy.surprises,
            accuracy.built_in_scenes,
        ],
        "emulated": [accuracy.emulated],
        "motions": [
            partial(instruments.motions, room=room, lit_room=lit_room),
            partial(instruments.frame, room=room),
        ],
        "clock": [
            partial(part, room=room) for part in (instruments.computing, instruments.wall_clock)
        ],
        "speed": [speed.loop, speed.commands, speed.decoder],
        "gui": [speed.gui],
    }
    figures: list[Figure] = []
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        lab = Lab(Path(scratch), quick, seed)
        for part, functions in measurements.items():
            if part in parts or (part == "priors" and "plots" in parts):
                for figure in (figure for measure in functions for figure in measure(lab)):
                    if not figures or figures[-1].group != figure.group:
                        tell(figure.group)
                    values = ", ".join(f"{name} {value}" for name, value in figure.values.items())
                    tell(f"  {figure.name}: {values}")
                    figures.append(figure)
        if "plots" in parts:
            draw_studies(lab, figures, out, tell)
    computer = f"{platform.platform()}, {os.cpu_count()} cores"
    # A share of no pixels is NaN, which JSON lacks.
    plain = [dataclasses.asdict(figure, dict_factory=_without_nan) for figure in figures]
    report = {"computer": computer, "quick": quick, "seed": seed, "figures": plain}
    (out / "figures.json").write_text(json.dumps(report, indent=1), encoding="utf-8")
    (out / "figures.md").write_text(_markdown(figures, computer), encoding="utf-8")
    return report


def _without_nan(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key: None if isinstance(v, float) and math.isnan(v) else v for key, v in pairs}


def _markdown(figures: list[Figure], computer: str) -> str:
    lines = ["# lidarctl bench", "", f"{computer}. ± is one standard error."]
    for group, members in groupby(figures, lambda figure: figure.group):
        rows = list(members)
        columns = list(dict.fromkeys(name for row in rows for name in row.values))
        lines += ["", f"| {group} | {' | '.join(columns)} |", "|---" * (len(columns) + 1) + "|"]
        for row in rows:
            cells = (str(row.values.get(name, "")) for name in columns)
            lines.append(f"| {row.name} | {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"
