import h5py
import numpy as np
import pytest

from lidarctl import InputError, ScanController

BIN_M = 100e-12 * 299_792_458 / 2


def circular(error, bins):
    return (error + bins / 2) % bins - bins / 2


def test_depths_and_pulse_come_from_the_photons_alone(rates, rebuild):
    rng = np.random.default_rng(1)
    positions = rng.uniform(0, 400, (20, 20))
    positions[0, :2] = 0.3, 399.7
    cube = rng.poisson(rates(positions, 400, 60, 80))
    run = rebuild(cube, bin_ps=100)
    errors = circular(run.depth_m / BIN_M - positions, 400)
    assert np.abs(errors).max() < 1.5
    assert errors.std() < 0.33  # The bound for 60 photons is 2 / √60 = 0.26.
    assert abs(errors.mean()) < 0.15
    assert run.header.pulse.fwhm_s == pytest.approx(2.355 * 200e-12, rel=0.12)
    assert np.array_equal(run.detections, cube)
    cycles = run.header.source.cycles
    assert run.signal_per_pulse.mean() * cycles == pytest.approx(60, rel=0.05)
    assert run.ambient_per_ns.mean() * cycles * 40 == pytest.approx(80, rel=0.05)


def test_bright_returns_are_placed_far_finer_than_a_bin(rates, rebuild):
    rng = np.random.default_rng(2)
    positions = rng.uniform(10, 110, (3, 3))
    run = rebuild(rng.poisson(rates(positions, 128, 1e6, 1e5)), bin_ps=100, pulse_sigma_ps=200)
    assert np.abs(run.depth_m / BIN_M - positions).max() < 0.03


def test_confidence_is_the_share_that_is_right(rates, rebuild):
    rng = np.random.default_rng(3)
    positions = rng.uniform(0, 300, (50, 50))
    positions[rng.random((50, 50)) < 0.1] = np.nan
    run = rebuild(rng.poisson(rates(positions, 300, 5, 25)), bin_ps=100, pulse_sigma_ps=200)
    right = np.abs(circular(run.depth_m / BIN_M - positions, 300)) <= 0.045 / BIN_M
    for low, high in ((0, 0.5), (0.5, 0.9), (0.9, 1)):
        group = (run.confidence > low) & (run.confidence <= high)
        assert group.sum() > 200
        assert right[group].mean() == pytest.approx(run.confidence[group].mean(), abs=0.06)


def test_what_the_file_did_not_say_is_not_claimed(rates, rebuild):
    cube = np.random.default_rng(5).poisson(rates(np.full((4, 5), 30.0), 64, 20, 5))
    cube[0, 0] = 0
    run = rebuild(cube, bin_ps=100)
    summary = run.summary()
    assert [summary[key] for key in ("gating", "cycles", "mean_exposure_s")] == [None] * 3
    assert (summary["rig"], summary["pile_up_corrected"]) == ("recording", False)
    assert summary["origins"] == {
        "bin_width": "option",
        "period": "assumed",
        "cycles": "unknown",
        "pulse": "estimated",
        "field_of_view": "assumed",
    }
    assert np.isnan(run.depth_m).sum() == 1
    assert run.confidence[0, 0] == 0
    with pytest.raises(InputError, match="nothing to resume"):
        ScanController.resuming(run.path).run()


def test_ambient_light_alone_gives_no_pulse_and_no_confidence(rebuild):
    run = rebuild(np.random.default_rng(6).poisson(0.1, (20, 20, 300)), bin_ps=100)
    assert run.header.source.origins["pulse"] == "assumed"
    assert (run.confidence > 0.9).mean() < 0.01


@pytest.mark.parametrize("cycles", [None, 10_000])
def test_a_window_far_from_the_pulse_keeps_its_true_range(save_cells, rebuild, cycles):
    rng = np.random.default_rng(7)
    times_ps = rng.uniform(4_440_000, 4_470_000, (8, 8))

    def photons(time_ps):
        ambient = rng.uniform(4_430_000, 4_480_000, 40)
        return np.append(rng.normal(time_ps, 300, 40), ambient).astype(np.int32)

    path = save_cells([[photons(time_ps) for time_ps in row] for row in times_ps])
    run = rebuild(path, unit_ps=1, bin_ps=100, period_ns=10_000, cycles=cycles)
    assert run.depth_m == pytest.approx(times_ps / 100 * BIN_M, abs=0.04)
    view = run.pixel(3, 3)
    assert view.range_m[view.posterior.argmax()] == pytest.approx(view.depth_m, abs=BIN_M)
    with h5py.File(run.path) as file:
        assert file["detections"].shape == (8, 8, 500)
        assert file.attrs["period_s"] == pytest.approx(10e-6)
        assert file.attrs["time_zero_s"] == pytest.approx(-4.43e-6)


