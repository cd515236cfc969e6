import numpy as np
import pytest
import tifffile
from plyfile import PlyData

from lidarctl import export

BIN_M = 100e-12 * 299_792_458 / 2
OPTIONS = {"bin_ps": 100, "pulse_sigma_ps": 200, "surfaces": 2}


@pytest.fixture(params=[None, 10**5])
def run(rates, rebuild, request):
    """A net in the left half, as strong as the wall behind it in the top rows, else stronger."""
    net, signal = (
        np.where(np.arange(16) < 8, 20.5, np.nan) * np.ones((16, 1)),
        np.full((16, 16), 80),
    )
    signal[:8] = 25
    flux = rates(net, 200, signal, 0) + rates(np.full((16, 16), 150.5), 200, 25, 40)
    return rebuild(np.random.default_rng(1).poisson(flux), cycles=request.param, **OPTIONS)


def test_both_surfaces_are_found_and_the_stronger_comes_first(run):
    both = np.sort([run.depth_m[:, :8], run.second_depth_m[:, :8]], axis=0) / BIN_M
    assert both[0] == pytest.approx(20.5, abs=2)
    assert both[1] == pytest.approx(150.5, abs=2)
    assert min(run.confidence.min(), run.second_confidence[:, :8].min()) > 0.99
    assert (run.signal_per_pulse >= run.map("second_signal_per_pulse")).all()
    assert run.depth_m[8:, :8] / BIN_M == pytest.approx(20.5, abs=2)
    assert run.second_confidence[:, 8:].max() < 0.9


def test_every_export_holds_both(run, tmp_path):
    sure = run.second_confidence >= 0.5
    vertices = PlyData.read(export(run, tmp_path / "a.ply"))["vertex"]
    ranges_m = np.linalg.norm([vertices[axis] for axis in "xyz"], axis=0)
    assert ranges_m[vertices["surface"] == 1] == pytest.approx(run.depth_m.ravel())
    assert ranges_m[vertices["surface"] == 2] == pytest.approx(run.second_depth_m[sure])
    pages = tifffile.imread(export(run, tmp_path / "a.tif"))
    assert pages[1] == pytest.approx(run.second_depth_m, nan_ok=True)
    table = np.genfromtxt(export(run, tmp_path / "a.csv"), delimiter=",", names=True)
    assert table["second_depth_m"] == pytest.approx(run.second_depth_m.ravel(), nan_ok=True)
    with np.load(export(run, tmp_path / "a.npz", min_confidence=0.5)) as arrays:
        assert np.array_equal(np.isfinite(arrays["second_z_m"]), sure)


@pytest.mark.parametrize(("signal", "ambient"), [(5, 2), (30, 100), (1e5, 1e3), (1e5, 1e6)])
def test_one_surface_is_not_taken_for_two(rates, rebuild, signal, ambient):
    rng = np.random.default_rng(2)
    cube = rng.poisson(rates(rng.uniform(0, 200, (20, 20)), 200, signal, ambient))
    assert (rebuild(cube, **OPTIONS).second_confidence > 0.9).mean() <= 0.01
    assert not rebuild(cube, **OPTIONS | {"surfaces": 1}).summary()["notices"]


def test_peaks_within_the_tolerance_are_one_surface(rates, rebuild):
    flux = rates(np.array([90.0, 100.0]), 400, 500, 10, 0.7).sum(axis=0)
    run = rebuild(np.random.default_rng(3).poisson(flux), bin_ps=20, pulse_sigma_ps=14)
    assert not run.summary()["notices"]
