import numpy as np
import pytest
from scipy.stats import chisquare, exponnorm, norm

BINS, BIN_M = 500, 299_792_458 / 2 * 100e-12


def pulse_in_bins(depth_m, cdf=lambda t: norm.cdf(t, scale=1.8)):
    edges = np.arange(-BINS, 2 * BINS + 1) - depth_m / BIN_M
    return np.diff(cdf(edges)).reshape(3, BINS).sum(axis=0)


@pytest.mark.parametrize(
    ("gate", "depth_m", "ambient_per_ns"), [(0, 1.0, 0.16), (470, 0.01, 0.16), (250, 2.0, 0.01)]
)
def test_detection_times_follow_the_first_photon_equation(
    scan, tmp_path, gate, depth_m, ambient_per_ns
):
    np.savez(
        tmp_path / "s.npz", depth_m=[[depth_m]], signal_per_pulse=0.4, ambient_per_ns=ambient_per_ns
    )
    settings = {"acquisition.fixed_gate_ns": gate / 10}
    run = scan(settings, scene=tmp_path / "s.npz", gating="fixed", exposure_us=200_000)
    rates = np.roll(ambient_per_ns / 10 + 0.4 * pulse_in_bins(depth_m), -gate)
    chances = np.append(-np.expm1(-rates) * np.exp(rates - np.cumsum(rates)), np.exp(-rates.sum()))
    photons, cycles = np.roll(run.detections[0, 0], -gate), run.map("cycles")[0, 0]
    observed = np.append(photons, cycles - photons.sum())
    assert chisquare(observed, cycles * chances).pvalue > 1e-3
    assert run.gates[0, 0, gate] == cycles


@pytest.mark.parametrize("gating", ["fixed", "uniform", "free-running", "thompson", "search"])
@pytest.mark.parametrize("stop_below", [0, 0.01])
@pytest.mark.parametrize("ambient", [0.002, 0.16])
def test_armed_and_dead_time_fit_in_the_exposure(scan, gating, stop_below, ambient):
    flags = {"gating": gating, "stop_below": stop_below, "exposure_us": 100}
    run = scan({"scene.ambient_per_ns": ambient}, scene="random", size=(8, 8), **flags)
    busy_s = run.armed.sum(axis=2) * 100e-12 + run.detections.sum(axis=2) * 81e-9
    assert (busy_s <= run.exposure_s + 1e-15).all()
    assert (run.exposure_s <= 100e-6).all()
    assert (run.detections <= run.armed).all()
    if gating == "free-running":  # It never waits.
        assert (busy_s >= run.exposure_s - 81.1e-9).all()


def test_a_second_surface_and_a_tail(scan, tmp_path):
    np.savez(
        tmp_path / "s.npz",
        depth_m=[[7.3]],
        second_depth_m=3.0,
        second_signal_per_pulse=0.05,
        tail_per_pulse=0.1,
        tail_decay_ns=2.0,
        ambient_per_ns=0.01,
    )
    transient = (
        scan(scene=tmp_path / "s.npz", gating="uniform", exposure_us=1e6).pixel(0, 0).transient
    )
    # The simulated tail starts in the bin of each photon's arrival, so half a bin early.
    tail = pulse_in_bins(7.3, lambda t: exponnorm.cdf(t + 0.5, 20 / 1.8, scale=1.8))
    expected = 0.001 + 0.15 * pulse_in_bins(7.3) + 0.05 * pulse_in_bins(3.0) + 0.1 * tail
    np.testing.assert_allclose(transient, expected, atol=3e-4)
