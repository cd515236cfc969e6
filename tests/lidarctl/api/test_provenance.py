"""A run and its exports say where their numbers came from, and a run can be taken again."""

import json
import shutil
from pathlib import Path

import laspy
import numpy as np
import plyfile
import pytest
import scipy.io
import tifffile
from PIL import Image

import lidarctl

STORED = Path(__file__).parents[2] / "stored"
BOARDS_M = 2.0 + 0.3 * np.arange(24).reshape(3, 8) % 4


@pytest.fixture
def calibration(tmp_path):
    path = tmp_path / "rig.toml"
    found = lidarctl.calibrate(lidarctl.configure(rig="emulated"), out=path, steps=["dead-time"])
    steps = {"dead-time": found.steps["dead-time"] | {"measured": "2020-01-01T00:00:00+00:00"}}
    found.model_copy(update={"steps": steps}).save(path)
    return path


def stated_in(path):
    match path.suffix:
        case ".ply":
            lines = (line.split(": ", 1) for line in plyfile.PlyData.read(path).comments[1:])
            return {key: json.loads(value) for key, value in lines}
        case ".las":
            return json.loads(laspy.read(path).vlrs.get_by_id("lidarctl")[0].record_data)
        case ".csv":
            return json.loads(Path(f"{path}-metadata.json").read_bytes())["provenance"]
        case ".tif":
            with tifffile.TiffFile(path) as file:
                return json.loads(file.imagej_metadata["Info"])
        case ".npz":
            with np.load(path) as file:
                return json.loads(file["provenance"].item())
        case ".mat":
            return json.loads(scipy.io.loadmat(path)["provenance"].item())
    with Image.open(path) as image:
        return json.loads(image.info["Description"])


def test_every_export_states_the_program_the_calibration_and_each_auto(scan, calibration, command):
    run = lidarctl.open_run(scan(rig="emulated", scene=BOARDS_M, calibration=calibration).path)
    facts = run.summary()["provenance"]
    assert facts["program"].startswith(f"lidarctl {lidarctl.__version__} (source ")
    assert facts["calibration"]["file"] == "rig.toml" and facts["lacks"] == []
    assert 0 <= facts["calibration"]["age_s"] < 1e8 < facts["calibration"]["oldest_step_age_s"]
    expected = {"scan.rows": 3, "acquisition.gating": "search", "tcspc.sync_divider": 4}
    assert facts["automatic"].items() >= expected.items() and "rig.kind" not in facts["automatic"]
    for ending in (".ply", ".las", ".csv", ".tif", ".npz", ".mat", ".png"):
        stated = stated_in(lidarctl.export(run, run.path.with_name(f"out{ending}")))
        assert stated.items() >= facts.items(), ending
    text = command("info", run.path)[1]
    assert "old at the scan, in part" in text and "acquisition.gating = search" in text


def test_a_tables_metadata_replaces_only_our_own(scan, tmp_path):
    run, table = scan(scene=BOARDS_M), tmp_path / "t.csv"
    lidarctl.export(run, table).unlink()
    lidarctl.export(run, table).unlink()
    (tmp_path / "t.csv-metadata.json").write_text("mine")
    with pytest.raises(lidarctl.InputError, match="metadata"):
        lidarctl.export(run, table)
    assert not table.exists()


def test_las_has_both_returns_from_the_nearest_on(scan, tmp_path):
    scene = {"depth_m": BOARDS_M + 1, "signal_per_pulse": 0.4, "second_signal_per_pulse": 0.2}
    scene["second_depth_m"] = np.where(np.arange(8) < 3, 1.0, np.nan) + 0 * BOARDS_M
    run = scan(scene=scene, surfaces=2, gating="free-running", exposure_us=1500)
    las = laspy.read(lidarctl.export(run, tmp_path / "cloud.las"))
    assert len(las.x) == 24 + 9
    assert np.column_stack([las.x, las.z, las.y])[:24] == pytest.approx(
        run.points_m().reshape(-1, 3), abs=1e-4
    )
    behind_net = np.isfinite(scene["second_depth_m"]).ravel()
    assert list(las.return_number) == [*(1 + behind_net), *[1] * 9]
    assert list(las.number_of_returns) == [*(1 + behind_net), *[2] * 9]
    assert las.sigma_mm[:24] == pytest.approx(1e3 * run.depth_sigma_m.ravel())
    assert (las.sigma_mm[24:] > 0).all()
    assert las.reflectance[24:] == pytest.approx(0.2, rel=0.2)
    full = stated_in(tmp_path / "cloud.las")["signal_at_full_intensity"]
    assert las.intensity / 65535 == pytest.approx(np.minimum(las.signal / full, 1), abs=1e-4)
    run.table[["signal_per_pulse", "signal_sigma_per_pulse"]][0, 0] = 6.3, 36
    assert np.median(laspy.read(lidarctl.export(run, tmp_path / "wild.las")).intensity) > 50_000


