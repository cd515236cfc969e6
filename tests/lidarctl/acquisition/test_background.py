"""The bench's own light, uneven bins and changing light, by either motion."""

import numpy as np
import pytest

import calibration
import lidarctl
from lidarctl.inference.background import Background
from tests.lidarctl.acquisition.background_trials import wrong_and_sure
from tests.sim_devices.emulators.rigs import EVEN
from ui.gui.model.rolling_histogram import RollingHistogram

BOARDS_M = np.tile(np.repeat([4.0, 0.9, 6.5, 2.0], 6), (5, 1))
HALF_SKY_M = np.vstack([np.full((2, 8), np.nan), np.full((2, 8), 3.0)])
pytestmark = pytest.mark.parametrize("motion", ["step", "sweep"])


@pytest.fixture
def emulated(scan, motion):
    def run(settings=None, **flags):
        flags = {"rig": "emulated", "motion": motion, "scene": BOARDS_M} | flags
        return scan({"scan.fov_x_deg": 5} | (settings or {}), **flags)

    return run


def said(run):
    return " ".join(run.summary()["notices"])


def two_surfaces(depth_m, signal, second_m, second_signal, **more):
    images = {"depth_m": depth_m, "signal_per_pulse": signal, **more}
    images |= {"second_depth_m": second_m, "second_signal_per_pulse": second_signal}
    return {name: np.broadcast_to(image, BOARDS_M.shape) for name, image in images.items()}


@pytest.mark.parametrize(("per_pulse", "range_m"), [(0.05, 0.2), (2, -0.3), (5, 0.12)])
def test_a_reflection_is_set_aside_with_its_tail(emulated, per_pulse, range_m):
    scene_m = np.where(BOARDS_M > 6, 5.0, BOARDS_M)
    bench = {"emulator.reflection_per_pulse": per_pulse, "emulator.reflection_m": range_m}
    run = emulated(bench, scene=scene_m)
    assert wrong_and_sure(run)[0].sum() <= 2
    assert "set aside with its tail" in said(run)
    # The tail of the weakest is too faint for the survey to see.
    stray = Background.of(run.header.inputs).stray.sum()
    assert stray == pytest.approx(per_pulse, rel=0.25, abs=0.02)
    assert np.median(run.ambient_per_ns) == pytest.approx(0.16, rel=0.04)
    pixel = lidarctl.open_run(run.path).pixel(2, 8)
    assert pixel.range_m[pixel.posterior.argmax()] == pytest.approx(0.9, abs=0.03)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    file, steps = tmp_path_factory.mktemp("calibrated") / "rig.toml", ["pulse", "background"]
    calibration.calibrate(lidarctl.configure(rig="emulated"), out=file, steps=steps)
    return file


@pytest.mark.parametrize("drift_ps", [250, -480])
def test_a_drift_of_time_zero_is_corrected_and_recorded(emulated, calibrated, drift_ps):
    run = lidarctl.open_run(
        emulated({"emulator.time_zero_ps": drift_ps}, calibration=calibrated).path
    )
    assert abs(np.median(run.depth_m - BOARDS_M)) < 0.004
    assert run.summary()["time_zero_drift_s"] * 1e12 == pytest.approx(drift_ps, abs=15)


@pytest.mark.warns("reflection is not where it was calibrated")
def test_a_reflection_that_has_gone_is_missed(emulated, calibrated):
    run = emulated({"emulator.reflection_per_pulse": 0}, calibration=calibrated)
    assert wrong_and_sure(run)[0].sum() <= 2


