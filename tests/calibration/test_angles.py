"""The mirrors' gains and skew: measured on a sheet, and allowed for by every motion."""

import numpy as np
import pytest

import lidarctl
from calibration.angles_fit import Tracing, fit_angles
from calibration.options import Options
from calibration.outcome import StepFailed, StepNeedless
from lidarctl.model.geometry import Pointing
from sim_devices.emulators.truth import Truth
from tests.calibration.trials import angles_trial, emulated, opened

ASKEW = {"emulator.gain_error_x": 0.05, "emulator.gain_error_y": -0.05, "emulator.skew_deg": 1}
DIM = {"scene.ambient_per_ns": 0.01}  # Fewer photons, for quicker tests.


@pytest.fixture(scope="module")
def askew(tmp_path_factory):
    config = lidarctl.configure(rig="emulated", settings=ASKEW | DIM)
    path = tmp_path_factory.mktemp("angles") / "rig.toml"
    return config, path, lidarctl.calibrate(config, out=path, steps=["angles"])


def test_gains_and_skew_are_found(askew):
    found = askew[2]
    assert (found.mirror_gain_x, found.mirror_gain_y) == pytest.approx((1.05, 0.95), rel=0.002)
    assert found.mirror_skew_deg == pytest.approx(1, abs=0.1)
    assert "warnings" not in found.steps["angles"]


def test_also_in_sunlight_off_axis_and_by_the_measured_range():
    rig = {"scan__centre_x_deg": 6, "scan__centre_y_deg": -4, "scanner__mirror_spacing_mm": 15}
    *gains, skew_deg = angles_trial(3, 0.16, ("dead-time", "pulse"), scanner__invert_x=True, **rig)
    assert np.abs(gains).max() < 0.2 and abs(skew_deg) < 0.1


@pytest.mark.parametrize("motion", ["step", "sweep"])
def test_a_board_is_as_wide_and_as_upright_as_it_is(askew, scan, motion):
    depth_m = np.full((3, 400), 4.0)
    depth_m[:, 40:360] = 2.0
    flags = {"config": askew[0], "scene": depth_m, "motion": motion, "stop_below": 1e-3}
    settings = {"scan.fov_y_deg": 20}
    run = scan(settings, calibration=askew[1], **flags)
    for row, points_m in zip(run.depth_m < 3, run.points_m(), strict=True):
        left, right = np.flatnonzero(row)[[0, -1]]
        assert abs(left - 40) <= 1 and abs(right - 359) <= 1
        width_m = np.median(np.linalg.norm(points_m[row], axis=1)) * np.radians(row.sum() * 0.05)
        assert width_m == pytest.approx(2 * np.radians(16), rel=0.005)
    if motion == "sweep":
        declared = scan(settings, **flags)
        assert "scanner.volts_per_degree" in declared.summary()["notices"][0]
        assert abs((declared.depth_m[1, 30:370] < 3).sum() - 320 / 1.05) <= 3


def test_pointing_and_staring_are_corrected_too(askew):
    with lidarctl.connect(askew[0], calibration=askew[1]) as lidar:
        lidar.point(8, 6)
        mirrors = lidar._owner.instruments.world.mirrors
        assert mirrors.target_deg == pytest.approx((8, 6), abs=0.02)
    depth_m = np.full((40, 40), 4.0)
    depth_m[7, 36] = 2.0
    np.save(scene := askew[1].with_name("spot.npy"), depth_m)
    with lidarctl.connect(askew[0], calibration=askew[1], scene=scene) as lidar:
        assert lidar.stare(8.25, 6.25).depth_m == pytest.approx(2, abs=0.05)


def test_a_frame_is_out_of_reach_by_its_corrected_commands(askew, scan):
    frame = {"scan.fov_y_deg": 2, "scan.centre_y_deg": 39}
    with pytest.raises(lidarctl.InputError, match="cannot reach y = 41"):
        scan(frame, config=askew[0], size=1, calibration=askew[1])


def test_other_wiring_refuses_the_angles(askew, scan):
    with pytest.raises(lidarctl.InputError, match=r"invert_x is true but was false.*steps angles"):
        scan({"scanner.invert_x": True}, config=askew[0], size=1, calibration=askew[1])


@pytest.mark.parametrize("scene", ["wall", "office"])
def test_without_a_sheet_nothing_is_stored_and_only_a_stated_sheet_is_missed(scene):
    with opened(emulated(0, 0.01, scene__source=scene)) as (session, world):
        session.setup.instruments.operator = lambda r: r.action == "place-sheet" or world.operate(r)
        with pytest.raises(StepNeedless, match="not measured"):
            session.run("angles")
        with pytest.raises(StepFailed, match="300 × 200 mm"):
            session.run("angles", Options(sheet_mm=(300, 200)))
    assert session.calibration.mirror_gain_x is None


def test_a_wrong_jumper_is_no_gain_error():
    with (
        opened(emulated(0, 0.01, emulator__gain_error_x=0.6)) as (session, _),
        pytest.raises(StepFailed, match=r"gains of 1\.60 and 1\.00.*JP7"),
    ):
        session.run("angles", Options(sheet_mm=(420, 297)))


def test_the_sheet_is_not_put_where_the_benchs_own_light_comes_a_period_later():
    *gains, skew_deg = angles_trial(0, 0.01, scan__fov_x_deg=5, emulator__randomise=False)
    assert np.abs(gains).max() < 0.2 and abs(skew_deg) < 0.1


def test_the_stick_is_left_out_of_the_fit():
    along = np.linspace(-0.7, 0.7, 6)
    sides = [point for end in (-1, 1) for a in along for point in ((end, a), (a, end))]
    x_m, y_m = (np.array(sides) * (0.2, 0.15)).T
    y_m[1] -= 0.1
    beam_deg = np.degrees([np.arctan2(x_m, np.hypot(y_m, 2.5)), np.arctan2(y_m, 2.5)]).T
    outline_deg = np.array([Pointing(1.03, 0.98, -0.5).command_deg(*each) for each in beam_deg])
    ranges_m = np.sqrt(x_m**2 + y_m**2 + 2.5**2)
    fit = fit_angles(Tracing(outline_deg, outline_deg, ranges_m, 0.0), np.array([0.4, 0.3]))
    assert np.flatnonzero(~fit.kept).tolist() == [1]
    assert list(vars(fit.pointing).values()) == pytest.approx([1.03, 0.98, -0.5], abs=1e-4)


def test_they_are_drawn_except_for_earlier_formats():
    tables = {"rig": {"kind": "emulated"}, "emulator": {"randomise": True}}
    new, old = (
        Truth.of(lidarctl.Config.from_mapping(tables | {"format_version": version}).resolved())
        for version in (4, 2)
    )
    assert 0 < abs(new.gain_error_x) <= 0.05 and 0 < abs(new.skew_deg) <= 1
    assert (old.gain_error_x, old.gain_error_y, old.skew_deg) == (0, 0, 0)


@pytest.mark.parametrize("size", ["420", "0.42x0.297", "axb"])
def test_a_bad_size_is_refused(command, size):
    status, _, error = command("calibrate", "--steps", "angles", "--sheet-mm", size)
    assert status == 2 and ("WIDTHxHEIGHT" in error or "in millimetres" in error)
