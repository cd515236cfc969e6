"""How much light and time a correct depth map takes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ui.bench.trial import AMBIENT, SIGNAL, Benchmark, Row, Trial, Value, at_half_size

POLICIES = ("fixed", "uniform", "free-running", "thompson", "search")
GOOD_POLICIES = POLICIES[2:]
PREDICTION_SIGMA_M = 0.62  # The uncertainty that docs/figures.md gives the network's guess.


def _at_fixed_exposure(group: str, name: str, trial: Trial) -> Row:
    return Row(group, name, {"wrong": trial.wrong(), "precision": trial.precision()})


def _until_sure(group: str, name: str, trial: Trial) -> Row:
    return Row(group, name, {"exposure": trial.exposure(), "wrong": trial.wrong()})


def random_scene(bench: Benchmark) -> Iterator[Row]:
    group = "Random scene, 100 µs"
    for gating in POLICIES:
        yield _at_fixed_exposure(group, gating, bench.trial(gating=gating))
    for gating in ("free-running", "thompson"):
        trial = bench.trial(gating=gating, estimator="coates")
        yield _at_fixed_exposure(group, f"{gating}, Coates", trial)
    for signal in (0.1, 0.3):
        for gating in GOOD_POLICIES:
            trial = bench.trial({SIGNAL: signal}, gating=gating)
            yield _at_fixed_exposure(group, f"{gating}, signal {signal}", trial)

    group = "Random scene, longer exposures"
    for exposure_us in (140, 155, 170):
        trial = bench.trial(gating="free-running", exposure_us=exposure_us)
        yield _at_fixed_exposure(group, f"free-running, {exposure_us} µs", trial)

    group = "Random scene, stop below 0.01"
    for gating in GOOD_POLICIES:
        yield _until_sure(group, gating, bench.trial(gating=gating, stop_below=0.01))
    trial = bench.trial(gating="search", stop_below=0.01, prior="neighbours")
    yield _until_sure(group, "search, neighbours", trial)


def confidence(bench: Benchmark) -> Iterator[Row]:
    cases: dict[str, dict[str, Any]] = {
        "thompson, 100 µs": {"gating": "thompson"},
        "thompson, stop below 0.01": {"gating": "thompson", "stop_below": 0.01},
        "search, stop below 0.01": {"gating": "search", "stop_below": 0.01},
        "defaults": {},
    }
    for name, flags in cases.items():
        trial = bench.trial({"scene.sky_share": 0.2}, **flags)
        wrong = trial.wrong(trial.run.confidence >= 0.99)
        yield Row("Random scene, a fifth sky", name, {"wrong at confidence 0.99": wrong})


def priors(bench: Benchmark) -> Iterator[Row]:
    """On a depth map of a room if one is given, else on the built-in office."""
    flags: dict[str, Any] = {"scene": "office", "size": bench.size(112, 40), "stop_below": 0.005}
    if bench.room:
        room = bench.saved("room", depth_m=at_half_size(bench.room))
        flags |= {"scene": room, "size": flags["size"] if bench.quick else None}
    group = f"{'Room' if bench.room else 'Office'}, stop below 0.005"

    def measure(name: str, settings: dict[str, Any] | None = None, **method: Any) -> Row:
        return _until_sure(group, name, bench.trial(settings, **method, **flags))

    for gating, prior in (
        ("free-running", "uniform"),
        ("thompson", "uniform"),
        ("search", "uniform"),
        ("thompson", "flatness"),
        ("free-running", "neighbours"),
        ("thompson", "neighbours"),
        ("search", "neighbours"),
    ):
        yield measure(f"{gating}, {prior}", gating=gating, prior=prior)
    budget_ms = 2.0 if bench.quick else 12.0
    second_pass = {"acquisition.second_pass_ms": budget_ms}
    yield measure(f"search, neighbours, second pass of {budget_ms:g} ms", second_pass)
    if bench.room and bench.prediction:
        guess_m = at_half_size(bench.prediction)
        metric = bench.saved("guess", depth_m=guess_m, sigma_m=PREDICTION_SIGMA_M)
        yield measure("thompson, monocular", gating="thompson", prior=metric)
        np.save(scaled := bench.folder / "scaled.npy", 37.0 * guess_m - 81.0)  # Any scale will do.
        relative = {"prior.unit": "relative", "acquisition.gating": "thompson"}
        yield measure("thompson, monocular of unknown scale", relative, prior=scaled)
        yield measure("search, neighbours and monocular", prior=["neighbours", metric])


def thin_objects(bench: Benchmark) -> Iterator[Row]:
    """Thin things that the neighbours do not predict, with the default settings."""
    row, column = np.indices(bench.size(132, 44))
    for name, thin in (
        ("upright poles", column % 11 == 5),
        ("level wires", row % 11 == 5),
        ("slanted poles", (row + column) % 11 == 5),
        ("lone pixels", np.random.default_rng(bench.seed).random(row.shape) < 0.02),
    ):
        trial = bench.trial(scene=bench.saved("thin", depth_m=np.where(thin, 2.5, 5.0)), size=None)
        found = Value.percent(~trial.is_wrong[thin])
        yield Row("One pixel wide, before a wall", name, {"found": found})


def built_in_scenes(bench: Benchmark) -> Iterator[Row]:
    for scene in ("office", "bust", "leaves", "stairs"):
        trial = bench.trial(scene=scene, size=bench.size(128, 24))
        row = _until_sure("Built-in scenes, defaults", scene, trial)
        row.values["exposure without sky"] = trial.exposure(np.isfinite(trial.truth_m))
        yield row


def emulated(bench: Benchmark) -> Iterator[Row]:
    flags: dict[str, Any] = {"rig": "emulated", "size": bench.size(16, 5), "stop_below": 0.01}

    def measure(group: str, settings: dict[str, Any], scene: str, gating: str, prior: str) -> Row:
        trial = bench.trial(settings, scene=scene, gating=gating, prior=prior, **flags)
        values = {
            "rig time": trial.rig_time(),
            "exposure": trial.exposure(),
            "wrong": trial.wrong(),
            "median error": Value(1e3 * float(np.median(trial.run.depth_m - trial.truth_m)), "mm"),
        }
        return Row(f"Emulated rig, {group}", f"{gating}, {prior}", values)

    for prior in ("uniform", "neighbours"):
        for gating in GOOD_POLICIES:
            yield measure("bust, signal 0.006", {SIGNAL: 0.006}, "bust", gating, prior)
    histograms = {SIGNAL: 0.006, "tcspc.mode": "histogram"}
    for gating in ("free-running", "search"):
        yield measure("bust, histogram mode", histograms, "bust", gating, "neighbours")
    for group, settings in (
        ("random scene, signal 0.01", {SIGNAL: 0.01}),
        ("random scene, 16 ms for each command", {SIGNAL: 0.01, "emulator.serial_latency_ms": 16}),
        ("random scene, signal 0.0003 in dim light", {SIGNAL: 0.0003, AMBIENT: 0.002}),
    ):
        for gating in GOOD_POLICIES:
            yield measure(group, settings, "random", gating, "uniform")