def test_a_resumed_or_reconstructed_run_keeps_its_background(calibrated, motion, tmp_path):
    settings = {"emulator.time_zero_ps": 400, "scan.fov_x_deg": 5}
    flags = {"rig": "emulated", "motion": motion, "calibration": calibrated}
    config = lidarctl.configure(settings=settings, **flags)
    controller = lidarctl.ScanController(config, tmp_path / "half.h5", scene=BOARDS_M)
    controller.subscribe(lambda e: isinstance(e, lidarctl.Progress) and controller.stop())
    assert controller.run().status == "stopped"
    run = lidarctl.resume(tmp_path / "half.h5")
    for each in (run, lidarctl.reconstruct(run.path, out=tmp_path / "again.h5")):
        assert abs(np.median(each.depth_m - BOARDS_M)) < 0.004
        assert (np.abs(each.depth_m - BOARDS_M) > 0.045).mean() < 0.25
        assert each.depth_m.min() > 0.3


def test_a_stare_shows_the_scene(motion):
    with lidarctl.connect(rig="emulated", scene="wall", motion=motion) as rig:
        view = rig.stare()
    recent = RollingHistogram().add(view, 0.0, 1.0)
    assert view.signal_per_pulse < 0.5 < view.depth_m
    assert recent.peak().range_m == pytest.approx(view.depth_m, abs=0.03)


@pytest.mark.parametrize("bench", [{}, EVEN], ids=["behind a reflection", "alone"])
@pytest.mark.warns("taken for a surface")
def test_a_near_wall_with_nothing_behind_it_is_found(emulated, bench):
    run = emulated(bench, scene=np.full((3, 12), 0.33))
    assert run.depth_m == pytest.approx(0.33, abs=0.03)


def test_the_survey_can_be_switched_off(emulated):
    run = emulated(EVEN | {"inference.stray_light": False}, scene=np.full((2, 8), 0.1))
    assert run.depth_m == pytest.approx(0.1, abs=0.03)


def test_a_window_that_the_reflection_hides_is_refused(emulated):
    with pytest.raises(lidarctl.InputError, match="hides the whole range window"):
        emulated(range_m=(0.05, 0.2))


@pytest.mark.parametrize(
    ("bench", "notice"),
    [
        ({"scene.ambient_per_ns": 0}, ""),
        ({"emulator.bin_ripple": 0.04}, "not equally sensitive"),
        ({"emulator.flicker": 0.4}, "light varies"),
        ({"emulator.flicker": 0.4, "emulator.flicker_hz": 1}, "light varies"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*light varies")
def test_sky_has_no_surface(emulated, bench, notice):
    run = emulated(bench, scene=HALF_SKY_M)
    assert not np.logical_and(*wrong_and_sure(run)).any()
    assert run.depth_m[2:] == pytest.approx(3, abs=0.045)
    assert notice in said(run)


@pytest.mark.warns("sure yet wrong")
def test_returns_that_are_hardly_above_the_ripples_are_doubted(scan, motion):
    light = {"scene.signal_per_pulse": 0.007, "scan.fov_x_deg": 1}
    scan(light, rig="emulated", scene="wall", size=(2, 6), motion=motion)


@pytest.mark.parametrize("bench", [{}, EVEN], ids=["with a reflection", "without"])
@pytest.mark.warns("backscatter")
def test_fog_is_named_and_seen_through(emulated, bench):
    fog = {"tail_per_pulse": 0.5, "tail_decay_ns": 5, "ambient_per_ns": 0.02}
    behind_m = BOARDS_M.clip(2, 6)
    run = emulated(bench, scene=two_surfaces(0.3, 1e-4, behind_m, 0.1, **fog))
    assert run.depth_m == pytest.approx(behind_m, abs=0.045)
    assert "hold_off" not in said(run)
    assert "may also be the bench's own reflection" in said(run)  # It has no calibration.


@pytest.mark.parametrize(("net", "stronger_m"), [(0.05, 4.0), (0.5, 1.2)])
@pytest.mark.warns("second surface")
def test_of_two_surfaces_the_stronger_is_kept(emulated, net, stronger_m):
    run = emulated(scene=two_surfaces(4.0, 0.15, 1.2, net))
    assert (np.abs(run.depth_m - stronger_m) > 0.045).sum() <= 1
    assert np.isnan(run.second_depth_m).all()
