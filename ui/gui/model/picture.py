"""A run as coloured pixels, brought up to date a few rows at a time."""

import time
from dataclasses import dataclass, replace

import numpy as np
import pyqtgraph as pg

from lidarctl.api.run import Run
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.geometry import Grid
from lidarctl.storage.scales import robust_limits

_PIXELS_AT_ONCE = 1 << 16  # About 2 ms of colouring.
_LEVEL_SAMPLES = 20_000
_LEVEL_INTERVAL_S = 0.3
_LEVEL_SLACK = 0.04  # Smaller changes would only make the colours shimmer.


@dataclass(frozen=True)
class Layer:
    name: str
    field: str
    unit: str
    colours: str
    scale: float = 1.0
    logarithmic: bool = False

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


LAYERS = (
    DEPTH := Layer("Depth", "depth_m", "m", "turbo"),
    CONFIDENCE := Layer("Confidence", "confidence", "", "viridis"),
    Layer("Entropy", "entropy_bits", "bits", "plasma"),
    EXPOSURE := Layer("Exposure", "exposure_s", "µs", "inferno", 1e6, logarithmic=True),
    Layer("Signal", "signal_per_pulse", "photons per pulse", "magma"),
    Layer("Ambient", "ambient_per_ns", "photons per ns", "cividis"),
    ERROR := Layer("Error", "depth_m", "mm", "CET-D1", 1e3),
)

_SUMMED_UNITS = {"signal_per_pulse": "photons", "ambient_per_ns": "photons per ns, in all"}


@dataclass(frozen=True)
class Look:
    layer: Layer = DEPTH
    unsure_below: float = 0.5
    unsure_colour: str = "#808080"
    levels: tuple[float, float] | None = None
    """None is automatic."""


