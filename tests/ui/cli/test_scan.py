import json
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

import lidarctl
from lidarctl.storage.figures import depth_colours


def test_a_scan_says_which_rig_ran_and_never_overwrites(command, tmp_path):
    status, out, _ = command("scan", "--size", "6x8")
    assert status == 0
    assert "ideal rig (simulated" in out
    assert "off by over 45 mm" in out
    assert command("scan", "--size", "6x8")[0] == 0
    assert len(list(tmp_path.glob("scan-*.h5"))) == len(list(tmp_path.glob("scan-*.png"))) == 2
    first = next(tmp_path.glob("*.h5"))
    before = first.read_bytes()
    status, _, err = command("scan", "--size", "6x8", "--out", first)
    assert (status, first.read_bytes()) == (2, before)
    assert "--overwrite" in err
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize("rig", ["ideal", "emulated"])
def test_json_and_the_run_file_with_h5py_alone(command, rig):
    status, out, _ = command("scan", "--rig", rig, "--size", "3x5", "--out", "r.h5", "--json")
    summary = json.loads(out)
    assert (status, summary["pixels"]) == (0, 15)
    assert summary["rig_time_s"] >= 15 * summary["mean_exposure_s"] * (1 - 1e-9) > 0
    assert summary["cycles"] > 0 < summary["acquire_s"]
    with h5py.File("r.h5") as file:
        assert file.attrs["format_version"] == 4
        assert (file.attrs["bin_width_s"], file.attrs["period_s"]) == pytest.approx((1e-10, 5e-8))
        assert tomllib.loads(file.attrs["configuration"])["rig"]["kind"] == rig
        assert file.attrs["calibration"] == ""
        for name in ("confidence", "entropy_bits", "signal_per_pulse", "ambient_per_ns"):
            assert file[name].shape == (3, 5)
        assert file["exposure_s"][()].mean() == pytest.approx(summary["mean_exposure_s"])
        assert file["armed"].shape == file["detections"].shape == (3, 5, 500)
        assert (file["detections"][()] <= file["armed"][()]).all()


@pytest.mark.parametrize("rig", ["ideal", "emulated"])
def test_an_asymmetric_scene_is_the_right_way_up(command, rig):
    depth_m = np.full((8, 14), 3.5)
    depth_m[:3, :4], depth_m[6:, 12:] = 1.0, 6.0
    np.save("s.npy", depth_m)
    assert (
        command("scan", "--rig", rig, "--scene", "s.npy", "--stop-below", 1e-5, "--out", "r.h5")[0]
        == 0
    )
    np.testing.assert_allclose(lidarctl.open_run("r.h5").depth_m, depth_m, atol=0.045)
    picture = np.asarray(Image.open("r.png").convert("RGB")) / 255
    panel = picture[:, : int(0.3 * picture.shape[1])]

    def middle_of(level):
        close = np.abs(panel - depth_colours()(level)[:3]).max(axis=2) < 0.06
        return np.median(np.argwhere(close), axis=0)

    assert (middle_of(0.0) + 20 < middle_of(0.5)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--size", "big"], "ROWSxCOLS"),
        (["--size", "99999x99999"], "1 to 4096"),
        (["--size", "0x4"], "1 to 4096"),
        (["--gating", "tompson"], "Did you mean thompson?"),
        (["--prior", "flat"], "Did you mean flatness?"),
        (["--prior", "absent.npz"], "does not exist"),
        (["--scene", "absent.npy"], "does not exist"),
        (["--rig", "imaginary"], "emulated, ideal, real"),
        (["--exposure-us", "-1"], "acquisition.exposure_us"),
        (["--exposure-us", "1,5"], "1.5"),
        (["--set", "rows"], "section.key=value"),
        (["--set", "scan.row=3"], "scan.rows"),
        (["--set", "laser.pulse_sigma_ps=20000"], "over half"),
        (["--rig", "real"], "."),
        (["absent.toml"], "does not exist"),
    ],
)
def test_bad_input_is_status_2_and_leaves_nothing(command, tmp_path, arguments, message):
    status, out, err = command("scan", "--json", *arguments)
    assert (status, out) == (2, "")
    assert message in err
    assert "Traceback" not in err
    assert not list(tmp_path.iterdir())