@pytest.mark.parametrize(("unit_s", "unit_ps"), [(1e-10, None), (1.0, 1e12)])
def test_arrival_times_without_ambient_light(save_cells, rebuild, unit_s, unit_ps):
    rng = np.random.default_rng(8)
    times = rng.normal(300.0, 2, (5, 5, 40)) * 1e-10 / unit_s
    run = rebuild(save_cells(times if unit_ps else np.floor(times)), bin_ps=100, unit_ps=unit_ps)
    assert run.depth_m == pytest.approx(300 * BIN_M, abs=1.5 * BIN_M)
    assert run.confidence.min() > 0.99


def test_times_beyond_the_period_are_folded(save_cells, rebuild):
    rng = np.random.default_rng(9)
    times = rng.normal(123.0, 2, (2, 2, 60)).astype(int) + 500 * rng.integers(9, 999, (2, 2, 60))
    run = rebuild(save_cells(times), bin_ps=100, period_ns=50)
    assert run.timing.bins == 500
    assert run.depth_m == pytest.approx(123 * BIN_M, abs=BIN_M)


def test_codes_that_do_not_divide_the_bin_leave_no_comb(rebuild):
    cube = np.random.default_rng(10).poisson(0.5, (12, 12, 3125))
    run = rebuild(cube, unit_ps=16, bin_ps=100, pulse_sigma_ps=180)
    by_phase = run.detections.sum(axis=(0, 1)).reshape(125, 4).sum(axis=0)
    assert by_phase.sum() == cube.sum()
    assert by_phase / by_phase.mean() == pytest.approx(1, abs=0.015)


def test_a_reconstruction_can_be_reconstructed(rates, rebuild):
    cube = np.random.default_rng(11).poisson(rates(np.full((16, 16), 30.0), 64, 5, 5))
    first = rebuild(cube, bin_ps=100)
    assert np.array_equal(rebuild(first.path).depth_m, first.depth_m, equal_nan=True)
    moved = rebuild(first.path, settings={"rig.time_zero_ps": 1000})
    assert np.nanmedian(first.depth_m - moved.depth_m) == pytest.approx(10 * BIN_M)


@pytest.mark.warns("show a second return")
def test_a_depth_map_picks_between_two_returns(rates, rebuild, tmp_path):
    both = rates(np.full((6, 6), 30.0), 200, 6, 2) + rates(np.full((6, 6), 150.0), 200, 6, 2)
    np.savez(tmp_path / "map.npz", depth_m=np.full((6, 6), 150 * BIN_M), sigma_m=0.05)
    cube, options = np.random.default_rng(12).poisson(both), {"bin_ps": 100, "pulse_sigma_ps": 200}
    guided = rebuild(cube, prior=tmp_path / "map.npz", **options)
    assert (guided.depth_m > 1.5).mean() > (rebuild(cube, **options).depth_m > 1.5).mean() + 0.15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Pass --bin-ps"),
        ({"bin_ps": -1}, "positive"),
        ({"bin_ps": float("nan")}, "positive"),
        ({"bin_ps": 100, "estimator": "coates"}, "need the number of cycles"),
        ({"bin_ps": 100, "cycles": 10}, "more than its 10 cycles"),
        ({"bin_ps": 100, "cycles": 2**40}, "over the limit"),
        ({"bin_ps": 100, "period_ns": 1}, "longer than the period"),
        ({"bin_ps": 100, "dead_time_ns": 90}, "--cycles"),
        ({"bin_ps": 10, "unit_ps": 100}, "finer than"),
        ({"bin_ps": 5000, "unit_ps": 100}, "limits are"),
        ({"bin_ps": 100, "pulse_sigma_ps": 5000}, "over half"),
        ({"bin_ps": 100, "prior": "smooth"}, "no prior"),
        ({"bin_ps": 100, "settings": {"acquisition.gating": "fixed"}}, "no bearing"),
    ],
)
def test_bad_options_are_named_and_nothing_is_written(rebuild, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        rebuild(np.ones((2, 3, 64), int), **options)
    assert [path.name for path in tmp_path.iterdir()] == ["cube.npy"]
