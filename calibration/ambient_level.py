"""The ambient level with any return left out: in one set of counts, and over the field of view."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from calibration.optical_setup import OpticalSetup
from calibration.outcome import Plot
from calibration.photon_statistics import find_returns, widened
from calibration.transient_fit import WIDTHS_S, TransientFit
from lidarctl.inference.counting.counts import ARMED, coates
from lidarctl.inference.counting.time_tags import Gate
from lidarctl.inference.survey import NEAR_M
from lidarctl.model.arrays import Array, Ints
from lidarctl.model.timing import Timing

_MARGIN_S = 0.8e-9  # Left out beside a return, whose skirts are lost in the noise but add up.
_HISTOGRAM_ERROR = 0.05  # A histogram's armed counts hold to this share: a lesser peak is ignored.
_CABLES_M = 1.0  # Until it is measured, time zero may be off by so much: 6.7 ns.
_MAP_PHOTONS = 2500  # At each point of the map, for ± 4 %.
_MAP_FIRST_MS, _MAP_LONGEST_S = 4, 0.064  # A point's exposure doubles from one to the other.
_MAP_KEPT_SHARE = 0.7  # By the afterpulse window: a coarse map puts speed before bias.


class AmbientLevel:
    """Coates' estimate from `counts`, pooled over the bins that hold no return.

    With the laser on, returns are looked for in `returns_in`, which may have more photons.
    """

    def __init__(self, setup: OpticalSetup, counts: Ints, returns_in: Ints) -> None:
        width_s = setup.timing.bin_width_s
        self.clear = counts[ARMED] > 0  # The bins that the level rests on.
        self.signal_per_pulse = 0.0  # Of the scene's returns, which were left out.
        self.stray_per_pulse = 0.0  # Of the bench's own light, which was left out too.
        if not setup.blocked:
            typical = float(np.median(np.nan_to_num(coates(*returns_in))))
            floor = 0.0 if setup.has_time_tags else _HISTOGRAM_ERROR * typical
            excess = find_returns(returns_in, width_s, WIDTHS_S, floor).excess
            self.clear &= ~widened(excess > 0, math.ceil(_MARGIN_S / width_s))
            stray = TransientFit(returns_in, width_s).stray_light(_within_the_bench(setup))
            if stray.per_pulse.any():
                self.clear &= stray.per_pulse == 0
                rest, floor = stray.masked(returns_in), max(floor, stray.floor)
                excess = find_returns(rest, width_s, WIDTHS_S, floor, stray.fitted).excess
            self.signal_per_pulse = float(excess.sum())
            self.stray_per_pulse = float(stray.per_pulse.sum())
        photons, armed = counts[:, self.clear].sum(axis=1)
        self.photons = int(photons)
        self.per_ns = float(np.nan_to_num(coates(photons, armed))) / width_s / 1e9


def _within_the_bench(setup: OpticalSetup) -> Array:
    """The bins in which a peak is taken for a reflection in the optics."""
    timing, zero_ps, reach_m = setup.timing, setup.calibration.time_zero_ps, NEAR_M
    if zero_ps is None:
        zero_ps, reach_m = setup.config.rig.time_zero_ps, NEAR_M + _CABLES_M
    return Timing(timing.bins, timing.bin_width_s, zero_ps / 1e12).bins_within(reach_m)


class AmbientMap:
    """Ambient light and signal on a coarse grid. `gate` is at zero delay, or None: free-running."""

    def __init__(self, setup: OpticalSetup, gate: Gate | None) -> None:
        side = setup.options.map_side
        self._setup, self._gate = setup, gate
        self._grid = dataclasses.replace(setup.config.grid(), rows=side, columns=side)
        self.per_ns = np.full((side, side), np.nan)
        self.signal_per_pulse = np.zeros((side, side))

    def measure(self) -> Iterator[float]:
        """Yields the share done after each point."""
        x_deg, y_deg = self._grid.angles_deg()
        for done, (row, column) in enumerate(np.ndindex(self._grid.shape), 1):
            level = self._level_at((float(x_deg[column]), float(y_deg[row])))
            self.per_ns[row, column] = level.per_ns
            self.signal_per_pulse[row, column] = level.signal_per_pulse
            yield done / self.per_ns.size

    def _level_at(self, angles_deg: tuple[float, float]) -> AmbientLevel:
        setup, gate = self._setup, self._gate
        counts, exposure_s = np.zeros((2, setup.timing.bins), np.int64), 0.0
        while True:
            more_ms = round(min(exposure_s, _MAP_LONGEST_S - exposure_s) * 1e3)
            data = setup.take(max(_MAP_FIRST_MS, more_ms), 0 if gate else None, angles_deg).data
            window_s = setup.afterpulse_window_s(data, _MAP_KEPT_SHARE, gate)
            counts += setup.count(data, window_s, gate)
            exposure_s += data.elapsed_s
            level = AmbientLevel(setup, counts, counts)
            # A weak return takes longer to show, and the advice needs it.
            signal_known = setup.blocked or level.signal_per_pulse > 0
            complete = level.photons >= _MAP_PHOTONS and signal_known
            if complete or exposure_s >= _MAP_LONGEST_S - 1e-9:
                return level

    def plot(self) -> Plot:
        left, top, right, bottom = self._grid.edges_deg()
        image, extent = self.per_ns.copy(), (left, right, bottom, top)
        return Plot("Over the field (per ns)", "x (°)", "y (°)", image=image, extent=extent)
