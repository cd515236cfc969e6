"""Whether error bars hold 68 % of the results, and whether reflectance is free of range."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lidarctl.api.plane import fit_plane
from lidarctl.model.arrays import Floats
from ui.bench.trial import Benchmark, Row, Trial, Value

_SIGNALS = (0.02, 0.05, 0.15, 0.5, 2, 10, 50)
_SWEEP = {"rig": "emulated", "motion": "sweep"}
_METHODS: dict[str, dict[str, Any]] = {
    "thompson": {"gating": "thompson"},
    "free-running": {"gating": "free-running"},
    "the default": {},
    "the default sweep": _SWEEP,
    "a raster": _SWEEP | {"gating": "free-running", "prior": "neighbours"},
}
_USUAL_SIGNAL, _USUAL_EXPOSURE_US = 0.15, 300
_BOARD_SIGNAL_AT_1_M = 1.8


def _board(
    bench: Benchmark, depth_m: float, signal: float, flags: dict[str, Any], falls_off: bool = False
) -> Trial:
    """It is a little slanted, so that its depths fall everywhere within the bins."""
    rows, columns = np.indices(bench.size(24 if "rig" in flags else 40, 12))
    depths_m = depth_m + 0.0011 * rows + 0.0017 * columns
    signals = signal * (depth_m / depths_m) ** (2 * falls_off)
    scene = bench.saved("board", depth_m=depths_m, signal_per_pulse=signals)
    if "gating" in flags:  # Long enough to find a weak return.
        flags = flags | {"exposure_us": _USUAL_EXPOSURE_US * max(_USUAL_SIGNAL / signal, 1) ** 2}
    return bench.trial(scene=scene, size=None, **flags)


def _within(trial: Trial, errors: Floats, sigmas: Floats) -> Value:
    """Of the pixels whose surface was found."""
    return Value.percent((np.abs(errors) <= sigmas)[~trial.is_wrong])


def coverage(bench: Benchmark) -> Iterator[Row]:
    for name, flags in _METHODS.items():
        for signal in _SIGNALS[2::3] if bench.quick else _SIGNALS:
            run = (trial := _board(bench, 3.0, signal, flags)).run
            values = {
                "depths": _within(trial, run.depth_m - trial.truth_m, run.depth_sigma_m),
                "signals": _within(
                    trial, run.signal_per_pulse - signal, run.signal_sigma_per_pulse
                ),
                "median signal over the true one": Value(
                    float(np.median(run.signal_per_pulse[~trial.is_wrong])) / signal, ""
                ),
            }
            yield Row(f"Within one σ: {name}", f"signal {signal:g}", values)


def reflectance(bench: Benchmark) -> Iterator[Row]:
    for name, flags in _METHODS.items():
        values = {}
        for depth_m in (2.0, 6.0):
            run = _board(
                bench, depth_m, _BOARD_SIGNAL_AT_1_M / depth_m**2, flags, falls_off=True
            ).run
            median = fit_plane(run).summary()["reflectance"]
            values[f"at {depth_m:g} m"] = Value(median / _BOARD_SIGNAL_AT_1_M, "")
        yield Row("A board's median reflectance over the true one", name, values)
