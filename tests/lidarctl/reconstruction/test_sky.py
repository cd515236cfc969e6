import numpy as np
import pytest


@pytest.mark.parametrize("cycles", [None, 1000])
@pytest.mark.filterwarnings("ignore:No return was found")
def test_lone_photons_from_a_dark_sky_are_not_taken_for_surfaces(rates, rebuild, cycles):
    positions = np.where(np.arange(32) < 8, 70.0 + np.arange(32)[:, None], np.nan)
    cube = np.random.default_rng(1).poisson(rates(positions, 200, 15, 1))
    run = rebuild(cube, bin_ps=100, pulse_sigma_ps=200, cycles=cycles)
    assert run.confidence[:, :8].min() > 0.9
    assert (run.confidence[:, 8:] > 0.5).mean() < 0.02
    view = run.pixel(*np.argwhere(cube.sum(axis=2) == 1)[0])
    assert 1 - view.posterior.sum() == pytest.approx(view.no_return, abs=1e-3)
