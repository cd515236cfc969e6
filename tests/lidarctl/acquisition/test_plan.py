"""Priors from files, the sparse first pass and the second pass."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import lidarctl
from lidarctl import InputError
from lidarctl.storage.runs.accuracy import is_wrong

FLAGS = {"gating": "search", "stop_below": 0.01}
DEPTH_M = np.add.outer(np.linspace(1, 4, 24), np.linspace(0, 2.5, 32))


@pytest.fixture
def slope(scan, tmp_path):
    np.save(tmp_path / "slope.npy", DEPTH_M)
    return lambda settings=None, **flags: scan(
        settings, scene=tmp_path / "slope.npy", **FLAGS | flags
    )


def prior_peak_m(run, row, column):
    pixel = run.pixel(row, column)
    return pixel.range_m[pixel.prior.argmax()]


@pytest.mark.parametrize(
    ("name", "unit", "save"),
    [
        ("p.npz", "auto", lambda path: np.savez(path, depth_m=DEPTH_M.repeat(2, 0), sigma_m=0.05)),
        ("p.png", "mm", lambda path: Image.fromarray((DEPTH_M * 1e3).astype("u2")).save(path)),
        ("p.tif", "cm", lambda path: tifffile.imwrite(path, DEPTH_M * 100)),
        ("p.npy", "relative", lambda path: np.save(path, 7 - 3 * DEPTH_M[None, None])),
        ("p.npy", "relative", lambda path: np.save(path, 40 / DEPTH_M + 9)),
        ("p.npy", "inverse", lambda path: np.save(path, 40 / DEPTH_M + 9)),
    ],
)
def test_a_depth_map_guides_the_scan(slope, tmp_path, name, unit, save):
    save(tmp_path / name)
    run = slope({"prior.unit": unit, "prior.first_pass_pixels": 30}, prior=tmp_path / name)
    assert prior_peak_m(run, 20, 5) == pytest.approx(DEPTH_M[20, 5], abs=0.04)
    assert run.exposure_s.mean() < 20e-6  # About 48 µs without it.
    assert run.summary()["errors"]["wrong_share"] < 0.02


def test_alignment_and_no_opinion(slope, tmp_path):
    right_half = DEPTH_M[:, 16:].copy()
    right_half[0] = np.nan
    np.savez(tmp_path / "p.npz", depth_m=right_half[:, ::-1], sigma_m=0.05)
    run = slope({"prior.covers": [0, 1, 1, 0.5]}, prior=tmp_path / "p.npz")
    assert prior_peak_m(run, 3, 30) == pytest.approx(DEPTH_M[3, 30], abs=0.02)
    assert np.ptp(run.pixel(3, 2).prior) == np.ptp(run.pixel(0, 30).prior) == 0


def test_a_wrong_map_costs_time_but_not_the_depths(slope, tmp_path):
    np.savez(tmp_path / "p.npz", depth_m=DEPTH_M + 0.6, sigma_m=0.03)
    assert slope(prior=tmp_path / "p.npz").summary()["errors"]["wrong_share"] < 0.1


@pytest.mark.warns("prior.file, so it is not used")
def test_a_map_that_cannot_be_fitted_is_dropped_with_a_notice(slope, tmp_path):
    np.save(tmp_path / "p.npy", DEPTH_M)
    settings = {"prior.unit": "relative", "scene.signal_per_pulse": 0}
    run = slope(settings, prior=tmp_path / "p.npy", exposure_us=10)
    assert "too few sure depths" in run.summary()["notices"][0]
    assert run.scanned.all()


def test_a_bare_map_must_state_its_unit(slope, tmp_path):
    np.save(tmp_path / "p.npy", DEPTH_M)
    with pytest.raises(InputError, match=r"prior\.unit"):
        slope(prior=tmp_path / "p.npy")


def test_the_inspector_shows_the_prior_that_the_scan_used(scan):
    run = scan(size=(20, 30))
    for row, column in ((0, 0), (7, 0), (12, 17), (19, 29)):
        pixel = run.pixel(row, column)
        assert 1 - pixel.posterior.sum() == pytest.approx(run.no_return[row, column], abs=1e-5)


@pytest.mark.parametrize("flags", [{"gating": "thompson"}, {"stop_below": 0.1}])
def test_the_second_pass_mends_pixels_within_its_budget(scan, flags):
    first = scan(size=(32, 32), **flags)
    both = scan({"acquisition.second_pass_ms": 8}, size=(32, 32), **flags)
    assert both.exposure_s.sum() - first.exposure_s.sum() == pytest.approx(7.99e-3, abs=1.01e-5)
    assert both.account.rig_time_s == pytest.approx(both.exposure_s.sum())
    assert (both.detections >= first.detections).all()
    wrong_before, wrong_after = (is_wrong(r.depth_m, r.truth_depth_m).sum() for r in (first, both))
    assert wrong_after < 0.6 * wrong_before


@pytest.mark.parametrize(("tolerance_mm", "warned"), [(45, True), (80, False), (0, False)])
@pytest.mark.filterwarnings("ignore:The bins are too wide")
def test_a_tolerance_under_half_a_bin_is_warned_of(scan, tolerance_mm, warned):
    run = scan({"tcspc.bin_ps": 1000, "inference.tolerance_mm": tolerance_mm}, size=(1, 1))
    assert any("±74.9 mm" in notice for notice in run.summary()["notices"]) == warned


def test_pixels_that_are_slow_to_fit_are_saved_one_by_one(tmp_path):
    settings = {"laser.pulse_sigma_ps": 3000, "rig.threads": 1}
    config = lidarctl.configure(size=(1, 3), exposure_us=200, settings=settings)
    controller, events = lidarctl.ScanController(config, tmp_path / "r.h5"), []
    controller.subscribe(events.append)
    controller.run()
    assert [len(e.places) for e in events if isinstance(e, lidarctl.PixelsDone)] == [1, 1, 1]
