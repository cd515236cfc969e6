"""Scenes as they are outdoors: uneven light, sky, distance, nets and retroreflectors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lidarctl.model.arrays import Floats
from lidarctl.storage.runs.accuracy import is_wrong
from ui.bench.trial import FREE_RUNNING_BASELINE, SIGNAL, Benchmark, Row, Trial, Value, at_half_size

HEADLINES = "Against the best baseline"


def _room_m(bench: Benchmark) -> tuple[str, Floats]:
    """A room's name and depths: those of the file, else of the built-in office."""
    if bench.room:
        step = 3 if bench.quick else 1
        return "room", at_half_size(bench.room)[::step, ::step]
    return "office", bench.trial(scene="office", size=bench.size(112, 36), exposure_us=0.1).truth_m


def _scan(bench: Benchmark, settings: dict[str, Any] | None = None, **images: Any) -> Trial:
    return bench.trial(settings, scene=bench.saved("outdoors", **images), size=None)


def _under_sky(depth_m: Floats) -> Floats:
    return np.where(np.arange(len(depth_m))[:, None] < len(depth_m) // 3, np.nan, depth_m)


def headlines(bench: Benchmark) -> Iterator[Row]:
    """The default method beside the free-running baseline."""
    name, depth_m = _room_m(bench)
    lit_size = None if bench.lit_room and not bench.quick else bench.size(112, 24)
    for title, scene, size in (
        ("lit room" if bench.lit_room else "office", bench.lit_room or "office", lit_size),
        (f"{name} with its top third sky", bench.saved("sky", depth_m=_under_sky(depth_m)), None),
        (f"{name} in even light", bench.saved("even", depth_m=depth_m), None),
    ):
        for policy, settings in (("search", None), ("free-running", FREE_RUNNING_BASELINE)):
            trial = bench.trial(settings, scene=scene, size=size)
            values = {"exposure": trial.exposure(), "wrong": trial.wrong()}
            if (sky := np.isnan(trial.truth_m)).any():
                values["a sky pixel"] = trial.exposure(sky)
            yield Row(HEADLINES, f"{policy}, {title}", values)


def real_scenes(bench: Benchmark) -> Iterator[Row]:
    name, room_m = _room_m(bench)
    group, (rows, columns) = f"Real scenes, made from the {name}", room_m.shape

    depth_m, signal = _under_sky(room_m), np.full(room_m.shape, 0.15)
    side = max(rows // 8, 1)
    top, left, wire = side // 2, columns // 2, rows // 4
    sign = np.s_[top : top + side, left : left + side]
    depth_m[sign], signal[sign], depth_m[wire] = 5.0, 0.04, 3.0
    trial = _scan(bench, depth_m=depth_m, signal_per_pulse=signal)
    found = ~trial.is_wrong & (trial.run.confidence > 0.9)
    for title, pixels in ((f"a {side} × {side} sign of 0.04", sign), ("a wire", np.s_[wire, :])):
        yield Row(group, f"{title} in the sky", {"found": Value.percent(found[pixels])})
    yield Row(group, "the sky round them", {"exposure": trial.exposure(np.isnan(depth_m))})

    trial = _scan(bench, {"inference.range_m": (17, 24)}, depth_m=room_m + 17)
    yield Row(group, "17 m away", {"exposure": trial.exposure(), "wrong": trial.wrong()})

    trial = _scan(bench, {"acquisition.stop_sigma_mm": 3}, depth_m=room_m)
    yield Row(group, "to 3 mm", {"exposure": trial.exposure(), "precision": trial.precision()})

    two = {"inference.surfaces": 2}
    trial = _scan(bench, two, depth_m=room_m)
    false = Value.percent(trial.run.map("second_confidence") > 0.9)
    yield Row(group, "no second surface", {"exposure": trial.exposure(), "found": false})
    wall_m = room_m[::2, ::2] + 0.5
    wall = {"second_depth_m": wall_m, "second_signal_per_pulse": 0.05}
    trial = _scan(bench, two, depth_m=np.full(wall_m.shape, 0.5), signal_per_pulse=0.1, **wall)
    both = Value.percent(~trial.is_wrong & ~is_wrong(trial.run.map("second_depth_m"), wall_m))
    yield Row(group, "behind a net", {"exposure": trial.exposure(), "found": both})


def confidence(bench: Benchmark) -> Iterator[Row]:
    """The share wrong among pixels with a confidence over 0.99, with and without sky together."""
    room_m = _room_m(bench)[1][::4, ::4]
    noise_m = np.random.default_rng(bench.seed).normal(0, 0.3, room_m.shape)
    guess = bench.saved("rough", depth_m=np.abs(room_m + noise_m), sigma_m=0.3)
    scenes = bench.saved("even", depth_m=room_m), bench.saved("sky", depth_m=_under_sky(room_m))
    priors = {"uniform": "uniform", "flatness": "flatness", "neighbours": "neighbours"}
    for signal in (0.15, 100) if bench.quick else (0.01, 0.03, 0.15, 1, 3, 10, 30, 100):
        values = {}
        for title, prior in (priors | {"a file": ["uniform", guess]}).items():
            trials = [
                bench.trial({SIGNAL: signal}, scene=s, size=None, prior=prior) for s in scenes
            ]
            wrong = np.concatenate([t.is_wrong[t.run.confidence > 0.99] for t in trials])
            values[title] = Value.percent(wrong)
        yield Row("Wrong at a confidence over 0.99", f"signal {signal:g}", values)
