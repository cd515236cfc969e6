import numpy as np
import pytest

from lidarctl.inference.counting.counts import coates
from lidarctl.inference.estimate import estimate
from lidarctl.inference.priors.coded import decoded
from lidarctl.inference.priors.pixel_prior import prior_of
from lidarctl.inference.priors.surroundings import Surroundings


@pytest.fixture
def scan_depths(scan, tmp_path):
    def scan_them(depth_m, settings=None, **flags):
        np.save(tmp_path / "depths.npy", np.atleast_2d(depth_m))
        return scan(settings, scene=tmp_path / "depths.npy", **flags)

    return scan_them


def test_coates_undoes_pile_up():
    rates = np.linspace(0.01, 0.2, 30)
    armed = 1e9 * np.exp(rates - np.cumsum(rates))
    np.testing.assert_allclose(coates(armed * -np.expm1(-rates), armed), rates)


def test_coates_of_bins_that_never_or_always_fired():
    never, always = coates(np.array([0, 4]), np.array([0, 4]))
    assert np.isnan(never)
    assert always == pytest.approx(np.log(8))


@pytest.mark.parametrize("gating", ["uniform", "free-running", "thompson", "search"])
def test_depths_in_the_first_and_last_bins(scan_depths, gating):
    depth_m = np.array([0.008, 0.02, 7.475, 7.487])
    run = scan_depths(depth_m, gating=gating, exposure_us=20_000)
    np.testing.assert_allclose(run.depth_m[0], depth_m, atol=0.003)


@pytest.mark.parametrize(
    ("estimator", "refinement", "least_mm", "most_mm"),
    [("map", "auto", 0, 1.2), ("coates", "auto", 0, 1.5), ("map", "none", 4, 4.7)],
)
def test_refinement_between_bins(scan_depths, estimator, refinement, least_mm, most_mm):
    depth_m = np.linspace(3, 3.3, 150)
    run = scan_depths(
        depth_m,
        {"inference.refinement": refinement},
        gating="thompson",
        estimator=estimator,
        exposure_us=3000,
    )
    assert least_mm < 1e3 * np.sqrt(np.mean((run.depth_m - depth_m) ** 2)) < most_mm


@pytest.mark.parametrize("signal", [0.05, 0.5, 5])
@pytest.mark.parametrize("ambient", [0.001, 0.16])
def test_fluxes_and_depth_are_unbiased_over_decades(scan, signal, ambient):
    settings = {"scene.signal_per_pulse": signal, "scene.ambient_per_ns": ambient}
    run = scan(settings, scene="random", size=(4, 6), gating="thompson", exposure_us=10_000)
    assert run.signal_per_pulse.mean() == pytest.approx(signal, rel=0.03)
    assert run.ambient_per_ns.mean() == pytest.approx(ambient, rel=0.1)
    assert abs(np.mean(run.depth_m - run.truth_depth_m)) < 0.001


def test_no_photon_gives_nan_and_sky_gives_no_confidence(scan_depths):
    dark = scan_depths([np.nan, 2.0], {"scene.ambient_per_ns": 0}, gating="thompson")
    assert np.isnan(dark.depth_m[0, 0])
    assert dark.confidence[0].tolist() == [0, pytest.approx(1)]
    sky = scan_depths(np.full(40, np.inf), gating="thompson", exposure_us=1000)
    assert np.isfinite(sky.depth_m).all()
    assert np.median(sky.no_return) > 0.3  # From 0.1: a very weak return stays possible.
    assert np.median(sky.confidence) < 0.3


def test_tolerance_zero_is_the_papers_rule(scan):
    flags = {"scene": "random", "size": (6, 6), "gating": "thompson", "stop_below": 0.05}
    strict, usual = scan({"inference.tolerance_mm": 0}, **flags), scan(**flags)
    assert strict.exposure_s.mean() > 1.5 * usual.exposure_s.mean()
    for column in range(6):
        pixel = strict.pixel(0, column)
        if pixel.confidence > 0.9:
            assert pixel.confidence == pytest.approx(pixel.posterior.max(), abs=1e-4)


def test_stopping_on_entropy(scan):
    settings = {"acquisition.stop_rule": "entropy"}
    run = scan(settings, scene="random", size=(8, 8), gating="thompson", stop_below=1.5)
    assert (run.entropy_bits < 1.5).all()
    assert run.exposure_s.max() < 1e-3
    posterior = np.append(run.pixel(3, 3).posterior, run.no_return[3, 3])
    posterior = posterior[posterior > 0]
    assert run.entropy_bits[3, 3] == pytest.approx(-posterior @ np.log2(posterior), abs=1e-3)


def test_a_measured_pulse_with_a_second_peak(scan, data_file):
    settings = {
        "laser.pulse_file": data_file("irf/irf_tres-8ps_tlen-10000ps.npy"),
        "laser.pulse_bin_ps": 8,
    }
    run = scan(settings, scene="random", size=(24, 24), gating="search", stop_below=0.01)
    errors = run.summary()["errors"]
    assert errors["wrong_share"] < 0.025
    assert abs(errors["median_error_m"]) < 0.002


@pytest.mark.parametrize(("rate_mhz", "bin_ps"), [(80, 250), (10, 25), (19.9, 96), (1, 500)])
def test_other_time_axes(scan_depths, rate_mhz, bin_ps):
    settings = {"laser.rate_mhz": rate_mhz, "tcspc.bin_ps": bin_ps, "rig.time_zero_ps": 3000}
    depth_m = np.linspace(0.1, 0.95, 12) * 149.9 / rate_mhz
    run = scan_depths(depth_m, settings, exposure_us=1e5, stop_below=1e-4)
    np.testing.assert_allclose(run.depth_m[0], depth_m, atol=0.045)


@pytest.mark.parametrize(
    "flags", [{}, {"rig": "emulated"}, {"rig": "emulated", "motion": "sweep"}, {"surfaces": 2}]
)
def test_every_result_of_a_scan_is_the_estimate_of_its_counts_and_prior(scan, flags):
    run = scan(size=(3, 4), **flags)
    method, pixels = run.header.method(), run.table
    for row, column in np.argwhere(pixels["visits"] == 1).tolist()[::-1]:
        order, counts = int(pixels["order"][row, column]), run.counts(row)[column]
        around = Surroundings(pixels, row, column, order)
        prior = prior_of(method.model, method.priors(pixels, order), around)
        if run.config.sweeps:
            prior = decoded(method.model, run.coded_priors(row)[column])
        given = [array.tobytes() for array in (counts, *prior)]
        result = estimate(method.model, counts, prior).result
        assert [array.tobytes() for array in (counts, *prior)] == given
        for name in ("depth_m", "confidence", "signal_per_pulse", "second_confidence", "cycles"):
            assert result[name] == pytest.approx(pixels[name][row, column], rel=1e-5), name
