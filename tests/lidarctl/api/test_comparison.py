import numpy as np
import pytest
from PIL import Image

from lidarctl import InputError
from lidarctl.api.comparison import compare

# Different in every pixel, with sky in one corner.
DEPTH_M = 1 + 0.9 * np.arange(4)[:, None] + 0.4 * np.arange(6)
DEPTH_M[0, 5] = np.nan


@pytest.fixture
def scan_of(scan, tmp_path):
    def take(depth_m, settings=None, **flags):
        np.savez(tmp_path / "ramp.npz", depth_m=depth_m, signal_per_pulse=0.5, ambient_per_ns=0.02)
        return scan(settings, scene=tmp_path / "ramp.npz", **{"exposure_us": 100} | flags)

    return take


def test_what_has_moved_come_or_gone_disagrees(scan_of):
    moved_m = DEPTH_M.copy()
    moved_m[1, :3] += 0.3
    moved_m[3, 0] = np.nan
    first, second = scan_of(DEPTH_M), scan_of(moved_m, exposure_us=200)
    compared = compare(first.path, second)

    assert compared.difference_m == pytest.approx(moved_m - DEPTH_M, abs=0.02, nan_ok=True)
    summary = compared.summary()
    agreement = summary["agreement"]
    assert (agreement["share"], agreement["only_in_a"], agreement["only_in_b"]) == (20 / 24, 1, 0)
    assert 0 < agreement["rms_difference_m"] < 0.01
    assert summary["light_ratio"] == pytest.approx(2, rel=0.01)
    assert ("Exposure", "100 µs a pixel", "200 µs a pixel", "2") in compared.table()


def test_a_finer_region_is_matched_to_its_parent_by_direction(scan_of):
    whole = scan_of(DEPTH_M)
    framing = {"scan.region": (0.5, 0.5, 1, 1), "scan.fov_y_deg": whole.grid.fov_y_deg}
    part = scan_of(DEPTH_M, framing, size=(6, 9))

    compared = compare(whole, part)
    assert compared.common[2:, 3:].sum() == compared.common.sum() == 6
    assert compared.agreement()["share"] == 1
    assert "The pixels differ" in compare(part, whole).cautions()[0] and compared.aligned
    assert compare(part, whole).agreement()["pixels"] == 54


def test_runs_that_look_elsewhere_are_refused(scan):
    with pytest.raises(InputError, match="no direction in common"):
        compare(scan(size=(2, 2)), scan({"scan.centre_x_deg": 30}, size=(2, 2)))


def test_a_doubtful_depth_is_grey_as_in_a_runs_own_picture(scan_of):
    sure, doubtful = scan_of(DEPTH_M), scan_of(DEPTH_M)
    doubtful.table["confidence"][2, :2] = 0.3
    figure = compare(sure, doubtful).plot()
    a, b = ([image.get_array().count() for image in axes.images] for axes in figure.axes[:4:2])
    assert (a, b) == ([23, 1], [23, 2, 1])  # Depths, any grey ones, and the sky.
    assert "confidence below 0.5" in [text.get_text() for text in figure.legends[0].texts]


def test_the_picture_replaces_nothing_unasked(scan_of, tmp_path):
    compared = compare(run := scan_of(DEPTH_M), run)
    picture = compared.save_picture(tmp_path / "both.png")
    assert len(Image.open(picture).getcolors(1 << 20)) > 100
    for out, complaint in ((picture, "exists already"), (run.path, "no picture")):
        with pytest.raises(InputError, match=complaint):
            compared.save_picture(out)
