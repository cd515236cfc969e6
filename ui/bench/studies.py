"""The paper's studies, redrawn."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import NullLocator

from ui.bench.accuracy import AMBIENT, POLICIES, SIGNAL
from ui.bench.outdoors import HEADLINES
from ui.bench.trial import Figure, Lab, Value

_COLOURS = dict(zip(POLICIES, ("#999999", "#cc79a7", "#e69f00", "#56b4e9", "#0050a0"), strict=True))
_SWEEPS = (
    ("acquisition.exposure_us", "Exposure (µs)", (25, 50, 100, 200, 400)),
    (AMBIENT, "Ambient (photons per ns)", (0.02, 0.04, 0.08, 0.16, 0.32)),
    (SIGNAL, "Signal (photons per pulse)", (0.04, 0.07, 0.1, 0.15, 0.3)),
    ("detector.hold_off_ns", "Dead time (ns)", (5, 20, 48, 81, 160)),
)


def _line(
    axes: Axes,
    steps: Sequence[float],
    values: list[Value],
    gating: str,
    style: str = "-",
    label: str | None = None,
) -> None:
    means, errors = [value.mean for value in values], [value.error for value in values]
    axes.errorbar(
        steps, means, errors, fmt=f"o{style}", ms=3, color=_COLOURS[gating], label=label or gating
    )
    axes.set_xscale("log")
    axes.set_xticks(steps, [f"{step:g}" for step in steps])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.25)


def _wrong_axis(axes: Axes) -> None:
    axes.set_yscale("symlog", linthresh=1)
    axes.set_yticks([0, 1, 3, 10, 30, 100], ["0", "1", "3", "10", "30", "100"])
    axes.set(ylabel="Wrong (%)", ylim=(-0.05, 110))


def _sweeps(lab: Lab) -> Canvas:
    canvas = Canvas(figsize=(13, 6.2), layout="constrained")
    panels, size = canvas.subplots(2, len(_SWEEPS), sharey="row"), lab.size(64, 12)
    for (key, label, steps), (wrong, precision) in zip(_SWEEPS, panels.T, strict=True):
        # With a short dead time or little ambient, 100 µs leaves no errors to compare.
        base = {"acquisition.exposure_us": 40} if key in (AMBIENT, "detector.hold_off_ns") else {}
        for gating in POLICIES:
            trials = [lab.trial(base | {key: step}, gating=gating, size=size) for step in steps]
            _line(wrong, steps, [trial.wrong() for trial in trials], gating)
            _line(precision, steps, [trial.precision() for trial in trials], gating)
        _wrong_axis(wrong)
        precision.set(xlabel=f"{label}{', at 40 µs' if base else ''}", ylabel="Precision (mm)")
        wrong.label_outer()
        precision.label_outer()
    canvas.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=5,
        frameon=False,
    )
    canvas.suptitle("Gate policies on the ideal rig: random scene, uniform prior, MAP estimator")
    return canvas


def _models(lab: Lab) -> Canvas:
    canvas = Canvas(figsize=(13, 3.8), layout="constrained")
    estimators, veil, corner = canvas.subplots(1, 3)
    steps, size = (50, 100, 200, 400), lab.size(48, 10)
    for gating in POLICIES[2:]:
        for estimator, style, name in (("map", "-", "MAP"), ("coates", "--", "Coates")):
            wrong = [
                lab.trial(gating=gating, estimator=estimator, exposure_us=step, size=size).wrong()
                for step in steps
            ]
            _line(estimators, steps, wrong, gating, style, f"{gating}, {name}")
        trials = [
            lab.trial(scene="veil", gating=gating, exposure_us=step, size=size) for step in steps
        ]
        # The net hangs at half the wall's range.
        on_net = [np.abs(trial.run.depth_m - trial.truth_m / 2) <= 0.045 for trial in trials]
        neither = [
            Value.of(trial.is_wrong & ~net, "%", 100)
            for trial, net in zip(trials, on_net, strict=True)
        ]
        _line(veil, steps, neither, gating, "-", f"{gating}, on neither")
        _line(
            veil,
            steps,
            [Value.of(net, "%", 100) for net in on_net],
            gating,
            "--",
            f"{gating}, on the net",
        )
        trials = [
            lab.trial(scene="corner", gating=gating, exposure_us=step, size=size) for step in steps
        ]
        _line(corner, steps, [trial.wrong() for trial in trials], gating)
    for axes, title in (
        (estimators, "MAP against Coates"),
        (veil, "Two surfaces: a net with half the wall's return"),
        (corner, "Multi-bounce: a tail as strong as the return"),
    ):
        _wrong_axis(axes)
        axes.set(title=title, xlabel="Exposure (µs)")
        axes.legend(fontsize=7, handlelength=4.5)
    veil.set_ylabel("Pixels (%)")
    return canvas


def _exposures(chosen: list[Figure]) -> Canvas:
    canvas = Canvas(figsize=(8, 0.9 + 0.3 * len(chosen)), layout="constrained")
    axes, values = canvas.subplots(), [figure.values["exposure"] for figure in chosen]
    bars = axes.barh(
        [figure.name for figure in chosen],
        [value.mean for value in values],
        xerr=[value.error for value in values],
        color=[_COLOURS[figure.name.split(",")[0]] for figure in chosen],
    )
    axes.bar_label(bars, fmt="%.1f", padding=4)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set(title=f"{chosen[0].group}, ideal rig", xlabel="Mean exposure (µs)")
    return canvas


def draw_studies(lab: Lab, figures: list[Figure], out: Path, tell: Callable[[str], None]) -> None:
    draw: dict[str, Callable[[], Canvas]] = {
        "policies": lambda: _sweeps(lab),
        "models": lambda: _models(lab),
    }
    for name, ending in (("priors", "stop below 0.005"), ("scenes", HEADLINES)):
        if chosen := [figure for figure in figures if figure.group.endswith(ending)]:
            draw[name] = partial(_exposures, chosen)
    for name, make in draw.items():
        tell(f"Drawing {name}.png")
        make().savefig(out / f"{name}.png", dpi=90)
