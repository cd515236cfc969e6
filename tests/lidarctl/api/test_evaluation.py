"""Errors without a known truth: against a long scan, and against a plane."""

import json

import numpy as np
import pytest

import lidarctl
from lidarctl.model.geometry import Grid

LEAVES = {"scene": "leaves", "size": 32}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    short = [
        lidarctl.scan(out=folder / f"{gating}{us}.h5", gating=gating, exposure_us=us, **LEAVES)
        for gating, us in (("thompson", 50), ("thompson", 200), ("free-running", 100))
    ]
    return short, lidarctl.scan(out=folder / "long.h5", seed=9, stop_sigma_mm=2.5, **LEAVES)


def test_a_long_scan_gives_the_errors_that_the_scene_does(runs, command):
    short, long = runs
    status, out, _ = command("compare", *(r.path for r in short), "--truth", long.path, "--json")
    assert status == 0
    for run, found in zip(short, json.loads(out)["runs"], strict=True):
        true = run.summary()["errors"]
        assert true["wrong_share"] > 0.01
        assert found["wrong_share"] == pytest.approx(true["wrong_share"], abs=0.01)
        assert found["rmse_m"] == pytest.approx(true["rmse_m"], rel=0.1)
        with_the_truths_own_m = np.hypot(true["precision_m"], 0.0024)
        assert found["precision_m"] == pytest.approx(with_the_truths_own_m, rel=0.1)
        assert found["pixels"] + found["left_out"] == 32 * 32


def test_pixels_of_which_the_truth_is_unsure_are_left_out_and_counted(runs, command, tmp_path):
    (poor, better, _), _ = runs
    unsure = np.maximum(poor.confidence, poor.no_return) < 0.99
    evaluation = lidarctl.evaluate(better, poor)
    [found] = evaluation.summary()["runs"]
    assert (found["left_out"], found["pixels"]) == (unsure.sum(), (~unsure).sum())
    assert "Many pixels are left out" in " ".join(evaluation.cautions())
    _, out, _ = command("compare", better.path, "--truth", poor.path, "--out", "errors.png")
    assert f"{unsure.sum():,} of 1,024" in out and (tmp_path / "errors.png").stat().st_size
    assert "the truth itself" in " ".join(lidarctl.evaluate([poor], poor).cautions())


def test_other_pixels_are_judged_only_away_from_edges(runs, scan):
    coarse = scan(scene="leaves", size=16)
    assert coarse.summary()["errors"]["wrong_share"] < 0.01
    evaluation = lidarctl.evaluate(coarse, runs[1])
    assert evaluation.errors[0]["wrong_share"] < 0.03 and evaluation.errors[0]["left_out"] > 50
    quarter = scan({"scan.region": (0, 0, 0.5, 0.5)}, scene="leaves", size=16)
    assert "pixels differ" not in " ".join(lidarctl.evaluate(quarter, runs[1]).cautions())


def test_a_figure_is_drawn_of_runs_without_a_surface(scan, tmp_path):
    first, second = (scan(scene=np.full((8, 8), np.nan), seed=seed) for seed in (1, 2))
    lidarctl.evaluate([first, second], second).save_picture(tmp_path / "sky.png")


def test_each_method_is_a_curve_against_light_and_against_rig_time(runs):
    axes = lidarctl.evaluate(*runs).plot().axes
    thompson, free = axes[0].lines
    assert thompson.get_xdata() == pytest.approx([50, 200], rel=0.01) and len(free.get_xdata()) == 1
    assert axes[3].lines[0].get_xdata() == pytest.approx([0.0512, 0.2048], rel=0.01)


def test_without_a_truth_two_runs_are_needed(runs, command):
    status, _, error = command("compare", *(run.path for run in runs[0]))
    assert status == 2 and "--truth" in error


def board(scan, signal=0.15, distance_m=3.0, **flags):
    """Tilted by 20°, before a wall that fills the bottom quarter."""
    normal = np.array([np.sin(np.radians(20)), 0, np.cos(np.radians(20))])
    depth_m = distance_m / (Grid(24, 24, 20, 20).rays()[1] @ normal)
    depth_m[18:] = 7.2
    signals = signal * (distance_m / depth_m) ** 2
    return scan(scene={"depth_m": depth_m, "signal_per_pulse": signals}, **flags), normal


def test_a_plane_is_found_past_wrong_pixels_and_its_residuals_are_the_noise(scan, command):
    run, normal = board(scan, gating="free-running", exposure_us=120)
    whole = lidarctl.fit_plane(run)
    assert (
        whole.normal == pytest.approx(normal, abs=0.005) and "off the plane" in whole.cautions()[0]
    )
    assert whole.distance_m == pytest.approx(3, abs=0.003)
    on = whole.on_plane
    assert whole.residual_m[on] == pytest.approx((run.depth_m - run.truth_depth_m)[on], abs=0.004)
    status, out, _ = command("plane", run.path, "--region", "0,0,.7,1", "--json", "--out", "p.svg")
    facts = json.loads(out)
    assert (status, facts["pixels"], facts["tilt_deg"]) == (0, 17 * 24, pytest.approx(20, abs=0.3))
    assert facts["rms_residual_m"] == pytest.approx(facts["rms_sigma_m"], rel=0.15)


@pytest.mark.parametrize("region", ["0,0,0.05,1", "0,0,2,2", "0,0,1", "top"])
def test_a_region_without_a_plane_is_refused(scan, command, region):
    status, _, error = command("plane", board(scan)[0].path, "--region", region)
    assert status == 2 and "region" in error


@pytest.mark.parametrize("flags", [{}, {"gating": "free-running", "exposure_us": 2500}], ids=str)
def test_reflectance_does_not_depend_on_range(scan, flags):
    near, far = (
        lidarctl.fit_plane(board(scan, 1.8 / m**2, m, **flags)[0], (0, 0, 0.7, 1)).summary()
        for m in (2, 6)
    )
    assert near["reflectance"] == pytest.approx(far["reflectance"], rel=0.1)


@pytest.mark.parametrize("gating", ["thompson", "free-running"])
@pytest.mark.parametrize(("signal", "exposure_us"), [(0.06, 1500), (0.4, 200), (10, 200)])
def test_error_bars_hold_about_two_thirds(scan, gating, signal, exposure_us):
    depth_m = 3 + 0.0013 * np.arange(400.0).reshape(20, 20)
    scene = {"depth_m": depth_m, "signal_per_pulse": signal}
    run = scan(scene=scene, gating=gating, exposure_us=exposure_us)
    assert 0.6 < (np.abs(run.depth_m - depth_m) < run.depth_sigma_m).mean() < 0.76
    assert 0.6 < (np.abs(run.signal_per_pulse - signal) < run.signal_sigma_per_pulse).mean() < 0.76
