import numpy as np
import pytest

from lidarctl import InputError
from lidarctl.storage.formats.options import MissingOption

BIN_M = 100e-12 * 299_792_458 / 2
PERIOD_M = 200 * BIN_M


@pytest.fixture
def net(save_cells):
    """A net at 2.88 m, before a block at 5.76 m and a wall at 6.72 m; bins of 64 ps."""
    peak, behind = np.array([-2, -1, -1, 0, 0, 1, 1, 2]), np.full((16, 16), 700)
    behind[4:12, 6:14] = 600
    lists = [[np.r_[np.tile(300 + peak, 3), np.tile(at + peak, 2)] for at in row] for row in behind]
    return save_cells(lists), (behind + 0.5) * 0.64 * BIN_M


@pytest.mark.parametrize(("far_m", "prior"), [(7, None), (500, None), (7, "spatial")])
def test_a_window_looks_through_a_net(net, rebuild, far_m, prior):
    run = rebuild(net[0], bin_ps=64, range_m=(4, far_m), prior=prior)
    assert run.depth_m == pytest.approx(net[1], abs=0.004)
    assert run.confidence.min() > 0.99
    assert not run.summary()["notices"]
    view = run.pixel(5, 7)
    assert view.range_m[view.posterior.argmax()] == pytest.approx(view.depth_m, abs=BIN_M)
    assert not view.prior[view.range_m < 3.99].any()


def test_a_second_return_is_pointed_out_and_can_be_had(net, command):
    status, printed, _ = command("reconstruct", net[0], "--bin-ps", 64)
    assert status == 0
    assert "100% of the pixels show a second return, typically at 6.72 m" in printed
    _, printed, _ = command("reconstruct", net[0], "--bin-ps", 64, "--surfaces", 2)
    assert "256 pixels have a second" in printed
    assert "second return" not in printed


@pytest.mark.parametrize("cycles", [None, 10**6])
@pytest.mark.parametrize("window", [(0.2, 0.7), (5.8, 6.3), (5.8, 6.8), (1000.75, 1001.2)])
def test_depths_are_true_ranges_in_any_period(rates, rebuild, window, cycles):
    """The window is in periods, and may straddle the end of one."""
    rng = np.random.default_rng(1)
    depth_m = rng.uniform(window[0] + 0.03, window[1] - 0.03, (5, 5)) * PERIOD_M
    flux = rates(depth_m / BIN_M % 200, 200, 40, 40)
    if window[1] - window[0] < 0.6:  # A far brighter pane, outside the window.
        flux += rates((window[1] + 0.2) % 1 * 200, 200, 2000, 0)
    range_m = window[0] * PERIOD_M, window[1] * PERIOD_M
    options = {"period_ns": 20, "pulse_sigma_ps": 200, "range_m": range_m, "cycles": cycles}
    run = rebuild(rng.poisson(flux), **options)
    assert run.depth_m == pytest.approx(depth_m, abs=0.025)
    assert run.confidence.min() > 0.99
    assert rebuild(run.path).depth_m == pytest.approx(run.depth_m)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"range_m": (20, 22)}, MissingOption, "pass --period-ns"),
        ({"range_m": (8, 9), "period_ns": 64}, InputError, "No photon comes from"),
        ({"range_m": (1, 16), "period_ns": 64}, InputError, "9.99 MHz or less"),
    ],
)
def test_a_window_that_cannot_serve_is_refused(net, rebuild, options, error, message):
    with pytest.raises(error, match=message):
        rebuild(net[0], bin_ps=64, **options)


def test_a_window_between_the_recorded_ranges_is_refused(save_cells, rebuild):
    path = save_cells([[np.arange(5_000_000, 5_200_000, 500)]])
    with pytest.raises(InputError, match=r"repeat every 1498\.96 m"):
        rebuild(path, unit_ps=1, bin_ps=500, period_ns=10_000, range_m=(9000, 9100))
