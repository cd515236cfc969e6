"""Files that a release stored must open, whole, in every later one."""

import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

import lidarctl
from lidarctl.inference.counting.counts import COUNT_NAMES
from lidarctl.inference.posterior.results import MAP_NAMES
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.runs.writer import RunWriter

STORED = Path(__file__).parent / "stored"
DEPTH_M = [[6.519, 6.2105, 6.0286], [3.195, 4.053, 6.013]]
VERSION_1 = pytest.mark.parametrize("stored", ["format-1"], indirect=True)


@pytest.fixture(params=sorted(folder.name for folder in STORED.iterdir()))
def stored(tmp_path, request):
    return shutil.copytree(STORED / request.param, tmp_path / request.param)


def test_a_finished_run(stored):
    run = lidarctl.open_run(stored / "finished.h5")
    np.testing.assert_allclose(run.depth_m, DEPTH_M, atol=0.045)
    with h5py.File(run.path) as file:
        for name in set(file) & set(MAP_NAMES):
            np.testing.assert_array_equal(run.map(name), file[name])
        for name in COUNT_NAMES:
            np.testing.assert_array_equal(getattr(run, name), file[name])
        assert (run.status, run.labels.name) == ("finished", file.attrs.get("name", ""))
    assert run.header.calibration == Calibration.load(stored / "calibration.toml")
    pixel = run.pixel(1, 0)
    assert pixel.range_m[pixel.posterior.argmax()] == pytest.approx(run.depth_m[1, 0], abs=0.015)


def test_a_killed_run_resumes(stored):
    partial, whole = (lidarctl.open_run(stored / name) for name in ("killed.h5", "finished.h5"))
    assert partial.scanned.sum() == 4
    assert partial.table[partial.scanned].tobytes() == whole.table[partial.scanned].tobytes()
    assert np.array_equal(partial.armed[partial.scanned], whole.armed[partial.scanned])
    np.testing.assert_allclose(lidarctl.resume(partial.path).depth_m, DEPTH_M, atol=0.045)


def test_a_reconstructed_run(stored):
    run = lidarctl.open_run(stored / "reconstructed.h5")
    with h5py.File(run.path) as file:
        assert np.array_equal(run.depth_m, file["depth_m"])
    assert run.pixel(0, 0).detections.sum() == run.detections[0, 0].sum() > 0


def test_a_configuration_and_its_calibration(stored, scan):
    config = lidarctl.load_config(stored / "configuration.toml")
    tables = tomllib.loads((stored / "configuration.toml").read_text(encoding="utf-8"))
    assert stored.name == f"format-{tables.pop('format_version')}"
    for section, table in tables.items():
        for key, value in table.items():
            loaded = config.model_dump(mode="json")[section][key]
            assert loaded == (None if value == "auto" else value), (section, key)
    run = scan(config=config, calibration=stored / "calibration.toml")
    np.testing.assert_allclose(run.depth_m, DEPTH_M, atol=0.045)


@VERSION_1
def test_the_figures_that_the_first_release_gave(stored):
    run = lidarctl.open_run(stored / "finished.h5")
    np.testing.assert_allclose(run.depth_m, DEPTH_M, atol=1e-4)
    assert (run.detections.sum(), run.armed.sum()) == (45_737, 2_851_069)


@VERSION_1
def test_a_stored_configuration_keeps_what_was_then_the_default(stored):
    config = lidarctl.load_config(stored / "configuration.toml")
    assert config.emulator.short_reads == "early"
    lidarctl.save_config(config, stored / "again.toml")
    assert (stored / "again.toml").read_text(encoding="utf-8").startswith("format_version = 4")


@VERSION_1
def test_a_run_says_the_new_version_before_its_journal_does(stored):
    """Or a release that reads only version 1 would skip the journal, and resume over it."""
    before = lidarctl.open_run(stored / "killed.h5").detections
    writer = RunWriter(lidarctl.Run, stored / "killed.h5")
    with h5py.File(stored / "killed.h5") as file:
        assert file.attrs["format_version"] == 4
        assert np.array_equal(file["detections"], before)
    assert (stored / "killed.h5.journal").read_bytes().startswith(b"lidarctl journal 4 ")
    writer.close("stopped")


@pytest.mark.parametrize("stored", ["format-3", "format-4"], indirect=True)
def test_a_killed_sweep_keeps_its_strokes_and_resumes(stored):
    partial = lidarctl.open_run(stored / "killed-sweep.h5")
    before = partial.detections
    assert partial.status == "interrupted" and before.any()
    run = lidarctl.resume(partial.path)
    assert run.status == "finished" and (run.detections >= before).all()
    np.testing.assert_allclose(run.depth_m, run.truth_depth_m, atol=0.045)