class Picture:
    """The frame on show: a run, or only the grid that the settings describe."""

    def __init__(self, grid: Grid, run: Run | None = None) -> None:
        self.grid, self.run = grid, run
        self.argb = np.zeros(grid.shape if run else (1, 1), np.uint32)
        """Unscanned pixels are transparent."""
        self.levels = (0.0, 1.0)
        self.version = 0
        """Counts changes of `argb`."""
        self.look: Look | None = None
        """What `levels` belong to."""
        self._stale_rows = np.zeros(grid.rows, bool)
        self._levels_due_s: float | None = None

    def edges_deg(self) -> tuple[float, float, float, float]:
        """Left, top, right and bottom."""
        grid = self.grid
        top, left, bottom, right = grid.region
        x0, x1 = (grid.centre_x_deg + (part - 0.5) * grid.fov_x_deg for part in (left, right))
        y0, y1 = (grid.centre_y_deg - (part - 0.5) * grid.fov_y_deg for part in (top, bottom))
        return x0, y0, x1, y1

    def pixel_at(self, x_deg: float, y_deg: float) -> tuple[int, int] | None:
        left, top, right, bottom = self.edges_deg()
        down, across = (top - y_deg) / (top - bottom), (x_deg - left) / (right - left)
        if not (0 <= down < 1 and 0 <= across < 1):
            return None
        return int(down * self.grid.rows), int(across * self.grid.columns)

    def direction_deg(self, row: int, column: int) -> tuple[float, float]:
        x_deg, y_deg = self.grid.angles_deg()
        return float(x_deg[column]), float(y_deg[row])

    def has(self, layer: Layer) -> bool:
        if self.run and layer is ERROR:
            return self.run.truth_depth_m is not None
        if self.run and layer is EXPOSURE and self.run.header.source:
            return self.run.account.rig_time_s > 0  # A recording need not say how long it took.
        return True

    @property
    def nominal_cycles(self) -> int | None:
        """What stands in for the cycles of a recording that does not say them."""
        source = self.run.header.source if self.run else None
        return source.cycles if source and source.origins["cycles"] == "unknown" else None

    def measured(self, layer: Layer) -> Layer:
        """The layer in a unit that this run knows: without a cycle count, fluxes are totals."""
        if self.nominal_cycles and layer.field in _SUMMED_UNITS:
            return replace(layer, unit=_SUMMED_UNITS[layer.field], scale=self.nominal_cycles)
        return layer

    def values(self, layer: Layer, where: slice) -> Floats:
        """Of a slice of the flattened image, in the layer's unit; NaN where there is none."""
        assert self.run
        pixels, truth_m = self.run.table.reshape(-1)[where], self.run.truth_depth_m
        values = pixels[layer.field]
        if layer is ERROR:
            values = values - (np.nan if truth_m is None else truth_m.reshape(-1)[where])
        known = (pixels["visits"] > 0) & ((values > 0) if layer.logarithmic else True)
        return np.where(known, values * layer.scale, np.nan)

    def touch(self, places: Ints) -> None:
        """These pixels have changed."""
        self._stale_rows[places[:, 0]] = True
        if self._levels_due_s is None:
            self._levels_due_s = time.perf_counter() + _LEVEL_INTERVAL_S * bool(self.version)

    def settle(self) -> None:
        """No more pixels will come, so have the levels fit them exactly."""
        self.look = None

    def paint(self, look: Look) -> range:
        """Colour some of what is out of date, and return those rows."""
        if not self.run:
            self.look, self.levels = look, (1.0, 10.0) if look.layer.logarithmic else (0.0, 1.0)
            return range(0)
        if look != self.look:
            self.look, self._table = look, _colour_table(look)
            self._set_levels(look.levels or self._automatic_levels(look))
        elif self._levels_due_s is not None and time.perf_counter() >= self._levels_due_s:
            self._levels_due_s = None
            levels = look.levels or self._automatic_levels(look)
            (low, high), old = _scaled(look, levels), _scaled(look, self.levels)
            if np.abs(old - (low, high)).max() > _LEVEL_SLACK * (high - low):
                self._set_levels(levels)
        stale = np.flatnonzero(self._stale_rows)
        if not len(stale):
            return range(0)
        stale = stale[stale < stale[0] + max(_PIXELS_AT_ONCE // self.grid.columns, 1)]
        rows = range(stale[0], stale[-1] + 1)
        self._stale_rows[rows.start : rows.stop] = False
        self._colour(look, slice(rows.start * self.grid.columns, rows.stop * self.grid.columns))
        self.version += 1
        return rows

    def _set_levels(self, levels: tuple[float, float]) -> None:
        assert self.run
        self.levels = levels
        if self.version:  # Rows with nothing in them stay as they are.
            self._stale_rows |= self.argb.any(axis=1)
        else:
            self._stale_rows[:] = True

    def _shown(self, look: Look, where: slice) -> Floats:
        assert self.run
        values = self.values(look.layer, where)
        if look.layer is DEPTH:
            values[self.run.table.reshape(-1)["confidence"][where] < look.unsure_below] = np.nan
        return values

    def _automatic_levels(self, look: Look) -> tuple[float, float]:
        if look.layer is CONFIDENCE:
            return 0.0, 1.0
        # An odd step does not fall on the same few columns in every row.
        values = self._shown(look, slice(None, None, self.argb.size // _LEVEL_SAMPLES | 1))
        if look.layer is ERROR:
            reach = robust_limits(np.abs(values), 0.05)[1]
            return -reach, reach
        low, high = robust_limits(values)
        return (high / 10 if look.layer.logarithmic and low <= 0 else low), high

    def _colour(self, look: Look, where: slice) -> None:
        assert self.run
        scanned = self.run.table.reshape(-1)["visits"][where] > 0
        low, high = _scaled(look, self.levels)
        shares = (_scaled(look, self._shown(look, where)) - low) / (high - low)
        index = np.nan_to_num(np.clip(shares * 255, 0, 255), nan=256).astype(np.intp)
        self.argb.reshape(-1)[where] = self._table[index] * scanned


def _scaled(look: Look, values: Floats | tuple[float, float]) -> Floats:
    return np.log10(values) if look.layer.logarithmic else np.asarray(values)


def _colour_table(look: Look) -> Array:
    """256 colours as 0xAARRGGBB, and then that of unsure pixels."""
    rgb = pg.colormap.get(look.layer.colours).getLookupTable(nPts=256, alpha=False)
    colours = [*(rgb @ np.array([1 << 16, 1 << 8, 1])), int(look.unsure_colour[1:], 16)]
    return np.array(colours, np.uint32) | np.uint32(0xFF000000)
