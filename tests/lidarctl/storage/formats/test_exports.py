import csv
import dataclasses
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image
from plyfile import PlyData
from scipy.io import loadmat

import lidarctl
from lidarctl import InputError, PixelsDone, ScanController, export
from lidarctl.storage.config_file import from_toml
from lidarctl.storage.formats.exports import EXPORT_FORMATS


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Some pixels see sky, so not all are confident."""
    out = tmp_path_factory.mktemp("run") / "run.h5"
    settings = {"scene.sky_share": 0.3}
    return lidarctl.scan(out=out, scene="random", size=(6, 9), gating="search", settings=settings)


def read_depth_m(path):
    if path.suffix == ".csv":
        depth_m = np.full((6, 9), np.nan)
        with path.open(newline="") as stream:
            for line in csv.DictReader(stream):
                depth_m[int(line["row"]), int(line["column"])] = float(line["depth_m"])
        return depth_m
    if path.suffix == ".tif":
        with Image.open(path) as image:
            return np.asarray(image)
    if path.suffix == ".mat":
        return loadmat(path)["depth_m"]
    with np.load(path) as arrays:
        return dict(arrays)["depth_m"]


@pytest.mark.parametrize("name", ["a.csv", "a.tif", "a.mat", "a.npz", "a.NPZ"])
@pytest.mark.parametrize("least", [None, 0.9])
def test_depths_are_read_back(run, tmp_path, name, least):
    expected = np.where(run.confidence >= (least or 0), run.depth_m, np.nan)
    assert np.isnan(expected).any() == bool(least)
    path = export(run.path, tmp_path / name, min_confidence=least)
    assert read_depth_m(path) == pytest.approx(expected, rel=1e-6, nan_ok=True)


def test_a_cloud_holds_the_confident_pixels(run, tmp_path):
    vertices, kept = PlyData.read(export(run, tmp_path / "a.ply"))["vertex"], run.confidence >= 0.5
    assert 0 < len(vertices) == kept.sum() < kept.size
    ranges_m = np.linalg.norm([vertices[axis] for axis in "xyz"], axis=0)
    assert ranges_m == pytest.approx(run.depth_m[kept])
    assert vertices["confidence"] == pytest.approx(run.confidence[kept])
    assert vertices["signal"] == pytest.approx(run.signal_per_pulse[kept])


def test_a_flat_wall_is_flat(tmp_path):
    wide = {"scan.fov_x_deg": 50}
    run = lidarctl.scan(
        out=tmp_path / "a.h5", scene="wall", size=(12, 12), exposure_us=1000, settings=wide
    )
    vertices = PlyData.read(export(run, tmp_path / "a.ply"))["vertex"]
    points = np.stack([vertices[axis] for axis in "xyz"], axis=1)
    assert np.ptp(run.depth_m) > 0.3
    assert np.linalg.svd(points - points.mean(axis=0))[1][-1] / np.sqrt(len(points)) < 0.003


@pytest.mark.parametrize(("axes", "sign"), [(None, -1), ("y-down", -1), ("Y_up", 1)])
def test_a_cloud_is_no_mirror_image_unless_asked(run, tmp_path, axes, sign):
    cloud = PlyData.read(export(run, tmp_path / "a.ply", axes=axes, min_confidence=0))
    points = np.stack([cloud["vertex"][axis] for axis in "xyz"], axis=1).reshape(6, 9, 3)
    top_left, top_right, bottom_left = points[0, 0], points[0, -1], points[-1, 0]
    assert np.sign(np.cross(top_right - top_left, top_left - bottom_left) @ top_left) == sign
    assert top_left[0] < 0 < top_left[2]
    assert ("right-handed" in cloud.comments[0]) == (sign < 0)


def test_tables_keep_y_up_unless_asked(run, command, tmp_path):
    assert command("export", run.path, "up.mat")[0] == 0
    assert command("export", run.path, "down.mat", "--axes", "y-down")[0] == 0
    up, down = (loadmat(tmp_path / name) for name in ("up.mat", "down.mat"))
    assert up["y_m"] == pytest.approx(run.points_m()[..., 1])
    assert up["y_m"][0].min() > 0
    assert down["y_m"] == pytest.approx(-up["y_m"])
    assert "y down" in down["axes"][0]
    status, _, errors = command("export", run.path, "--axes", "x-up")
    assert (status, "y-down is x right" in errors) == (2, True)


def test_a_tiff_carries_its_angles(scan, tmp_path):
    run = scan({"scan.fov_y_deg": 20, "scan.centre_x_deg": 5}, size=(2, 8))
    with tifffile.TiffFile(export(run, tmp_path / "a.tif")) as file:
        assert file.pages[0].resolution == pytest.approx((1 / 2.5, 1 / 10))
        stated = [file.imagej_metadata[key] for key in ("unit", "xorigin", "yorigin")]
        assert stated == ["degree", 2, 1]


@pytest.mark.parametrize("name", ["würfel_測定_𠮷", 'C:\\測定\\"a"', "it's \\ü"])
def test_matlab_gets_a_whole_configuration_in_any_alphabet(run, tmp_path, name):
    run = lidarctl.open_run(run.path)
    run.header = dataclasses.replace(run.header, config=run.config.updated({"scene.source": name}))
    text = loadmat(export(run, tmp_path / "a.mat"))["configuration"][0]
    assert text.isascii()
    assert from_toml(text) == run.config


def test_figures_are_what_their_endings_say(run, tmp_path):
    with Image.open(export(run, tmp_path / "a.png")) as image:
        assert image.format == "PNG"
        assert np.asarray(image.convert("L")).std() > 20
    assert ElementTree.parse(export(run, tmp_path / "a.svg")).getroot().tag.endswith("svg")
    assert export(run, tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_a_run_in_progress_is_exported_and_described(tmp_path):
    controller, seen = ScanController(lidarctl.configure(size=(40, 40)), tmp_path / "a.h5"), []

    def look(event):
        if isinstance(event, PixelsDone) and not seen:
            seen.extend([event, lidarctl.info(controller.path)])
            for ending in (".ply", ".csv", ".npz"):
                export(controller.path, tmp_path / f"a{ending}", min_confidence=0)
            controller.stop()

    controller.subscribe(look)
    controller.run()
    done, facts = seen
    assert len(PlyData.read(tmp_path / "a.ply")["vertex"]) == len(done.places) < 1600
    assert len((tmp_path / "a.csv").read_text().splitlines()) == len(done.places) + 1
    assert (facts["status"], facts["pixels"]) == ("interrupted", len(done.places))
    assert facts["photons"] == done.counts[:, 0].sum()


def test_bad_requests_change_nothing(run, tmp_path):
    (tmp_path / "a.csv").write_text("kept")
    with pytest.raises(InputError, match="--overwrite"):
        export(run, tmp_path / "a.csv")
    with pytest.raises(InputError, match=", ".join(EXPORT_FORMATS)):
        export(run, tmp_path / "a.xyz")
    with pytest.raises(InputError, match="from 0 to 1"):
        export(run, tmp_path / "b.csv", min_confidence=90)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
    assert export(run, tmp_path / "a.csv", overwrite=True).read_text().startswith("row,column")
