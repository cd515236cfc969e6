"""The paper's comparisons by its own measures, over signal levels, since it states none."""

import math
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ui.bench.accuracy import PREDICTION_SIGMA_M
from ui.bench.trial import AMBIENT, SIGNAL, Benchmark, Row, Trial, Value, at_half_size

_SIGNALS, _QUICK_SIGNALS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0), (0.15, 0.5)
_INDOOR_AMBIENT_PER_NS = 0.04  # The paper says only that its light booth has far less than the sun.
_FREE, _GATED = {"gating": "free-running"}, {"gating": "thompson"}
_UNTIL_SURE = {"stop_below": 0.01}
_ERROR, _LIGHT = "RMS error", "light"

Flags = dict[str, Any]


def _rms_error(trial: Trial) -> Value:
    """Of every surface, by its best depth however doubtful."""
    errors_m = trial.run.depth_m - trial.truth_m
    squares = Value.of(errors_m[np.isfinite(errors_m)] ** 2, "", 1e6)
    return Value(math.sqrt(squares.mean), "mm", squares.error / (2 * math.sqrt(squares.mean)))


def _light(trial: Trial) -> Value:
    """The paper's model has no sky, so that is left out here too."""
    return trial.exposure(np.isfinite(trial.truth_m))


_MEASURES = {_ERROR: _rms_error, _LIGHT: _light}


def _claims(bench: Benchmark) -> Iterator[tuple[str, Flags, Flags, Flags, dict[str, float]]]:
    """Each has a title, the scene, the baseline, the method, and the gains that are claimed."""
    leaves: Flags = {"scene": "leaves"}
    bust: Flags = {"scene": "bust", "settings": {AMBIENT: _INDOOR_AMBIENT_PER_NS}}
    adaptive = _GATED | _UNTIL_SURE
    yield "Gating outdoors, 100 µs", leaves, _FREE, _GATED, {_ERROR: 3}
    longer = {"exposure_us": 400}
    yield "Gating outdoors, 400 µs", leaves, _FREE | longer, _GATED | longer, {_ERROR: 1}
    yield "With adaptive exposure", leaves, _FREE, adaptive, {_ERROR: 1, _LIGHT: 3}
    yield "MAP against Coates", leaves, _FREE | {"estimator": "coates"}, _FREE, {_ERROR: 1}
    yield "Gating indoors, 100 µs", bust, _FREE, _GATED, {_ERROR: 1 / 0.65}
    flat = adaptive | {"prior": "flatness"}
    yield "The flatness prior", bust, adaptive, flat, {_ERROR: 1 / 0.4, _LIGHT: 1 / 0.3}
    if bench.room and bench.prediction:
        room: Flags = {"scene": bench.saved("room", depth_m=at_half_size(bench.room))}
        guess_m = at_half_size(bench.prediction)
        guess = {"prior": bench.saved("guess", depth_m=guess_m, sigma_m=PREDICTION_SIGMA_M)}
        yield "A monocular prior, 100 µs", room, _GATED, _GATED | guess, {_ERROR: 2}
        yield (
            "A monocular prior, until sure",
            room,
            adaptive,
            adaptive | guess,
            {_LIGHT: 1 / 0.55},
        )


def _gain(baseline: Value, method: Value) -> Value:
    ratio = baseline.mean / method.mean
    return Value(
        ratio, "times", ratio * math.hypot(*(v.error / v.mean for v in (baseline, method)))
    )


def claims(bench: Benchmark) -> Iterator[Row]:
    trials: dict[str, Trial] = {}

    def trial(scene: Flags, method: Flags, signal: float) -> Trial:
        flags = scene | method | {"settings": scene.get("settings", {}) | {SIGNAL: signal}}
        if (key := repr(flags)) not in trials:
            trials[key] = bench.trial(size=bench.size(128, 16), **flags)
        return trials[key]

    rows, claimed = [], {}
    for title, scene, baseline, method, gains in _claims(bench):
        for measure, gain in gains.items():
            claimed[group := f"{title}: {measure}"] = gain
            for signal in _QUICK_SIGNALS if bench.quick else _SIGNALS:
                old, new = (_MEASURES[measure](trial(scene, m, signal)) for m in (baseline, method))
                values = {"baseline": old, "method": new, "gain": _gain(old, new)}
                rows.append(Row(group, f"signal {signal:g}", values))
                yield rows[-1]
    if bench.out:
        _draw(rows, claimed, bench.out / "paper.png")


def _draw(rows: list[Row], claimed: dict[str, float], path: Path) -> None:
    from matplotlib.figure import Figure  # Slow to import.
    from matplotlib.ticker import FuncFormatter, NullLocator

    columns = 5 if len(claimed) > 8 else 4
    figure = Figure(figsize=(2.7 * columns, 6.2), layout="constrained")
    for number, (group, members) in enumerate(groupby(rows, lambda row: row.group)):
        signals, gains = zip(
            *((float(r.name.split()[1]), r.values["gain"]) for r in members), strict=True
        )
        axes = figure.add_subplot(2, columns, number + 1, xscale="log", yscale="log")
        means, errors = [gain.mean for gain in gains], [gain.error for gain in gains]
        axes.errorbar(signals, means, errors, fmt="o-", ms=4, label="Here")
        axes.axhline(claimed[group], color="C3", linestyle="--", label="The paper's claim")
        axes.axhline(1, color="0.8", zorder=0)
        axes.set_title(group.replace(": ", ":\n"), size=10)
        axes.set(xlabel="Signal (photons a pulse)", ylabel="Times less" * (number % columns == 0))
        axes.set_xticks([0.05, 0.1, 0.2, 0.5, 1])
        axes.set_yticks([0.1, 0.3, 1, 3, 10, 30])
        axes.set_ylim(0.07, 80)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_locator(NullLocator())
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle("The paper's comparisons on the ideal rig: the baseline over the method")
    figure.savefig(path, dpi=90)
