"""A sweep finds surfaces of the signals that its notice says are ruled out."""

import re

import numpy as np

from lidarctl.storage.runs.accuracy import wrong_pixels


def test_surfaces_at_the_stated_limits_are_found(scan):
    rng = np.random.default_rng(0)
    empty_m = np.full((48, 48), np.nan)
    empty_m[32:] = 3

    def sweep(depth_m, signal):
        signals = np.where(np.isnan(empty_m), signal, 0.15)
        scene = {"depth_m": depth_m, "signal_per_pulse": signals}
        return scan(scene=scene, rig="emulated", motion="sweep")

    def found_share(depth_m, signal):
        added = np.isnan(empty_m) & np.isfinite(depth_m)
        return 1 - wrong_pixels(sweep(depth_m, signal).table, depth_m)[added].mean()

    notice = sweep(empty_m, 0.15).summary()["notices"][-1]
    lone, wide = map(float, re.findall(r"about ([\d.]+\d)", notice))
    for signal, least_share in ((lone, 0.8), (2 * lone, 0.95)):
        depth_m = empty_m.copy()
        depth_m[2:30:5, 2::5] = rng.uniform(1, 7, (6, 10))
        assert found_share(depth_m, signal) >= least_share
    depth_m = empty_m.copy()
    for row, column in ((2, 3), (18, 20), (4, 35)):
        depth_m[row : row + 10, column : column + 10] = rng.uniform(1, 7)
    assert found_share(depth_m, wide) >= 0.95
