"""Other people's recordings, against the reference values that go with them."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.io import loadmat


@pytest.mark.parametrize(("prior", "median_mm"), [(None, 10), ("spatial", 3)])
def test_face(data_file, rebuild, prior, median_mm):
    cells = loadmat(data_file("lidar/data_mannequin_face_truth.mat"))["D_true"][:340, 2:342]
    reference = np.vectorize(lambda cell: float(cell.item()))(cells)
    run = rebuild(data_file("lidar/data_face.mat"), bin_ps=8, prior=prior)
    for beyond in (3620, 4000):  # The face alone, then with its ears and neck.
        errors_mm = 1e3 * (run.depth_m - reference * run.timing.bin_m)[reference < beyond]
        errors_mm = np.nan_to_num(np.abs(errors_mm - np.nanmedian(errors_mm)), nan=np.inf)
        assert np.median(errors_mm) <= median_mm
        assert (errors_mm <= 60).mean() >= 0.95
    view = run.pixel(170, 170)
    assert np.flatnonzero(view.detections).tolist() == [
        3557,
        3565,
        3568,
        3574,
        3576,
        3600,
        3651,
        3906,
    ]
    assert not view.armed[:1000].any()


def test_chart_shows_its_squares(data_file, rebuild):
    depth_m = rebuild(data_file("lidar/data_chart_depth.mat"), bin_ps=8, prior="spatial").depth_m
    # The board is curved, so each square of the top rows is compared with the gaps beside it.
    for row in (36, 92):
        for column in (46, 100, 154, 210):
            left, square, right = (
                np.median(depth_m[row - 6 : row + 6, middle - 6 : middle + 6])
                for middle in (column - 27, column, column + 27)
            )
            assert (left + right) / 2 - square > 0.005


def test_building_shows_its_outline(data_file, rebuild):
    path = data_file("lidar/21km_K11_night.mat")
    run = rebuild(path, unit_ps=1, bin_ps=500, prior="spatial")
    sure = run.confidence > 0.9
    assert sure[105:120, 40:200].mean() > 0.95
    assert sure[:55, 85:155].mean() < 0.02  # The sky between the towers.
    assert 664 < run.depth_m[sure].min() < run.depth_m[sure].max() < 694.1


def test_imaging_ptu_gives_its_ring(data_file, rebuild):
    run = rebuild(data_file("picoquant/ptu_stack_FLIM_z2.ptu"))
    photons = run.detections.sum(axis=2)
    assert (photons.shape, photons.sum()) == ((256, 256), 348_947)
    signal = ndimage.uniform_filter(run.signal_per_pulse, 5)
    hole = signal[150, 160]
    assert min(signal[178, 160], signal[140, 195], signal[150, 125]) > 2 * hole
    assert hole > 3 * signal[:, :40].mean()


@pytest.mark.parametrize(
    ("name", "options", "photons", "peak_code"),
    [
        ("Point_1.pt3", {}, 191_790, 104),
        ("Point_1.pt3", {"dead_time_ns": 90, "bin_ps": 100}, 191_790, 104),
        ("tttr_data.out", {"bin_ps": 16, "period_ns": 25}, 80_086, 51),
    ],
)
@pytest.mark.filterwarnings("ignore:.*scanner markers but no picture size")
@pytest.mark.filterwarnings("ignore:.*show a second return")
def test_points(data_file, rebuild, name, options, photons, peak_code):
    run = rebuild(data_file(f"picoquant/{name}"), **options)
    assert run.detections.sum() == photons
    # A fluorescence decay has a broad top.
    assert run.depth_m[0, 0] == pytest.approx(peak_code * 16e-12 * 299_792_458 / 2, abs=0.08)