def test_a_failed_run_is_status_1_and_resumes(command):
    fault = [
        "emulator.fault=fifo-overrun",
        "emulator.fault_after_calls=29",
        "emulator.fault_times=0",
    ]
    arguments = [word for setting in fault for word in ("--set", setting)]
    status, _, err = command(
        "scan", "--rig", "emulated", "--size", "3x4", "--out", "r.h5", *arguments
    )
    assert status == 1
    assert "lidarctl resume" in err
    assert json.loads(command("info", "r.h5", "--json")[1])["status"] == "failed"
    while (status := command("resume", "r.h5")[0]) == 1:  # The stored fault strikes again.
        pass
    assert (status, lidarctl.open_run("r.h5").status) == (0, "finished")
    assert "complete already" in command("resume", "r.h5")[2]


def test_init_writes_a_file_that_scans(command):
    assert command("init")[0] == 0
    assert command("init")[0] == 2
    assert command("scan", "lidarctl.toml", "--size", "2x2")[0] == 0


def test_init_leads_from_instruments_through_doctor_and_calibration_to_a_scan(command):
    commands = command("init", "lab.toml", "--rig", "emulated")[1].splitlines()[1:]
    assert [line.strip() for line in commands] == [
        "lidarctl doctor lab.toml",
        "lidarctl calibrate lab.toml --out lab-calibration.toml",
        "lidarctl scan lab.toml --calibration lab-calibration.toml",
    ]


def test_init_says_what_a_real_rig_still_needs(command):
    status, output, _ = command("init", "--rig", "real", "--set", "delayer.port=COM4")
    assert status == 0
    assert all(words in output for words in ("scanner.address", "lidarctl doctor"))
    assert "delayer.port" not in output


INTERRUPTED = """
import os, sys, lidarctl
from ui.cli import main
subscribe = lidarctl.ScanController.subscribe
def interrupt(event):
    if isinstance(event, lidarctl.Progress) and event.pixels_done == 3:
        os.kill(os.getpid(), {number})
lidarctl.ScanController.subscribe = lambda self, show: subscribe(self, interrupt)
try:
    main()
finally:
    assert not [name for name in sys.modules if "Qt" in name]
"""


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot send itself these signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_stop_cleanly_and_qt_is_never_imported(tmp_path, number):
    arguments = ["scan", "--rig", "emulated", "--out", tmp_path / "r.h5"]
    script = INTERRUPTED.format(number=int(number))
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 130, done.stderr
    run = lidarctl.open_run(tmp_path / "r.h5")
    assert run.status == "stopped"
    assert 3 <= run.scanned.sum() < 1000


def test_help_loads_nothing_heavy():
    script = "import sys, ui.cli.app as a; a.run(['--help']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "calibrate" in loaded
    assert not {"numpy", "numba", "pydantic", "PyQt6"} & set(loaded.split())


def test_a_size_is_one_number_or_two_wherever_it_is_given(command):
    summary = json.loads(command("scan", "--size", "4", "--json")[1])
    assert (summary["rows"], summary["columns"]) == (4, 4)
    assert lidarctl.configure(size="4x6").grid().shape == (4, 6)


def test_the_ideal_rig_says_what_instruments_would_take_and_how_to_try_it(command):
    out = command("scan", "--size", "16x32", "--out", "ideal.h5", "--json")[1]
    forecast_s = json.loads(out)["on_instruments_s"]
    line = re.search("Try: lidarctl (.*)", command("scan", "ideal.h5", "--out", "again.h5")[1])
    swept = json.loads(command(*line[1].split(), "--json")[1])
    assert (swept["motion"], swept["rig"], swept["columns"]) == ("sweep", "emulated", 32)
    assert "on_instruments_s" not in swept
    assert forecast_s == pytest.approx(swept["rig_time_s"], rel=0.4)


def test_info_describes_a_configuration(command):
    Path("lab.toml").write_text("[scan]\nrows = 7\n[prior]\nfile = 'map.npz'\n")
    facts = json.loads(command("info", "lab.toml", "--json")[1])
    assert (facts["kind"], facts["changed"]["scan.rows"]) == ("lidarctl configuration", 7)
    assert facts["changed"]["prior.file"].endswith("map.npz")
