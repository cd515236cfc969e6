"""All data here are simulated: none of the paper's own recordings were available."""

import numpy as np
import pytest

import lidarctl
from lidarctl import Config, InputError
from sim_devices.scenes.files import read_scene

BIN_M = 100e-12 * 299_792_458 / 2
POSITIONS = np.array([[3.0, 120.3, 260.7], [377.5, 455.1, 498.0]])


def transients(positions, signal):
    offsets = (np.arange(500) + 0.5 - positions[..., None] + 250) % 500 - 250
    return signal * np.exp(-0.5 * (offsets / 1.8) ** 2) / (1.8 * np.sqrt(2 * np.pi))


def stack_of(rates):
    stack = np.empty((*rates.shape[:2], 20, 500))
    for gate in range(20):
        waiting = np.ones(rates.shape[:2])
        for t in (25 * gate + np.arange(500)) % 500:
            stack[:, :, gate, t] = waiting * -np.expm1(-rates[..., t])
            waiting = waiting * np.exp(-rates[..., t])
    return stack


@pytest.fixture
def record(tmp_path):
    def scan(gating, exposure_us, **scene):
        np.savez(tmp_path / "scene.npz", depth_m=POSITIONS * BIN_M, **scene)
        flags = {"gating": gating, "exposure_us": exposure_us}
        return lidarctl.scan(out=tmp_path / "run.h5", scene=tmp_path / "scene.npz", **flags).path

    return scan


def test_a_stack_gives_back_its_transients_and_depths(tmp_path):
    rates = 0.016 + transients(POSITIONS, 0.15)
    np.save(tmp_path / "stack.npy", stack_of(rates))
    assert read_scene(tmp_path / "stack.npy", Config(), pytest.fail).transients == pytest.approx(
        rates, abs=1e-6
    )
    run = lidarctl.scan(
        out=tmp_path / "a.h5", scene=tmp_path / "stack.npy", gating="thompson", exposure_us=500
    )
    assert run.depth_m == pytest.approx(POSITIONS * BIN_M, abs=0.015)
    assert run.truth_depth_m is None


def test_one_pixel_is_told_from_a_depth_map(tmp_path):
    np.save(tmp_path / "stack.npy", stack_of(np.full((1, 1, 500), 0.01)))
    np.save(tmp_path / "map.npy", np.full((1, 1, 20, 500), 2.0))
    assert read_scene(tmp_path / "stack.npy", Config(), pytest.fail).transients.shape == (1, 1, 500)
    assert read_scene(tmp_path / "map.npy", Config(), pytest.fail).depth_m.shape == (20, 500)


@pytest.mark.parametrize(
    ("stack", "message"),
    [
        (np.ones((2, 2, 20, 500)), "Divide its counts"),
        (np.full((2, 2, 20, 500), np.nan), "probabilities"),
        (np.zeros((2, 2, 20, 400)), "tcspc.bin_ps=125"),
        (np.zeros((2, 2, 500, 20)), "row, column, gate, bin"),
    ],
)
def test_a_bad_stack_is_named(tmp_path, stack, message):
    np.save(tmp_path / "stack.npy", stack)
    with pytest.raises(InputError, match=message):
        read_scene(tmp_path / "stack.npy", Config(), pytest.fail)


@pytest.mark.parametrize("gating", ["uniform", "search"])
def test_the_noise_of_a_run_is_not_replayed(record, gating):
    path = record(gating, 2000)
    replayed = read_scene(path, Config(), pytest.fail).transients
    assert np.abs(replayed - 0.016 - transients(POSITIONS, 0.15)).max() < 0.012
    assert np.median(np.abs(replayed - 0.016)) < 0.001


def test_bins_that_were_never_armed_get_the_ambient_light(tmp_path):
    short = {"detector.gate_width_ns": 10, "scene.signal_per_pulse": 0}
    flags = {"size": (2, 2), "gating": "fixed", "exposure_us": 2000, "settings": short}
    run = lidarctl.scan(out=tmp_path / "run.h5", scene="random", **flags)
    assert not run.armed[..., 100:].any()
    assert read_scene(run.path, Config(), pytest.fail).transients[..., 110:490] == pytest.approx(
        0.016, rel=0.05
    )


@pytest.mark.warns("show a second surface")
def test_a_second_surface_survives(record):
    second = (POSITIONS + 60) % 500
    path = record("uniform", 20_000, second_depth_m=second * BIN_M, second_signal_per_pulse=0.07)
    expected = 0.016 + transients(POSITIONS, 0.15) + transients(second, 0.07)
    assert np.abs(read_scene(path, Config(), pytest.fail).transients - expected).max() < 0.005


def test_range_and_light_are_kept_on_another_time_axis(record, tmp_path):
    path = record("uniform", 5000)
    axis = {"laser.rate_mhz": 10, "tcspc.bin_ps": 80, "rig.time_zero_ps": 3000}
    settings = axis | {"scene.ambient_per_ns": 0.02}
    run = lidarctl.scan(out=tmp_path / "b.h5", scene=path, exposure_us=2000, settings=settings)
    inner = (POSITIONS > 10) & (POSITIONS < 490)
    assert run.depth_m[inner] == pytest.approx(POSITIONS[inner] * BIN_M, abs=0.015)
    assert run.signal_per_pulse[inner].mean() == pytest.approx(0.15, rel=0.1)
    assert run.ambient_per_ns.mean() == pytest.approx(0.02, rel=0.1)


def test_a_recording_without_cycles_gets_the_default_signal(tmp_path):
    cube = np.random.default_rng(1).poisson(0.1 + transients(POSITIONS, 300))
    np.save(tmp_path / "cube.npy", cube)
    run = lidarctl.reconstruct(tmp_path / "cube.npy", tmp_path / "run.h5", bin_ps=100)
    replayed = read_scene(run.path, Config(), pytest.fail).transients
    assert replayed.argmax(axis=2) + 0.5 == pytest.approx(POSITIONS, abs=1.5)
    assert np.median(replayed.sum(axis=2)) == pytest.approx(0.15 * 350 / 300, rel=0.1)
