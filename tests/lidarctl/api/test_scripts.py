"""What scripts hand to a scan, and how it answers them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lidarctl
from lidarctl import InputError, LidarWarning
from lidarctl.acquisition.bench.instruments import Instruments

RAMP = np.linspace(1, 5, 12 * 12).reshape(12, 12)


def test_arrays_give_what_their_files_give(scan, tmp_path):
    np.save(tmp_path / "s.npy", RAMP)
    np.savez(tmp_path / "p.npz", depth_m=RAMP + 0.05)
    from_files = scan(scene=tmp_path / "s.npy", prior=["flatness", tmp_path / "p.npz"])
    from_arrays = scan(scene=RAMP.tolist(), prior=["flatness", RAMP + 0.05])
    np.testing.assert_array_equal(from_arrays.exposure_s, from_files.exposure_s)
    named = scan(scene={"depth_m": RAMP}, prior={"depth_m": RAMP, "sigma_m": 0.02})
    assert named.exposure_s.mean() < 0.6 * scan(scene=RAMP, prior="uniform").exposure_s.mean()


def test_a_scan_of_an_array_resumes_and_masks_are_holes(tmp_path):
    scene = np.ma.masked_greater([[1.0, 2.0, 9.0]], 5)
    config = lidarctl.configure(rig="emulated", exposure_us=2000)
    controller = lidarctl.ScanController(config, tmp_path / "r.h5", scene=scene)
    controller.subscribe(lambda event: isinstance(event, lidarctl.Progress) and controller.stop())
    run = lidarctl.resume(controller.run())
    np.testing.assert_array_equal(run.truth_depth_m, [[1, 2, np.nan]])
    assert run.scanned.all()


@pytest.mark.parametrize("size", [4, np.int8(4), np.array([4, 4]), [4.0, np.int64(4)]])
def test_spellings_of_a_size(size):
    assert lidarctl.configure(size=size).grid().shape == (4, 4)


@pytest.mark.parametrize(
    "flags",
    [
        *[{"size": size} for size in ("4 4", 4.5, True, (4,), np.ones((2, 2)), {4, 5}, 0)],
        *[{"scene": scene} for scene in (3, [1, 2], [[1], [1, 2]], RAMP * 1j, -RAMP, {}, print)],
        *[{"prior": prior} for prior in (np.ones(3), ["uniform", RAMP, RAMP], object())],
        {"gating": RAMP},
        {"exposure_us": np.ones(2)},
        {"settings": ["scan.rows=4"]},
        {"repeat": 0},
        {"config": {"scan.rows": 4}},
    ],
)
def test_nonsense_is_an_input_error_and_leaves_nothing(tmp_path, flags):
    with pytest.raises(InputError):
        lidarctl.scan(out=tmp_path / "r.h5", **flags)
    assert not list(tmp_path.iterdir())


def test_a_changed_working_folder_does_no_harm(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    assert lidarctl.scan(size=2, out="a.h5").path == Path("a.h5")
    earlier = lidarctl.open_run("a.h5")
    config = lidarctl.Config().updated({"prior.file": "a.h5", "scan.rows": 2, "scan.columns": 2})
    controller = lidarctl.ScanController(config, "b.h5", repeat=2)
    controller.subscribe(lambda event: os.chdir(tmp_path / "elsewhere"))
    run = controller.run()
    assert controller.frames == [tmp_path / "b-001.h5", run.path]
    assert run.detections.any()
    assert earlier.detections.any()
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("flags", "doubt"),
    [
        ({"scene": np.full((2, 2), 12.0)}, "The scene reaches 12 m"),
        ({"scene": RAMP, "prior": RAMP * 1000}, "The prior reaches 5000 m.*in metres"),
        ({"scene": RAMP, "prior": RAMP * 1000, "range_m": (1, 6)}, "all outside"),
    ],
)
def test_doubts_are_python_warnings_at_the_scripts_line(tmp_path, flags, doubt):
    with pytest.warns(LidarWarning, match=doubt) as caught:
        lidarctl.scan(out=tmp_path / "r.h5", **flags)
    assert caught[0].filename == __file__


def test_a_connection_opens_once_and_is_safe_between_calls(tmp_path, monkeypatch):
    opened, open_device = [], Instruments.open_device

    def note(instruments, role):
        opened.extend([] if instruments.is_open(role) else [instruments])
        open_device(instruments, role)

    monkeypatch.setattr(Instruments, "open_device", note)
    with lidarctl.connect(rig="emulated", size=(1, 2)) as rig:
        world = opened[0].world
        frames = rig.scan(scene=[[1.0, 4.0]], repeat=2, out=tmp_path / "f.h5")
        np.testing.assert_allclose([f.depth_m[0] for f in frames], [[1, 4]] * 2, atol=0.045)
        assert (world.gate_output, len(world.connected)) == (False, 3)
        rig.point(5, 0)
        assert world.mirrors.angles_deg[0] == pytest.approx(5, abs=0.1)
        assert rig.stare(scene="wall").confidence > 0.99
        assert rig.calibrate(steps=["dark"], out=tmp_path / "c.toml").steps["dark"]
        with pytest.raises(InputError):
            rig.point(80, 0)
        controller = rig.controller(out=tmp_path / "g.h5")
        controller.subscribe(
            lambda event: event == lidarctl.StateChanged(controller.state.RUNNING) and rig.park()
        )
        assert controller.run().status == "stopped"
        assert len(opened) == 4
        rig.point(5, 0)
        endless = rig.controller(exposure_us=1e8, out=tmp_path / "h.h5")
        endless.start()
    assert endless.state is lidarctl.State.STOPPED
    assert not world.connected
    assert np.allclose(world.mirrors.volts, 0)
    with pytest.raises(lidarctl.StateError, match="closed"):
        rig.scan()


LAB_SCRIPT = """
import drivers.stage, lidarctl
config = lidarctl.configure(rig="emulated", size=1)
lidarctl.calibrate(config, steps=["dark"])
import calibration, drivers.laser
print(lidarctl.scan(config).status, drivers.stage.WHOSE, drivers.laser.WHOSE, calibration.dark)
open("drivers/galvo.py", "w").close()
import importlib; importlib.invalidate_caches()
lidarctl.scan(size=1)
lidarctl.scan(config)
"""


@pytest.mark.parametrize("files", [["stage", "laser"], ["stage", "laser", "__init__"]])
def test_a_labs_own_modules_work_beside_ours(tmp_path, files):
    (tmp_path / "drivers").mkdir()
    for name in files:
        (tmp_path / "drivers" / f"{name}.py").write_text("WHOSE = 'lab'")
    (tmp_path / "calibration.py").write_text("dark = 'lab'")
    (tmp_path / "go.py").write_text(LAB_SCRIPT)
    ended = subprocess.run([sys.executable, "go.py"], cwd=tmp_path, capture_output=True, text=True)
    assert ended.stdout == "finished lab lab lab\n", ended.stderr
    assert f"InputError: {tmp_path / 'drivers' / 'galvo.py'}: lidarctl has" in ended.stderr
    assert len(list(tmp_path.glob("*.h5"))) == 2
