import inspect
import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from lidarctl import LidarWarning, open_run, reconstruct
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.formats.options import ReadingOptions
from tests.lidarctl.storage.formats.photon_files import (
    NO_IMAGE_TAGS,
    PHOTON,
    RAMP,
    Scanner,
    save_ptu,
    t3_words,
)
from ui.cli.app import run
from ui.cli.recording_flags import READING_FLAGS


@pytest.fixture(autouse=True)
def cube(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rates = 0.1 + 20 * np.exp(-0.5 * ((np.arange(200) - 80) / 2) ** 2)
    counts = np.random.default_rng(0).poisson(rates, (4, 5, 200))
    np.save("cube.npy", counts)
    return counts


def test_reconstruct_says_what_it_assumed(capsys):
    assert run(["reconstruct", "cube.npy", "--bin-ps", "50"]) == 0
    text = capsys.readouterr().out
    for phrase in ("50 ps (from an option)", "estimated from the data", "not corrected"):
        assert phrase in text
    assert "gating" not in text
    assert "Exposure" not in text
    assert Path("cube-reconstructed.png").stat().st_size > 10_000


def test_reconstruct_info_and_export_in_json(cube, capsys):
    def answer(*words):
        assert run([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    summary = answer("reconstruct", "cube.npy", "--bin-ps", "50", "--out", "a.h5")
    assert (summary["pixels"], summary["likelihood"]) == (20, "low-flux")
    assert answer("info", "cube.npy")["photons"] == answer("info", "a.h5")["photons"] == cube.sum()
    assert answer("export", "a.h5", "a.csv", "--out", "a.tif") == {"files": ["a.csv", "a.tif"]}
    assert answer("export", "a.h5") == {"files": ["a.ply"]}
    assert run(["reconstruct", "cube.npy", "--bin-ps", "50", "--out", "a.h5"]) == 2
    assert run(["export", "a.h5", "b.csv", "b.doc"]) == 2
    assert not Path("b.csv").exists()


def test_a_point_gets_its_depth_printed(cube, capsys):
    np.save("point.npy", cube.sum(axis=(0, 1)))
    assert run(["reconstruct", "point.npy", "--bin-ps", "50"]) == 0
    assert "0.60" in capsys.readouterr().out.partition("Depth")[2]  # Bin 80.5 is 0.603 m.
    assert Path("point-reconstructed.png").exists()


def test_scan_options_and_notices(capsys, recwarn):
    events = Scanner(settling=1, two_way=True, lag=200).events()
    save_ptu(Path("a.ptu"), t3_words([*events, (10**5, PHOTON, 1, 1)]), **NO_IMAGE_TAGS)
    words = "--columns 20 --rows 12 --markers 1,2,3 --skip-lines 1 --two-way --lag-pulses 200"
    for command in ("info", "reconstruct"):
        assert run([command, "a.ptu", *words.split(), "--line-pulses", "4000"]) == 0
        assert "".join(capsys.readouterr()).count("1,920 of 1,921 photons are used") == 1
    assert np.array_equal(open_run("a-reconstructed.h5").detections, RAMP)
    assert not [warning for warning in recwarn if warning.category is LidarWarning]
    assert run(["info", "a.ptu", "--markers", "start"]) == 2


def test_every_reading_option_is_a_flag_and_every_keyword_too(capsys):
    assert list(READING_FLAGS) == [field.name for field in fields(ReadingOptions)]
    assert run(["reconstruct", "--help"]) == 0
    text = capsys.readouterr().out
    keywords = set(inspect.signature(reconstruct).parameters) - {"path", "settings", "progress"}
    assert [name for name in keywords if f"--{name.replace('_', '-')} " not in text] == []


def test_info_for_people(capsys):
    Calibration(created="today", period_ns=50, bin_ps=100, time_zero_ps=1234.5).save("rig.toml")
    assert run(["scan", "--size", "2x2", "--out", "a.h5"]) == 0
    capsys.readouterr()
    for name, phrase in (("rig.toml", "1234.5 ps"), ("cube.npy", "not stated"), ("a.h5", "50 ns")):
        assert run(["info", name]) == 0
        assert phrase in capsys.readouterr().out


@pytest.mark.parametrize("command", ["info", "reconstruct", "export"])
def test_a_missing_file_is_bad_input(command, capsys):
    assert run([command, "absent.h5", "--json"]) == 2
    printed = capsys.readouterr()
    assert (printed.out, "does not exist" in printed.err) == ("", True)
