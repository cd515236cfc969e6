"""The paper's studies, redrawn."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from lidarctl.storage.runs.accuracy import is_wrong
from ui.bench.accuracy import GOOD_POLICIES, POLICIES
from ui.bench.outdoors import HEADLINES
from ui.bench.trial import AMBIENT, SIGNAL, Benchmark, Row, Trial, Value

_COLOURS = dict(zip(POLICIES, ("#999999", "#cc79a7", "#e69f00", "#56b4e9", "#0050a0"), strict=True))
_VARIED_SETTINGS = (
    ("acquisition.exposure_us", "Exposure (µs)", (25, 50, 100, 200, 400)),
    (AMBIENT, "Ambient (photons per ns)", (0.02, 0.04, 0.08, 0.16, 0.32)),
    (SIGNAL, "Signal (photons per pulse)", (0.04, 0.07, 0.1, 0.15, 0.3)),
    ("detector.hold_off_ns", "Dead time (ns)", (5, 20, 48, 81, 160)),
)


def _colour(label: str) -> str:
    return _COLOURS[label.split(",")[0]]


def _line(
    axes: Axes, steps: Sequence[float], values: list[Value], label: str, style: str = "-"
) -> None:
    means, errors = [value.mean for value in values], [value.error for value in values]
    axes.errorbar(steps, means, errors, fmt=f"o{style}", ms=3, color=_colour(label), label=label)
    axes.set_xscale("log")
    axes.set_xticks(steps, [f"{step:g}" for step in steps])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.25)


def _wrong_axis(axes: Axes) -> None:
    axes.set_yscale("symlog", linthresh=1)
    axes.set_yticks([0, 1, 3, 10, 30, 100], ["0", "1", "3", "10", "30", "100"])
    axes.set(ylabel="Wrong (%)", ylim=(-0.05, 110))


def _policies(bench: Benchmark) -> Figure:
    figure = Figure(figsize=(13, 6.2), layout="constrained")
    panels, size = figure.subplots(2, len(_VARIED_SETTINGS), sharey="row"), bench.size(64, 12)
    for (key, label, steps), (wrong, precision) in zip(_VARIED_SETTINGS, panels.T, strict=True):
        # With a short dead time or little ambient, 100 µs leaves no errors to compare.
        base = {"acquisition.exposure_us": 40} if key in (AMBIENT, "detector.hold_off_ns") else {}
        for gating in POLICIES:
            trials = [bench.trial(base | {key: step}, gating=gating, size=size) for step in steps]
            _line(wrong, steps, [trial.wrong() for trial in trials], gating)
            _line(precision, steps, [trial.precision() for trial in trials], gating)
        _wrong_axis(wrong)
        precision.set(xlabel=f"{label}{', at 40 µs' if base else ''}", ylabel="Precision (mm)")
        wrong.label_outer()
        precision.label_outer()
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(POLICIES), frameon=False)
    figure.suptitle("Gate policies on the ideal rig: random scene, uniform prior, MAP estimator")
    return figure


def _models(bench: Benchmark) -> Figure:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    estimators, veil, corner = figure.subplots(1, 3)
    steps, size = (50, 100, 200, 400), bench.size(48, 10)

    def trials(gating: str, **flags: Any) -> list[Trial]:
        return [bench.trial(gating=gating, exposure_us=step, size=size, **flags) for step in steps]

    for gating in GOOD_POLICIES:
        for estimator, style, name in (("map", "-", "MAP"), ("coates", "--", "Coates")):
            wrong = [trial.wrong() for trial in trials(gating, estimator=estimator)]
            _line(estimators, steps, wrong, f"{gating}, {name}", style)
        on_net, on_neither = [], []
        for trial in trials(gating, scene="veil"):
            off_net = is_wrong(trial.run.depth_m, trial.truth_m / 2)  # It hangs halfway.
            on_net.append(Value.percent(~off_net))
            on_neither.append(Value.percent(trial.is_wrong & off_net))
        _line(veil, steps, on_neither, f"{gating}, on neither")
        _line(veil, steps, on_net, f"{gating}, on the net", "--")
        _line(corner, steps, [trial.wrong() for trial in trials(gating, scene="corner")], gating)
    for axes, title in (
        (estimators, "MAP against Coates"),
        (veil, "Two surfaces: a net with half the wall's return"),
        (corner, "Multi-bounce: a tail as strong as the return"),
    ):
        _wrong_axis(axes)
        axes.set(title=title, xlabel="Exposure (µs)")
        axes.legend(fontsize=7, handlelength=4.5, loc="lower left")
    veil.set_ylabel("Pixels (%)")
    return figure


def _exposures(chosen: list[Row]) -> Figure:
    figure = Figure(figsize=(8, 0.9 + 0.3 * len(chosen)), layout="constrained")
    axes, values = figure.subplots(), [row.values["exposure"] for row in chosen]
    bars = axes.barh(
        [row.name for row in chosen],
        [value.mean for value in values],
        xerr=[value.error for value in values],
        color=[_colour(row.name) for row in chosen],
    )
    axes.bar_label(bars, fmt="%.1f", padding=4)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set(title=f"{chosen[0].group}, ideal rig", xlabel="Mean exposure (µs)")
    return figure


def draw_studies(bench: Benchmark, rows: list[Row], out: Path, tell: Callable[[str], None]) -> None:
    plots = {"policies": partial(_policies, bench), "models": partial(_models, bench)}
    for name, ending in (("priors", "stop below 0.005"), ("scenes", HEADLINES)):
        if chosen := [row for row in rows if row.group.endswith(ending)]:
            plots[name] = partial(_exposures, chosen)
    for name, draw in plots.items():
        tell(f"Drawing {name}.png")
        draw().savefig(out / f"{name}.png", dpi=90)
