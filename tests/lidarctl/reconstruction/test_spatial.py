import numpy as np
import pytest

BIN_M = 100e-12 * 299_792_458 / 2


@pytest.fixture
def positions():
    """A slope with a raised square and a strip of sky."""
    image = 200 + 0.2 * np.arange(48) + np.zeros((48, 1))
    image[20:36, 16:32] = 90
    image[:10] = np.nan
    return image


@pytest.mark.parametrize("cycles", [None, 1000])
def test_two_photons_a_pixel_give_sharp_edges_and_fine_depths(rates, rebuild, positions, cycles):
    cube = np.random.default_rng(1).poisson(rates(positions, 300, 2, 2))
    plain, spatial = (
        rebuild(cube, bin_ps=100, cycles=cycles, prior=prior) for prior in ("uniform", "spatial")
    )
    surface = np.isfinite(positions)
    before, after = (np.abs(run.depth_m / BIN_M - positions) for run in (plain, spatial))
    assert (before[surface] < 3).mean() < 0.75
    assert (after[surface] < 3).mean() > 0.97
    assert np.nanmedian(after) < 0.4 < 1 < np.nanmedian(before)
    assert (after[19:37, 15:33] < 3).mean() > 0.9
    assert (spatial.confidence[:9] > 0.9).mean() < 0.03
    view = spatial.pixel(28, 24)
    assert view.prior.argmax() == pytest.approx(90, abs=2)
    assert view.range_m[view.posterior.argmax()] == pytest.approx(view.depth_m, abs=BIN_M)


def test_a_bright_pixel_overrules_its_neighbours(rates, rebuild):
    positions = np.full((12, 12), 200.0)
    positions[5, 5] = 50
    cube = np.random.default_rng(2).poisson(rates(positions, 300, 20, 5))
    run = rebuild(cube, bin_ps=100, prior="spatial")
    assert run.depth_m / BIN_M == pytest.approx(positions, abs=2)


def test_a_single_pixel_has_no_neighbours_to_lean_on(rates, rebuild):
    histogram = np.random.default_rng(3).poisson(rates(77.0, 300, 500, 100))
    assert rebuild(histogram, bin_ps=100, prior="spatial").depth_m / BIN_M == pytest.approx(
        77, abs=0.5
    )
