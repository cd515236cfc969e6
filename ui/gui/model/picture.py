"""A run as coloured pixels, brought up to date a few rows at a time, and profiles across it."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from lidarctl.api.run import Run
from lidarctl.inference.posterior.results import reflectance
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.geometry import Grid
from lidarctl.storage.runs.accuracy import shows_no_return
from lidarctl.storage.runs.description import depth_in_words
from lidarctl.storage.scales import MOST_NINES, robust_limits
from ui.gui.model.layers import DEPTH, ERROR, EXPOSURE, REFLECTANCE, SECOND, SIGMA, Layer, MapStyle
from ui.gui.model.recent_light import RecentLight

_PIXELS_AT_ONCE = 1 << 16  # About 2 ms of colouring.
_LEVEL_SAMPLES = 20_000  # Pixels that the automatic levels are found from, to bound the time.
_LEVEL_INTERVAL_S = 0.3  # Between fits of them during a scan, as new levels recolour every pixel.
_LEVEL_SLACK = 0.04  # Of the colour bar. Smaller changes would only make the colours shimmer.
_SUMMED_UNITS = {"signal_per_pulse": "photons", "ambient_per_ns": "photons per ns, in all"}

Direction = tuple[float, float]
"""Optical angles in degrees, to the right and upwards."""

_MOST_SAMPLES = 1000  # Along a profile. Each is looked up in Python, on the GUI thread.


class Picture:
    """The frame on show: a run, or only the grid that the settings describe."""

    def __init__(self, grid: Grid, run: Run | None = None, parent: "Picture | None" = None) -> None:
        self.grid, self.run = grid, run
        self.parent = parent
        """The run that this is a region of, which is drawn beneath it."""
        self.argb = np.zeros(grid.shape if run else (1, 1), np.uint32)
        """Unscanned pixels are transparent."""
        self.light = RecentLight(grid.shape)
        self.expected_wrong: list[tuple[float, float]] = []
        """Of a sweep, after each round: its rig time in s, and the share it expects to be wrong."""
        self.levels = (0.0, 1.0)
        self.version = 0
        """Counts changes of `argb`."""
        self.style: MapStyle | None = None
        """The style that `levels` were found for."""
        self._stale_rows = np.zeros(grid.rows, bool)
        self._levels_due_s: float | None = None

    @property
    def is_swept(self) -> bool:
        return bool(self.run and self.run.config.sweeps and not self.run.header.source)

    def pixel_at(self, x_deg: float, y_deg: float) -> tuple[int, int] | None:
        left, top, right, bottom = self.grid.edges_deg()
        down, across = (top - y_deg) / (top - bottom), (x_deg - left) / (right - left)
        if not (0 <= down < 1 and 0 <= across < 1):
            return None
        return int(down * self.grid.rows), int(across * self.grid.columns)

    def direction_deg(self, row: int, column: int) -> tuple[float, float]:
        x_deg, y_deg = self.grid.angles_deg()
        return float(x_deg[column]), float(y_deg[row])

    def reading(self, layer: Layer, place: tuple[int, int]) -> str:
        """One pixel's value in words."""
        if not self.run or not self.run.table["visits"][place]:
            return "not scanned"
        index = np.array([place[0] * self.grid.columns + place[1]])
        if layer.needs_surface and self.empty(index)[0]:
            return f"no return, with probability {self.run.table['no_return'][place]:.3f}"
        value = self.values(layer, index)[0]
        if not np.isfinite(value):
            return f"{layer.name} unknown"
        if not layer.confidence_field:
            form = ".5f" if layer.spacing == "nines" else ".4g"
            return f"{layer.name} {value:{form}} {layer.unit}".rstrip()
        confidence = self.run.table[layer.confidence_field][place]
        sigma_m = self.run.table[layer.field.replace("depth_m", "depth_sigma_m")][place]
        return f"{layer.name} {depth_in_words(value, sigma_m)}, confidence {confidence:.3f}"

    def has(self, layer: Layer) -> bool:
        if layer.field.startswith("second_"):
            return bool(self.run and self.run.config.inference.surfaces > 1)
        if self.run and layer.name == ERROR.name:
            return self.run.truth_depth_m is not None
        if self.run and layer.name == EXPOSURE.name and self.run.header.source:
            return self.run.account.rig_time_s > 0  # A recording need not say how long it took.
        return True

    @property
    def nominal_cycles(self) -> int | None:
        """The number of laser cycles that was assumed, if a recording does not state its own."""
        source = self.run.header.source if self.run else None
        return source.cycles if source and source.origins["cycles"] == "unknown" else None

    def in_known_unit(self, layer: Layer) -> Layer:
        """The layer in a unit that this run knows: without a cycle count, fluxes are totals."""
        if self.nominal_cycles and layer.field in _SUMMED_UNITS:
            unit = _SUMMED_UNITS[layer.field] + " from 1 m" * (layer.name == REFLECTANCE.name)
            return replace(layer, unit=unit, scale=self.nominal_cycles)
        return layer

    def values(self, layer: Layer, where: slice | Ints) -> Floats:
        """The layer at these pixels of the flattened image, in its unit; NaN where unknown."""
        assert self.run
        pixels, truth_m = self.run.table.reshape(-1)[where], self.run.truth_depth_m
        values = pixels[layer.field]
        if layer.name == ERROR.name:
            values = values - (np.nan if truth_m is None else truth_m.reshape(-1)[where])
        if layer.name == REFLECTANCE.name:
            values = reflectance(values, pixels["depth_m"])
        known = (pixels["visits"] > 0) & ((values > 0) if layer.spacing == "logarithmic" else True)
        known &= ~(layer.needs_surface & shows_no_return(pixels))
        return np.where(known, values * layer.scale, np.nan)

    def empty(self, where: slice | Ints) -> Array:
        """Which of these pixels have no return."""
        assert self.run
        return shows_no_return(self.run.table.reshape(-1)[where])

    def mark_changed(self, places: Ints) -> None:
        self._stale_rows[places[:, 0]] = True
        if self._levels_due_s is None:
            self._levels_due_s = time.perf_counter() + _LEVEL_INTERVAL_S * bool(self.version)

    def refit_levels(self) -> None:
        """Have the next `paint` fit the levels exactly, as no more pixels will come."""
        self.style = None

    def paint(self, style: MapStyle) -> range:
        """Colour the next batch of out-of-date rows, and return which they were."""
        if not self.run:
            self.style, self.levels = style, automatic_levels(style.layer, np.zeros(0))
            return range(0)
        if style != self.style:
            self.style = style
            self._set_levels(style.levels or automatic_levels(style.layer, self.sample(style)))
        elif self._levels_due_s is not None and time.perf_counter() >= self._levels_due_s:
            self._levels_due_s = None
            levels = style.levels or automatic_levels(style.layer, self.sample(style))
            (low, high), old = style.layer.spaced(levels), style.layer.spaced(self.levels)
            if np.abs(old - (low, high)).max() > _LEVEL_SLACK * (high - low):
                self._set_levels(levels)
        stale = np.flatnonzero(self._stale_rows)
        if not len(stale):
            return range(0)
        stale = stale[stale < stale[0] + max(_PIXELS_AT_ONCE // self.grid.columns, 1)]
        rows = range(stale[0], stale[-1] + 1)
        self._stale_rows[rows.start : rows.stop] = False
        where = slice(rows.start * self.grid.columns, rows.stop * self.grid.columns)
        scanned = self.run.table.reshape(-1)["visits"][where] > 0
        colours = style.colours(self.shown(style, where), self.levels, self.empty(where))
        self.argb.reshape(-1)[where] = colours * scanned
        self.version += 1
        return rows

    def _set_levels(self, levels: tuple[float, float]) -> None:
        self.levels = levels
        if self.version:  # Rows with nothing in them stay as they are.
            self._stale_rows |= self.argb.any(axis=1)
        else:
            self._stale_rows[:] = True

    def shown(self, style: MapStyle, where: slice | Ints) -> Floats:
        """The `values` of the style's layer, with NaN also for depths of too little confidence."""
        assert self.run
        values = self.values(style.layer, where)
        if style.layer.confidence_field:
            values[~style.is_sure(style.layer, self.run.table.reshape(-1)[where])] = np.nan
        return values

    def sample(self, style: MapStyle) -> Floats:
        """A sample of the shown values, to set levels by. Both surfaces share one scale."""
        # An odd step does not fall on the same few columns in every row.
        where = slice(None, None, self.argb.size // _LEVEL_SAMPLES | 1)
        both = style.layer.confidence_field and self.has(SECOND)
        layers = (DEPTH, SECOND) if both else (style.layer,)
        samples = [self.shown(replace(style, layer=layer), where) for layer in layers]
        if self.parent and self.parent.has(style.layer):
            samples.append(self.parent.sample(style))
        return np.concatenate(samples)


def automatic_levels(layer: Layer, values: Floats) -> tuple[float, float]:
    if layer.spacing == "nines":
        return 0.0, 1 - 10**-MOST_NINES
    if layer.unit == ERROR.unit and layer.name != SIGMA.name:  # A difference, round 0.
        reach = robust_limits(np.abs(values), margin=0.05)[1]
        return -reach, reach
    low, high = robust_limits(values)
    if layer.spacing == "logarithmic":  # The rounding of a fixed exposure is no pattern.
        low = min(low, high / 2) if low > 0 else high / 10
    return low, high


@dataclass(frozen=True, eq=False)
class Profile:
    """A layer along a line, and the distance between the line's ends."""

    along_deg: Floats
    values: Floats
    """NaN off the picture, and where the map is grey."""
    ends_m: Floats
    """`[end, xyz]`; NaN for an end without a sure depth."""

    @property
    def length_m(self) -> float:
        return float(np.linalg.norm(self.ends_m[1] - self.ends_m[0]))


def profile_of(picture: Picture, style: MapStyle, start: Direction, end: Direction) -> Profile:
    """Each sample is the value of the pixel under it, as blending would invent depths."""
    grid = picture.grid
    length_deg = math.dist(start, end)
    count = min(math.ceil(2 * length_deg / min(grid.pixel_deg())) + 2, _MOST_SAMPLES)
    places = [picture.pixel_at(x, y) for x, y in np.linspace(start, end, count)]
    inside = np.array([place is not None for place in places])
    index = np.array([place[0] * grid.columns + place[1] if place else 0 for place in places])
    values = np.where(inside, picture.shown(style, index), np.nan)
    depths_m = np.where(inside, picture.shown(replace(style, layer=DEPTH), index), np.nan)
    spot = replace(grid, rows=1, columns=1, region=(0, 0, 1, 1))  # One pixel, centred on each end.
    ends_m = [
        replace(spot, centre_x_deg=x, centre_y_deg=y).points_m(np.full((1, 1), depth_m))[0, 0]
        for (x, y), depth_m in ((start, depths_m[0]), (end, depths_m[-1]))
    ]
    return Profile(np.linspace(0, length_deg, count), values, np.array(ends_m))
