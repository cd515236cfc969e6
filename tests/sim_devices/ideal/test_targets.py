"""The accuracy that the manual promises, with about three standard errors of slack."""

import numpy as np
import pytest

from lidarctl.storage.runs.accuracy import is_wrong


@pytest.fixture
def random(scan):
    return lambda settings=None, **flags: scan(settings, scene="random", size=(64, 64), **flags)


@pytest.fixture
def room(scan, data_file, tmp_path):
    np.save(tmp_path / "room.npy", np.load(data_file("scenes/nyu_depth.npy"))[::2, ::2])
    return lambda settings=None, **flags: scan(
        settings, scene=tmp_path / "room.npy", stop_below=0.005, exposure_us=2000, **flags
    )


def wrong(run):
    """By the depths of the surface pixels alone, as the paper has no "no return"."""
    return is_wrong(run.depth_m, run.truth_depth_m)[np.isfinite(run.truth_depth_m)].mean()


def precision_mm(run):
    return 1e3 * run.summary()["errors"]["precision_m"]


def exposure_us(run):
    return 1e6 * run.exposure_s.mean()


def test_fixed_exposure(random):
    free, thompson = random(gating="free-running"), random(gating="thompson")
    assert wrong(free) <= 0.075
    assert precision_mm(free) <= 11.3
    assert wrong(thompson) <= 0.053
    assert precision_mm(thompson) <= 6.4
    assert wrong(free) < wrong(random(gating="free-running", estimator="coates"))
    assert wrong(thompson) < wrong(random(gating="thompson", estimator="coates"))


def test_thompson_doubles_the_precision(random):
    bright = {"scene.signal_per_pulse": 0.3}
    free, thompson = random(bright, gating="free-running"), random(bright, gating="thompson")
    assert precision_mm(free) >= 2.25 * precision_mm(thompson)


def test_a_fixed_gate_piles_up(random):
    run = random(gating="fixed")
    failed = is_wrong(run.depth_m, run.truth_depth_m)
    assert failed[run.truth_depth_m < 1.5].mean() < 0.02
    assert failed[run.truth_depth_m > 5].mean() > 0.9


def test_adaptive_exposure(random):
    thompson, search = (random(gating=name, stop_below=0.01) for name in ("thompson", "search"))
    neighbours = random(gating="search", prior="neighbours", stop_below=0.01)
    assert exposure_us(thompson) <= 71
    assert exposure_us(search) <= 48.5
    assert max(wrong(thompson), wrong(search)) <= 0.007
    assert exposure_us(neighbours) <= 43
    assert wrong(neighbours) <= 0.012
    assert search.confidence.min() > 0.99


def test_search_finds_weak_returns_more_often(random):
    weak = {"scene.signal_per_pulse": 0.1}
    assert wrong(random(weak, gating="search")) <= 0.6 * wrong(random(weak, gating="free-running"))


@pytest.mark.parametrize(
    "flags", [{"gating": "thompson"}, {"gating": "thompson", "stop_below": 0.01}, {}]
)
def test_confidence_is_honest_with_sky(random, flags):
    run = random({"scene.sky_share": 0.2}, **flags)
    sure = run.confidence >= 0.99
    assert sure.mean() > 0.5
    assert is_wrong(run.depth_m, run.truth_depth_m)[sure].mean() <= 0.012


@pytest.mark.parametrize(("slope", "missed"), [(0, 0.02), (1, 0.02), (40, 0.05)])
def test_thin_poles_are_found(scan, tmp_path, slope, missed):
    """At a slope of 40 the pixels do not touch, so no neighbour helps."""
    row, column = np.indices((66, 66))
    pole = (column + slope * row) % 11 == 5
    np.save(tmp_path / "poles.npy", np.where(pole, 2.5, 5.0))
    run = scan(scene=tmp_path / "poles.npy")
    assert is_wrong(run.depth_m, run.truth_depth_m)[pole].mean() <= missed


def test_priors_on_the_room(room, data_file, tmp_path):
    guess = np.load(data_file("scenes/nyu_pred.npy"))
    np.savez(tmp_path / "guess.npz", depth_m=guess[0, 0], sigma_m=0.62)
    np.save(tmp_path / "scrambled.npy", 0.37 * guess - 4)
    plain_us = exposure_us(room(gating="thompson"))
    for saving, prior, settings in (
        (0.59, "flatness", None),
        (0.45, tmp_path / "guess.npz", None),
        (0.47, tmp_path / "scrambled.npy", {"prior.unit": "relative"}),
    ):
        run = room(settings, gating="thompson", prior=prior)
        assert exposure_us(run) <= (1 - saving) * plain_us
        assert wrong(run) <= 0.003


def test_a_tenth_of_the_light_on_the_room(room):
    run = room(gating="search", prior="neighbours")
    assert exposure_us(run) <= 10.35
    assert wrong(run) <= 0.0035


def test_the_lit_room(scan, data_file):
    run = scan(scene=data_file("scenes/lit_room.npz"))
    assert exposure_us(run) <= 31.5
    assert wrong(run) <= 0.006


def test_lone_pixels_are_overlooked_less_than_once_in_ten(scan, tmp_path):
    lone = np.zeros((66, 66), bool)
    lone[2::4, 2::4] = np.random.default_rng(0).random((16, 16)) < 0.7
    np.save(tmp_path / "lone.npy", np.where(lone, 2.5, 5.0))
    run = scan(scene=tmp_path / "lone.npy")
    assert is_wrong(run.depth_m, run.truth_depth_m)[lone].mean() <= 0.1
