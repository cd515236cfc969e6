"""Outputs never cost an input, whatever they are called."""

import errno
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import lidarctl
from lidarctl import InputError, RunError
from lidarctl.storage import files
from lidarctl.storage.runs.lock import RunLock


def linked(make):
    def spell():
        try:
            make()
        except (OSError, NotImplementedError):
            pytest.skip("This system allows no such link.")
        if not Path("link").exists():
            pytest.skip("This system only pretends to make such a link.")
        return "link/in.npy" if Path("link").is_dir() else "link"

    return spell


SPELLINGS = {
    "plain": lambda: "in.npy",
    "through a new folder": lambda: "new/../in.npy",
    "hard link": linked(lambda: os.link("in.npy", "link")),
    "symbolic link": linked(lambda: Path("link").symlink_to("in.npy")),
    "linked folder": linked(lambda: Path("link").symlink_to(Path.cwd(), True)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_input_is_known_under_any_spelling(tmp_path, monkeypatch, spelling):
    monkeypatch.chdir(tmp_path)
    Path("in.npy").write_bytes(b"data")
    other, file = Path(SPELLINGS[spelling]()), tmp_path / "in.npy"
    with pytest.raises(InputError, match="is an input"):
        files.require_new(other, True, [None, "unrelated", file])
    if other.exists():
        with pytest.raises(InputError, match="is an input"):
            files.require_new(file, True, [other])


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    np.savez(folder / "scene.npz", depth_m=np.full((2, 2), 3.0))
    np.save(folder / "pulse.npy", [0, 1, 5, 9, 4, 1, 0])
    Image.fromarray(np.full((2, 2), 3000, np.uint16)).save(folder / "room.png")
    (folder / "lab.toml").write_text('[rig]\nkind = "emulated"\n[prior]\nunit = "mm"\n')
    shutil.copy(Path(__file__).parents[2] / "stored/format-1/calibration.toml", folder / "cal.toml")
    lidarctl.scan(scene=folder / "scene.npz", out=folder / "r.h5")
    return folder


PULSE = "--set laser.pulse_file=pulse.npy --set laser.pulse_bin_ps=100"


@pytest.mark.parametrize(
    "line",
    [
        "scan --scene r.h5 --out r.h5",
        "scan --scene scene.npz --out scene.npz",
        "scan lab.toml --out lab.toml",
        "scan lab.toml --prior room.png --out room.png",
        "scan lab.toml --calibration cal.toml --out cal.toml",
        f"scan {PULSE} --out pulse.npy",
        "calibrate lab.toml --steps dark --yes --out lab.toml",
        f"calibrate lab.toml {PULSE} --steps dark --yes --out pulse.npy",
        "reconstruct r.h5 --out r.h5",
        "reconstruct r.h5 --prior room.png --set prior.unit=mm --out room.png",
        f"reconstruct r.h5 {PULSE} --out pulse.npy",
        "export r.h5 scene.npz",
    ],
)
def test_no_command_writes_over_an_input(inputs, command, monkeypatch, line):
    monkeypatch.chdir(inputs)
    before = {path: path.read_bytes() for path in inputs.iterdir()}
    status, _, error = command(*line.split(), "--overwrite")
    assert status == 2
    assert "is an input" in error or "being read" in error
    assert {path: path.read_bytes() for path in inputs.iterdir()} == before


def test_a_picture_gives_way_to_the_prior(inputs, command):
    prior = Path(shutil.copy(inputs / "room.png", "room.png"))
    line = "scan --size 2x2 --prior room.png --set prior.unit=mm --out room.h5 --overwrite"
    assert command(*line.split())[0] == 0
    assert prior.read_bytes() == (inputs / "room.png").read_bytes()
    assert Path("room-2.png").exists()


@pytest.mark.parametrize(
    ("name", "picture", "second"),
    [
        ("gain_0.5", "gain_0.5.png", "gain_0.5-2"),
        ("gain_0.5.H5", "gain_0.5.png", "gain_0.5-2.H5"),
        ("wall.v2", "wall.v2.png", "wall.v2-2"),
        ("測定.png", "測定-2.png", "測定-2.png"),
    ],
)
def test_dots_belong_to_the_name(tmp_path, name, picture, second):
    (tmp_path / name).touch()
    assert files.picture_path(tmp_path / name, True).name == picture
    assert files.unused_path(tmp_path / name).name == second


@pytest.mark.skipif(sys.platform == "win32", reason="There the limit is on the whole path.")
@pytest.mark.parametrize("name", ["n" * 244, "測" * 81], ids=["letters", "kanji"])
def test_a_long_name_works_or_is_refused_at_once(tmp_path, name):
    with pytest.raises(InputError, match="Shorten it"):
        lidarctl.scan(size=(1, 1), out=tmp_path / f"{name}nn.h5")
    assert not list(tmp_path.iterdir())
    for _ in range(2):
        run = lidarctl.scan(size=(1, 1), out=tmp_path / f"{name}.h5", overwrite=True)
    assert (run.status, list(tmp_path.iterdir())) == ("finished", [run.path])


def test_two_scans_that_chose_one_name_both_run(tmp_path, monkeypatch):
    monkeypatch.setattr("lidarctl.api.controller.fresh_run_path", lambda: tmp_path / "scan.h5")
    first, second = (lidarctl.ScanController(lidarctl.configure(size=(1, 1))) for _ in range(2))
    held = RunLock(tmp_path / "scan.h5")
    assert first.run().path.name == "scan-2.h5"
    assert second.run().path.name == "scan-3.h5"
    held.release()


def denied(*arguments, **keywords):
    raise PermissionError(errno.EACCES, "Access is denied")


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    tries = []
    monkeypatch.setattr(Path, "open", lambda *arguments: tries.append(arguments) or denied())
    with pytest.raises(InputError, match=r"Cannot write in .* Choose another folder"):
        files.require_new(tmp_path / "a.h5")
    assert len(tries) == 1


def test_an_output_that_is_held_open_is_found_before_the_scan(tmp_path, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    monkeypatch.setattr("lidarctl.acquisition.bench.instruments.Instruments.open", pytest.fail)
    if sys.platform != "win32":
        monkeypatch.setattr(Path, "replace", denied)
    with (tmp_path / "a.h5").open("wb"), pytest.raises(RunError, match="Close any program"):
        lidarctl.scan(rig="emulated", out=tmp_path / "a.h5", overwrite=True)


def test_an_input_that_is_held_open_is_not_called_damaged(inputs, monkeypatch):
    monkeypatch.setattr(Path, "open", denied)
    with pytest.raises(InputError, match="Close any program"):
        files.read_arrays(inputs / "scene.npz")


def test_the_limit_is_on_all_that_an_archive_unpacks_to(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "a.npz", a=np.zeros(1000), b=np.zeros(1000))
    monkeypatch.setattr(files, "MAX_ARRAY_BYTES", 10_000)
    with pytest.raises(InputError, match="over the limit"):
        files.read_arrays(tmp_path / "a.npz")
