"""Range windows, sky, second surfaces, bright returns and a goal for precision."""

import re

import numpy as np
import pytest

from lidarctl import InputError, open_run
from lidarctl.storage.runs.accuracy import is_wrong

SLOPE_M = np.add.outer(np.linspace(3.5, 4, 10), np.linspace(0, 0.8, 16))
TWO = {"inference.surfaces": 2}


@pytest.fixture
def look(scan, tmp_path):
    def look_at(depth_m, settings=None, flags=None, **images):
        images = {name: np.broadcast_to(image, depth_m.shape) for name, image in images.items()}
        np.savez(tmp_path / "scene.npz", depth_m=depth_m, **images)
        return scan(settings, scene=tmp_path / "scene.npz", **flags or {})

    return look_at


def right(found_m, truth_m):
    return ~is_wrong(found_m, truth_m)


def notices(run):
    return " ".join(run.summary()["notices"])


@pytest.mark.parametrize("away_m", [0, 3.6, 17, 9800])
def test_a_window_gives_true_range(look, away_m):
    settings = {"inference.range_m": (away_m + 3, away_m + 5), "rig.time_zero_ps": 2300}
    run = open_run(look(SLOPE_M + away_m, settings).path)
    assert right(run.depth_m, SLOPE_M + away_m).mean() > 0.98
    pixel = run.pixel(5, 5)
    assert pixel.range_m[pixel.posterior.argmax()] == pytest.approx(pixel.depth_m, abs=0.03)
    assert not notices(run)


@pytest.mark.parametrize("flags", [{}, {"gating": "thompson"}, {"gating": "free-running"}])
@pytest.mark.parametrize("pane_m", [1.0, 2.94, 5.07])
@pytest.mark.parametrize("ambient", [0.01, 0.16])
def test_a_pane_outside_the_window_spoils_nothing(look, flags, pane_m, ambient):
    flags = flags | ({"exposure_us": 1000} if flags else {})
    settings = {"inference.range_m": (3, 5), "scene.ambient_per_ns": ambient}
    wall_m = SLOPE_M[:4, :8]
    run = look(wall_m, settings, flags, second_depth_m=pane_m, second_signal_per_pulse=1.0)
    assert right(run.depth_m, wall_m).all()
    assert run.ambient_per_ns.mean() == pytest.approx(ambient, rel=0.25)


def test_results_stay_inside_the_window(look):
    depth_m = np.tile([2.0, 2.93, 3.002, 4.998, 5.08], (3, 1))
    run = look(depth_m, {"inference.range_m": (3, 5)}, {"prior": "uniform"})
    assert ((run.depth_m >= 3) & (run.depth_m <= 5)).all()
    assert right(run.depth_m, depth_m)[:, 2:4].all()
    assert run.confidence[:, 2:4].min() > 0.99
    assert run.confidence[:, [0, 1, 4]].max() < 0.9


def test_sky_is_quick_and_hides_neither_a_faint_sign_nor_a_wire(look):
    depth_m, signal = np.full((26, 40), np.nan), np.full((26, 40), 0.15)
    sign, wire, open_sky = np.s_[4:18, 2:16], np.s_[22], np.s_[2:20, 20:]
    depth_m[sign], signal[sign], depth_m[wire] = 5.0, 0.04, 3.0
    run = look(depth_m, signal_per_pulse=signal)
    found = right(run.depth_m, depth_m) & (run.confidence > 0.9)
    assert found[sign].mean() > 0.98
    assert found[wire].mean() > 0.95
    assert run.exposure_s[open_sky].mean() < 110e-6
    assert run.no_return[open_sky].mean() > 0.99
    assert run.map("visits")[sign].max() > 1  # Its first pixels passed for sky.
    assert run.account.second_pass_s == 0
    assert run.exposure_s.max() <= 2.0001e-3


def test_the_return_that_sky_rules_out_would_have_been_found(look):
    depth_m = np.full((24, 40), np.nan)
    stated = re.search(r"about ([\d.]+) photons a pulse", notices(look(depth_m[:8])))
    depth_m[3::3, 2::4] = np.random.default_rng(0).uniform(0.3, 7.2, (7, 10))
    for share, least, most in ((1, 0.85, 1), (0.3, 0, 0.5)):
        run = look(depth_m, signal_per_pulse=share * float(stated[1]))
        assert least <= right(run.depth_m, depth_m)[np.isfinite(depth_m)].mean() <= most


@pytest.mark.parametrize("prior", ["uniform", "flatness"])
def test_noise_is_seldom_found_where_there_is_nothing_to_see(look, prior):
    flags = {"prior": prior, "stop_below": 0.01, "exposure_us": 100}
    run = look(np.full((40, 50), np.nan), None, flags)
    assert (run.confidence > 0.99).sum() <= 2
    assert 1 - run.pixel(30, 7).posterior.sum() == pytest.approx(run.no_return[30, 7], abs=1e-5)


