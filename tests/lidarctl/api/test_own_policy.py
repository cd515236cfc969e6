"""`gating=function`."""

import numpy as np
import pytest

import lidarctl

RIGS = ["ideal", "emulated"]


def thompson_of(seed):
    rng = np.random.default_rng(seed)

    def thompson(pixel):
        return rng.choice(pixel.range_m, p=pixel.posterior) - pixel.lead_m

    return thompson


def test_a_users_thompson_policy_is_as_good_as_ours(scan):
    own = scan(scene="random", size=8, gating=thompson_of(0), exposure_us=100)
    errors = own.summary()["errors"]
    assert errors["wrong_share"] <= 0.12
    assert errors["precision_m"] <= 0.008
    assert own.config.acquisition.gating == "function"
    assert own.summary()["rig_time_s"] == pytest.approx(64 * 100e-6)


@pytest.mark.parametrize(("answer", "twin"), [(None, "free-running"), (0.001, "fixed")])
def test_it_gets_the_same_physics_and_stopping_rule(scan, answer, twin):
    flags = {"scene": np.full((2, 2), 0.5), "stop_below": 0.01, "prior": "neighbours"}
    own, ours = scan(gating=lambda pixel: answer, **flags), scan(gating=twin, **flags)
    np.testing.assert_array_equal(own.armed, ours.armed)
    np.testing.assert_array_equal(own.depth_m, ours.depth_m)
    assert own.exposure_s.max() < 1e-3


@pytest.mark.parametrize("rig", RIGS)
def test_it_sees_its_pixel_and_places_the_gate(scan, rig):
    seen = []

    def policy(pixel):
        seen.append(pixel)
        return 1.8 + 7.4948

    exposure_us = 10 if rig == "ideal" else 20_000
    run = scan(rig=rig, scene=[[2.5, 2.5]], gating=policy, exposure_us=exposure_us)
    view, last = run.pixel(0, 1), seen[-1]
    assert view.range_m[view.gates.argmax()] == pytest.approx(1.8, abs=0.3)
    assert (last.row, last.column, last.posterior.sum()) == (0, 1, pytest.approx(1))
    assert not seen[0].armed.any()
    assert (last.detections <= last.armed).all()
    assert 0 < last.armed.sum() <= view.armed.sum()


@pytest.mark.parametrize("rig", RIGS)
def test_a_policy_that_raises_leaves_the_rig_safe_and_the_run_to_resume(tmp_path, rig):
    good, path = thompson_of(1), tmp_path / "r.h5"
    config = lidarctl.configure(rig=rig, size=(2, 2), stop_below=0.01)
    controller = lidarctl.ScanController(config, path, gating=lambda p: 1 / (1 - p.row) * good(p))
    with pytest.raises(ZeroDivisionError):
        controller.run()
    assert controller.safe_state.parked == (rig == "emulated")
    assert lidarctl.open_run(path).scanned.sum() == 2
    with pytest.raises(lidarctl.InputError, match="pass gating=your_function"):
        lidarctl.resume(path)
    with pytest.raises(lidarctl.InputError, match="returned 'near'"):
        lidarctl.resume(path, gating=lambda pixel: "near")
    assert lidarctl.resume(path, gating=good).summary()["errors"]["wrong_share"] == 0
