"""Scenes as they are outdoors: uneven light, sky, distance, nets and retroreflectors."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.arrays import Array, Floats
from lidarctl.storage.runs.accuracy import is_wrong
from ui.bench.accuracy import SIGNAL, every_second
from ui.bench.trial import Figure, Lab, Trial, Value

HEADLINES = "Against the best baseline"
_BASELINE: dict[str, Any] = {"gating": "free-running", "prior": "neighbours", "stop_below": 0.005}


def _room_m(lab: Lab, room: Path | None) -> tuple[str, Floats]:
    """A room's name and depths: those of the file, else of the built-in office."""
    if room:
        return "room", every_second(room)[:: 3 if lab.quick else 1, :: 3 if lab.quick else 1]
    return "office", lab.trial(scene="office", size=lab.size(112, 36), exposure_us=0.1).truth_m


def _look(lab: Lab, images: dict[str, Any], settings: dict[str, Any], **flags: Any) -> Trial:
    shape, path = images["depth_m"].shape, lab.folder / "outdoors.npz"
    whole: dict[str, Any] = {name: np.broadcast_to(image, shape) for name, image in images.items()}
    np.savez(path, **whole)
    return lab.trial(settings, scene=path, size=None, **flags)


def _share(chosen: Array) -> Value:
    return Value.of(chosen, "%", 100)


def _under_sky(depth_m: Floats) -> Floats:
    return np.where(np.arange(len(depth_m))[:, None] < len(depth_m) // 3, np.nan, depth_m)


def headlines(lab: Lab, room: Path | None, lit_room: Path | None) -> Iterator[Figure]:
    """The default, and free-running with the same estimator, prior and stopping rule."""
    name, depth_m = _room_m(lab, room)
    np.save(lab.folder / "sky.npy", _under_sky(depth_m))
    np.save(lab.folder / "plain.npy", depth_m)
    scenes: dict[str, tuple[Path | str, tuple[int, int] | None]] = {
        "lit room" if lit_room else "office": (
            lit_room or "office",
            None if lit_room and not lab.quick else lab.size(112, 24),
        ),
        f"{name} with its top third sky": (lab.folder / "sky.npy", None),
        f"{name} in even light": (lab.folder / "plain.npy", None),
    }
    for title, (scene, size) in scenes.items():
        for policy, flags in (("search", {}), ("free-running", _BASELINE)):
            trial = lab.trial(scene=scene, size=size, **flags)
            values = {"exposure": trial.exposure(), "wrong": trial.wrong()}
            if (sky := np.isnan(trial.truth_m)).any():
                values["a sky pixel"] = Value.of(trial.run.exposure_s[sky], "µs", 1e6)
            yield Figure(HEADLINES, f"{policy}, {title}", values)


def real_scenes(lab: Lab, room: Path | None) -> Iterator[Figure]:
    name, room_m = _room_m(lab, room)
    group, (rows, columns) = f"Real scenes, made from the {name}", room_m.shape

    depth_m, signal = _under_sky(room_m), np.full(room_m.shape, 0.15)
    side = max(rows // 8, 1)
    top, left, wire = side // 2, columns // 2, rows // 4
    sign = np.s_[top : top + side, left : left + side]
    depth_m[sign], signal[sign], depth_m[wire] = 5.0, 0.04, 3.0
    trial = _look(lab, {"depth_m": depth_m, "signal_per_pulse": signal}, {})
    found = ~trial.is_wrong & (trial.run.confidence > 0.9)
    yield Figure(
        group, f"a {side} × {side} sign of 0.04 in the sky", {"found": _share(found[sign])}
    )
    yield Figure(group, "a wire in the sky", {"found": _share(found[wire])})
    exposure = Value.of(trial.run.exposure_s[np.isnan(depth_m)], "µs", 1e6)
    yield Figure(group, "the sky round them", {"exposure": exposure})

    trial = _look(lab, {"depth_m": room_m + 17}, {"inference.range_m": (17, 24)})
    yield Figure(group, "17 m away", {"exposure": trial.exposure(), "wrong": trial.wrong()})

    trial = _look(lab, {"depth_m": room_m}, {"acquisition.stop_sigma_mm": 3})
    yield Figure(group, "to 3 mm", {"exposure": trial.exposure(), "precision": trial.precision()})

    two = {"inference.surfaces": 2}
    trial = _look(lab, {"depth_m": room_m}, two)
    false = _share(trial.run.map("second_confidence") > 0.9)
    yield Figure(group, "no second surface", {"exposure": trial.exposure(), "found": false})
    wall_m = room_m[::2, ::2] + 0.5
    wall = {"second_depth_m": wall_m, "second_signal_per_pulse": 0.05}
    trial = _look(lab, {"depth_m": np.full(wall_m.shape, 0.5), "signal_per_pulse": 0.1} | wall, two)
    both = _share(~trial.is_wrong & ~is_wrong(trial.run.map("second_depth_m"), wall_m))
    yield Figure(group, "behind a net", {"exposure": trial.exposure(), "found": both})


def honesty(lab: Lab, room: Path | None) -> Iterator[Figure]:
    """The share wrong among pixels with a confidence over 0.99, with and without sky together."""
    room_m = _room_m(lab, room)[1][::4, ::4]
    guess = lab.folder / "rough.npz"
    noise_m = np.random.default_rng(lab.seed).normal(0, 0.3, room_m.shape)
    np.savez(guess, depth_m=np.abs(room_m + noise_m), sigma_m=0.3)
    priors = {"uniform": "uniform", "flatness": "flatness", "neighbours": "neighbours"}
    for signal in (0.15, 100) if lab.quick else (0.01, 0.03, 0.15, 1, 3, 10, 30, 100):
        values = {}
        for title, prior in (priors | {"a file": ["uniform", guess]}).items():
            trials = [
                _look(lab, {"depth_m": depth_m}, {SIGNAL: signal}, prior=prior)
                for depth_m in (room_m, _under_sky(room_m))
            ]
            wrong = np.concatenate([t.is_wrong[t.run.confidence > 0.99] for t in trials])
            values[title] = _share(wrong) if wrong.size else Value(np.nan, 0.0, "%")
        yield Figure("Wrong at a confidence over 0.99", f"signal {signal:g}", values)