@pytest.mark.parametrize("motion", ["step", "sweep"])
def test_ranges_follow_the_lasers_measured_rate(scan, motion):
    settings = {"emulator.rate_error_ppm": 450, "scene.signal_per_pulse": 1}
    flags = {"rig": "emulated", "motion": motion, "range_m": (66, 73), "stop_sigma_mm": 2}
    run = scan(settings, scene=BOARDS_M + 66, **flags)
    assert abs(np.median(run.depth_m - run.truth_depth_m)) < 0.002  # Declared, it would be 31 mm.
    again = lidarctl.open_run(run.path)
    assert again.provenance()["laser_rate_hz"] == pytest.approx(20.009e6)
    assert again.pixel(1, 1).depth_m == pytest.approx(run.depth_m[1, 1], abs=1e-3)


@pytest.mark.parametrize("rig", ["ideal", "step", "sweep"])
def test_a_run_is_repeated_from_its_file_alone(tmp_path, command, calibration, rig):
    (inputs := tmp_path / "inputs").mkdir()
    np.save(inputs / "scene.npy", BOARDS_M)
    np.savez(inputs / "guess.npz", depth_m=BOARDS_M, sigma_m=0.3)
    np.save(inputs / "pulse.npy", np.exp(-0.5 * (np.arange(-30, 31) / 9) ** 2))
    settings = {"laser.pulse_file": inputs / "pulse.npy", "laser.pulse_bin_ps": 20}
    flags = {"scene": inputs / "scene.npy", "prior": inputs / "guess.npz", "seed": 5}
    if rig != "ideal":
        flags |= {"rig": "emulated", "motion": rig, "calibration": calibration}
    first = lidarctl.scan(out=tmp_path / "first.h5", settings=settings, **flags)
    shutil.rmtree(inputs)
    calibration.unlink()

    status, _, error = command("scan", "first.h5", "--out", "again.h5")
    assert status == 0 and "This repeats first.h5." in error
    again = lidarctl.open_run("again.h5")
    assert np.array_equal(again.depth_m, first.depth_m) and again.config == first.config
    assert again.header.calibration == first.header.calibration
    other = lidarctl.scan(first, seed=6, out="other.h5")
    assert "but with scan.seed = 6" in " ".join(other.summary()["notices"])
    assert 0 < np.median(np.abs(other.depth_m - first.depth_m)) < 0.045
    assert command("scan", "first.h5", "--out", "first.h5", "--overwrite")[0] == 2


def test_flags_on_a_run_act_as_they_would_have_on_its_command_line(scan):
    first = scan(scene=BOARDS_M, gating="thompson")
    precise = scan(config=first, stop_sigma_mm=3)
    assert precise.depth_m.shape == (3, 8) and precise.depth_sigma_m.max() < 3.1e-3
    assert scan(config=first, rig="emulated").config.detector.hold_off_ns == 100


def test_what_is_named_anew_replaces_what_the_run_holds(scan):
    first = scan(scene=BOARDS_M, prior=scan(scene=BOARDS_M))
    for flags, truth_m in (({"scene": BOARDS_M + 1}, 3), ({"scene": "wall"}, None)):
        run = scan(config=first, **flags, prior="uniform")
        assert run.truth_depth_m[0, 0] != 2 and truth_m in (None, run.truth_depth_m[0, 0])
        assert "prior/depth" not in run.header.inputs


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_releases_compare_and_export_and_say_what_they_lack(command, tmp_path, version):
    shutil.copy(STORED / f"format-{version}" / "finished.h5", old := tmp_path / "old.h5")
    status, _, error = command("export", old, "old.las", "old.ply", "old.csv", "old.png")
    assert status == 0 and "lacks the signal's error bar" in error
    assert "which settings were auto" in stated_in(tmp_path / "old.las")["lacks"]
    assert command("scan", old, "--out", "new.h5", "--yes")[0] == 0
    assert "may differ" in " ".join(lidarctl.open_run("new.h5").summary()["notices"])
    for arguments in ((old, "new.h5"), ("new.h5", "--truth", old)):
        status, out, _ = command("compare", *arguments)
        assert status == 0 and "old.h5 is from an earlier version" in out
    status, _, error = command("scan", STORED / f"format-{version}" / "reconstructed.h5")
    assert status == 2 and "no scan to repeat" in error
