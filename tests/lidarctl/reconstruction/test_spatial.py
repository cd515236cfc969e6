import numpy as np
import pytest
from scipy import ndimage

BIN_M = 100e-12 * 299_792_458 / 2


@pytest.fixture
def positions():
    """A slope with a raised square and a strip of sky."""
    image = 200 + 0.2 * np.arange(48) + np.zeros((48, 1))
    image[20:36, 16:32] = 90
    image[:10] = np.nan
    return image


@pytest.mark.parametrize("cycles", [None, 1000])
@pytest.mark.filterwarnings("ignore:No return was found")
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


@pytest.mark.parametrize(
    ("options", "added_m"),
    [
        ({}, 0),
        ({"settings": {"rig.time_zero_ps": -60_000_000}}, 8993.77),
        ({"period_ns": 10_000, "range_m": (9700, 9800)}, 8993.77),
    ],
)
def test_a_far_mast_stands_in_an_empty_sky(save_cells, rebuild, options, added_m):
    rng, mast_ps = np.random.default_rng(4), 5_050_000 + 100 * np.arange(40)

    def photons(row, column):
        ambient = rng.uniform(5_000_000, 5_200_000, rng.poisson(0.2))
        signal = rng.normal(mast_ps[row], 400, rng.poisson(15) * (15 <= column < 25))
        return np.append(ambient, signal).astype(np.int32)

    path = save_cells([[photons(row, column) for column in range(40)] for row in range(40)])
    run = rebuild(path, unit_ps=1, bin_ps=500, prior="spatial", **options)
    assert np.array_equal(np.argwhere(run.confidence >= 0.5)[:, 1], np.tile(range(15, 25), 40))
    expected_m = np.tile(added_m + mast_ps[:, None] / 100 * BIN_M, 10)
    assert run.depth_m[:, 15:25] == pytest.approx(expected_m, abs=0.1)


@pytest.mark.parametrize(
    ("signal", "ambient", "cycles"), [(1, 0.2, None), (1, 5, None), (10, 300, None), (2, 2, 1000)]
)
@pytest.mark.filterwarnings("ignore:No return was found")
def test_confidence_is_the_share_that_is_right(rates, rebuild, signal, ambient, cycles):
    """On a rippled slope with poles and lone pixels before it, under a sky."""
    rng = np.random.default_rng(5)
    positions = 100 + 0.3 * np.arange(48)[:, None] + 2 * np.sin(np.arange(48))
    positions[:14], positions[:, [9, 30, 31]] = np.nan, 40
    positions[rng.random((48, 48)) < 0.005] = 170
    cube = rng.poisson(rates(positions, 200, signal, ambient, 1.8))
    run = rebuild(cube, bin_ps=100, pulse_sigma_ps=180, prior="spatial", cycles=cycles)
    right = np.abs(run.depth_m - positions * BIN_M) <= 0.045
    sure, kept = run.confidence > 0.99, run.confidence > 0.5
    assert sure.sum() > 50
    assert right[sure].mean() >= 0.99
    assert right[kept].mean() == pytest.approx(run.confidence[kept].mean(), abs=0.035)
    open_sky = ndimage.binary_erosion(np.isnan(positions), iterations=2, border_value=1)
    assert kept[open_sky].mean() < 0.025
