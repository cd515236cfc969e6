"""Ambient light, and the strength of the returns, on a coarse grid over the field of view."""

import dataclasses
from collections.abc import Callable

import numpy as np

from calibration.ambient_level import Level
from calibration.optical_setup import OpticalSetup
from calibration.outcome import Plot
from calibration.photons import guard_s
from lidarctl.inference.counting.time_tags import Gate

_PHOTONS, _FIRST_MS, _LONGEST_S = 2500, 4, 0.064


class AmbientMap:
    def __init__(self, setup: OpticalSetup) -> None:
        side = setup.options.map_side
        self._setup = setup
        self._grid = dataclasses.replace(setup.config.grid(), rows=side, columns=side)
        self.per_ns = np.full((side, side), np.nan)
        self.signal_per_pulse = np.zeros((side, side))

    def measure(self, gate: Gate | None, progress: Callable[[float], None]) -> None:
        """`gate` is the one at zero delay, or None when free-running."""
        x_deg, y_deg = self._grid.angles_deg()
        for done, (row, column) in enumerate(np.ndindex(self._grid.shape)):
            level = self._level_at((float(x_deg[column]), float(y_deg[row])), gate)
            self.per_ns[row, column] = level.per_ns
            self.signal_per_pulse[row, column] = level.signal_per_pulse
            progress((done + 1) / self.per_ns.size)

    def _level_at(self, angles_deg: tuple[float, float], gate: Gate | None) -> Level:
        setup, timing = self._setup, self._setup.timing
        counts, exposure_s = np.zeros((2, timing.bins), np.int64), 0.0
        while True:
            length_ms = max(_FIRST_MS, round(min(exposure_s, _LONGEST_S - exposure_s) * 1e3))
            data = setup.take(length_ms, 0 if gate else None, angles_deg).data
            guard = guard_s(data, timing.period_s, setup.assumptions.dead_s, 0.7, bool(gate))
            counts += setup.count(data, guard, gate)
            exposure_s += data.elapsed_s
            blocked = setup.options.block_laser
            level = Level.of(
                counts, timing, None if blocked else counts, setup.config.tcspc.mode == "t3"
            )
            # A weak return takes longer to show, and the advice needs it.
            complete = level.photons >= _PHOTONS and (blocked or level.signal_per_pulse > 0)
            if complete or exposure_s >= _LONGEST_S - 1e-9:
                return level

    def plot(self) -> Plot:
        grid = self._grid
        top, left, bottom, right = grid.region
        extent = (
            grid.centre_x_deg + (left - 0.5) * grid.fov_x_deg,
            grid.centre_x_deg + (right - 0.5) * grid.fov_x_deg,
            grid.centre_y_deg - (bottom - 0.5) * grid.fov_y_deg,
            grid.centre_y_deg - (top - 0.5) * grid.fov_y_deg,
        )
        image = self.per_ns.copy()
        return Plot("Over the field (per ns)", "x (°)", "y (°)", image=image, extent=extent)
