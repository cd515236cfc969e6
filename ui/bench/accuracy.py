"""How much light and time a correct depth map takes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.storage.files import as_image, read_arrays
from ui.bench.trial import Figure, Lab, Trial, Value

SIGNAL, AMBIENT = "scene.signal_per_pulse", "scene.ambient_per_ns"
POLICIES = ("fixed", "uniform", "free-running", "thompson", "search")
_CONTENDERS = POLICIES[2:]
_PREDICTION_SIGMA_M = 0.62


def _at_fixed_exposure(group: str, name: str, trial: Trial) -> Figure:
    return Figure(group, name, {"wrong": trial.wrong(), "precision": trial.precision()})


def _until_sure(group: str, name: str, trial: Trial) -> Figure:
    return Figure(group, name, {"exposure": trial.exposure(), "wrong": trial.wrong()})


def random_scene(lab: Lab) -> Iterator[Figure]:
    group = "Random scene, 100 µs"
    for gating in POLICIES:
        yield _at_fixed_exposure(group, gating, lab.trial(gating=gating))
    for gating in ("free-running", "thompson"):
        trial = lab.trial(gating=gating, estimator="coates")
        yield _at_fixed_exposure(group, f"{gating}, Coates", trial)
    for signal in (0.1, 0.3):
        for gating in _CONTENDERS:
            trial = lab.trial({SIGNAL: signal}, gating=gating)
            yield _at_fixed_exposure(group, f"{gating}, signal {signal}", trial)
    for exposure_us in (140, 155, 170):
        trial = lab.trial(gating="free-running", exposure_us=exposure_us)
        yield _at_fixed_exposure(
            "Random scene, longer exposures", f"free-running, {exposure_us} µs", trial
        )

    group = "Random scene, stop below 0.01"
    for gating in _CONTENDERS:
        yield _until_sure(group, gating, lab.trial(gating=gating, stop_below=0.01))
    trial = lab.trial(gating="search", stop_below=0.01, prior="neighbours")
    yield _until_sure(group, "search, neighbours", trial)


def honesty(lab: Lab) -> Iterator[Figure]:
    cases: dict[str, dict[str, Any]] = {
        "thompson, 100 µs": {"gating": "thompson"},
        "thompson, stop below 0.01": {"gating": "thompson", "stop_below": 0.01},
        "search, stop below 0.01": {"gating": "search", "stop_below": 0.01},
        "defaults": {},
    }
    for name, flags in cases.items():
        trial = lab.trial({"scene.sky_share": 0.2}, **flags)
        wrong = trial.wrong(trial.run.confidence >= 0.99)
        yield Figure("Random scene, a fifth sky", name, {"wrong at confidence 0.99": wrong})


def every_second(path: Path) -> Any:
    return as_image(next(iter(read_arrays(path).values())), str(path))[::2, ::2]


def priors(lab: Lab, room: Path | None, prediction: Path | None) -> Iterator[Figure]:
    """On a depth map of a room if one is given, else on the built-in office."""
    flags: dict[str, Any] = {"scene": "office", "size": lab.size(112, 40), "stop_below": 0.005}
    if room:
        np.save(lab.folder / "room.npy", every_second(room))
        flags |= {"scene": lab.folder / "room.npy", "size": flags["size"] if lab.quick else None}
    group = f"{'Room' if room else 'Office'}, stop below 0.005"
    for gating, prior in (
        ("free-running", "uniform"),
        ("thompson", "uniform"),
        ("search", "uniform"),
        ("thompson", "flatness"),
        ("free-running", "neighbours"),
        ("thompson", "neighbours"),
        ("search", "neighbours"),
    ):
        yield _until_sure(
            group, f"{gating}, {prior}", lab.trial(gating=gating, prior=prior, **flags)
        )
    budget_ms = 2.0 if lab.quick else 12.0
    trial = lab.trial({"acquisition.second_pass_ms": budget_ms}, **flags)
    yield _until_sure(group, f"search, neighbours, second pass of {budget_ms:g} ms", trial)
    if room and prediction:
        guess, metric = every_second(prediction), lab.folder / "guess.npz"
        np.savez(metric, depth_m=guess, sigma_m=_PREDICTION_SIGMA_M)
        yield _until_sure(
            group, "thompson, monocular", lab.trial(gating="thompson", prior=metric, **flags)
        )
        np.save(lab.folder / "scrambled.npy", 37.0 * guess - 81.0)
        trial = lab.trial(
            {"prior.unit": "relative"},
            gating="thompson",
            prior=lab.folder / "scrambled.npy",
            **flags,
        )
        yield _until_sure(group, "thompson, monocular of unknown scale", trial)
        trial = lab.trial(prior=["neighbours", metric], **flags)
        yield _until_sure(group, "search, neighbours and monocular", trial)


def surprises(lab: Lab) -> Iterator[Figure]:
    """Thin things that the neighbours do not predict, with the default settings."""
    rows, columns = lab.size(132, 44)
    row, column = np.indices((rows, columns))
    for name, thin in (
        ("upright poles", column % 11 == 5),
        ("level wires", row % 11 == 5),
        ("slanted poles", (row + column) % 11 == 5),
        ("lone pixels", np.random.default_rng(lab.seed).random(row.shape) < 0.02),
    ):
        np.save(lab.folder / "thin.npy", np.where(thin, 2.5, 5.0))
        missed = lab.trial(scene=lab.folder / "thin.npy", size=None).wrong(thin)
        found = Value(100 - missed.mean, missed.error, "%")
        yield Figure("One pixel wide, before a wall", name, {"found": found})


def built_in_scenes(lab: Lab) -> Iterator[Figure]:
    for scene in ("office", "bust", "leaves", "stairs"):
        trial = lab.trial(scene=scene, size=lab.size(128, 24))
        figure = _until_sure("Built-in scenes, defaults", scene, trial)
        surface = Value.of(trial.run.exposure_s[np.isfinite(trial.truth_m)], "µs", 1e6)
        figure.values["exposure without sky"] = surface
        yield figure


def emulated(lab: Lab) -> Iterator[Figure]:
    def measure(
        group: str, settings: dict[str, Any], scene: str, gating: str, prior: str
    ) -> Figure:
        trial = lab.trial(
            settings,
            rig="emulated",
            scene=scene,
            size=lab.size(16, 5),
            gating=gating,
            prior=prior,
            stop_below=0.01,
        )
        values = {
            "rig time": trial.rig_time(),
            "exposure": trial.exposure(),
            "wrong": trial.wrong(),
        }
        errors_m = trial.run.depth_m - trial.truth_m
        values["median error"] = Value(1e3 * float(np.median(errors_m)), 0.0, "mm")
        return Figure(f"Emulated rig, {group}", f"{gating}, {prior}", values)

    for prior in ("uniform", "neighbours"):
        for gating in _CONTENDERS:
            yield measure("bust, signal 0.006", {SIGNAL: 0.006}, "bust", gating, prior)
    histograms = {SIGNAL: 0.006, "tcspc.mode": "histogram"}
    for gating in ("free-running", "search"):
        yield measure("bust, histogram mode", histograms, "bust", gating, "neighbours")
    for group, settings in (
        ("random scene, signal 0.01", {SIGNAL: 0.01}),
        ("random scene, 16 ms for each command", {SIGNAL: 0.01, "emulator.serial_latency_ms": 16}),
        ("random scene, signal 0.0003 in dim light", {SIGNAL: 0.0003, AMBIENT: 0.002}),
    ):
        for gating in _CONTENDERS:
            yield measure(group, settings, "random", gating, "uniform")