@pytest.mark.parametrize("flags", [{}, {"gating": "thompson", "exposure_us": 2000}])
def test_a_net_and_the_wall_behind_it(look, flags):
    net_m, wall_m = np.full((6, 16), 2.0), SLOPE_M[:6]
    second = {"second_depth_m": wall_m, "second_signal_per_pulse": 0.05}
    run = look(net_m, TWO, flags, signal_per_pulse=0.1, **second)
    both = right(run.depth_m, net_m) & right(run.map("second_depth_m"), wall_m)
    assert (both & (run.map("second_confidence") > 0.99)).mean() > 0.9


@pytest.mark.warns("show a second surface")
def test_the_stronger_comes_first_and_the_shadow_is_allowed_for(look):
    wall_m, pane = SLOPE_M[:4], {"second_depth_m": 2.0, "second_signal_per_pulse": 1.0}
    flags = {"gating": "free-running", "exposure_us": 2000}
    run = look(wall_m, TWO, flags, signal_per_pulse=1.5, **pane)
    assert right(run.depth_m, wall_m).all()
    assert right(run.map("second_depth_m"), 2.0).all()
    assert run.signal_per_pulse.mean() == pytest.approx(1.5, rel=0.03)
    assert run.map("second_signal_per_pulse").mean() == pytest.approx(1.0, rel=0.03)
    assert run.ambient_per_ns.mean() == pytest.approx(0.16, rel=0.02)
    assert "second surface" not in notices(run)
    assert "100% of the pixels show a second" in notices(look(wall_m, None, flags, **pane))


@pytest.mark.parametrize(("signal", "ambient"), [(0.15, 0.16), (30, 0.001)])
def test_one_surface_gives_no_second(look, signal, ambient):
    run = look(SLOPE_M, TWO, signal_per_pulse=signal, ambient_per_ns=ambient)
    assert right(run.depth_m, SLOPE_M).mean() > 0.98
    assert (run.map("second_confidence") > 0.5).sum() <= 1
    assert np.median(run.exposure_s) < 150e-6


@pytest.mark.parametrize("prior", ["uniform", "flatness", "neighbours"])
@pytest.mark.parametrize("signal", [3, 10, 30, 100])
def test_bright_returns_are_not_sure_and_wrong(scan, prior, signal):
    run = scan({"scene.signal_per_pulse": signal}, scene="random", size=(24, 24), prior=prior)
    assert run.confidence.min() > 0.99
    assert right(run.depth_m, run.truth_depth_m).mean() > 0.985


@pytest.mark.parametrize("signal", [0.15, 30])
@pytest.mark.warns("ended short of a precision")
def test_a_goal_for_precision_is_met_and_not_overshot(look, signal):
    run = look(SLOPE_M, {"acquisition.stop_sigma_mm": 3}, signal_per_pulse=signal)
    assert 2.5 < 1e3 * np.sqrt(np.mean((run.depth_m - SLOPE_M) ** 2)) < 3.5
    assert run.map("depth_sigma_m").max() <= 0.003
    assert not notices(run)
    capped = look(SLOPE_M[:1], {"acquisition.stop_sigma_mm": 0.1}, {"exposure_us": 300})
    assert "16 of the pixels ended short of a precision of 0.1 mm" in notices(capped)


def test_signal_is_learnt_from_ambient_light(look):
    albedo = np.exp(np.random.default_rng(0).uniform(-2, 1, (30, 30)))
    wall_m, shuffled = np.full((30, 30), 3.0), np.roll(albedo, 15, axis=0)
    lit = look(wall_m, signal_per_pulse=0.15 * albedo, ambient_per_ns=0.16 * albedo)
    unrelated = look(wall_m, signal_per_pulse=0.15 * albedo, ambient_per_ns=0.16 * shuffled)
    assert lit.exposure_s[10:].mean() < 13e-6
    assert right(unrelated.depth_m, wall_m)[unrelated.confidence > 0.99].mean() > 0.99


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inference.range_m": (5, 2)}, "near < far"),
        ({"inference.range_m": (10, 40)}, "4.99 MHz"),
        ({"acquisition.stop_sigma_mm": 3, "acquisition.stop_below": 0}, "switches off"),
        ({"acquisition.exposure_us": 1e8, "laser.rate_mhz": 80}, "overflow.* at most 53687091"),
    ],
)
def test_refusals(scan, settings, message):
    with pytest.raises(InputError, match=message):
        scan(settings, size=(1, 1))


def test_the_ideal_rig_cannot_sweep_and_says_so(look):
    swept = look(SLOPE_M, {"acquisition.motion": "sweep"})
    assert "no mirrors" in notices(swept)
    assert swept.table.tobytes() == look(SLOPE_M).table.tobytes()
