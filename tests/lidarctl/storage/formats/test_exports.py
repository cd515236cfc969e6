import csv
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from plyfile import PlyData
from scipy.io import loadmat

import lidarctl
from lidarctl import InputError, PixelsDone, ScanController, export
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
    assert points[0, 0] < 0 < points[0, 1]  # Row 0, column 0 is at the top left.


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
