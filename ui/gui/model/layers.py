"""What a map can show, and in which colours."""

import functools
from dataclasses import dataclass

import numpy as np
import pyqtgraph as pg

from lidarctl.model.arrays import Array, Floats
from lidarctl.storage.runs.accuracy import shows_no_return
from lidarctl.storage.scales import DEPTH_COLOUR_SPAN, NO_RETURN_COLOUR, nines

# The part of each colour map that is used: a dark end would pass for the background.
COLOUR_SPANS = {
    "turbo": DEPTH_COLOUR_SPAN,
    "viridis": (0.1, 1.0),
    "plasma": (0.08, 1.0),
    "magma": (0.2, 0.97),
    "inferno": (0.2, 0.97),
    "cividis": (0.1, 1.0),
    "grey": (0.2, 0.95),
    "blue-red": (0.0, 1.0),
}
_PYQTGRAPH_NAMES = {"grey": "CET-L1", "blue-red": "CET-D1"}


@dataclass(frozen=True)
class Layer:
    name: str
    field: str
    unit: str
    colours: str
    scale: float = 1.0
    spacing: str = "linear"
    """Of its colours: linear, logarithmic or nines."""
    confidence_field: str = ""
    """For a depth: the field that holds its confidence. Unsure depths are drawn grey."""

    @property
    def needs_surface(self) -> bool:
        """Whether it has no value in a pixel with no return."""
        return self.field not in ("entropy_bits", "exposure_s", "ambient_per_ns")

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def spaced(self, values: Floats | tuple[float, ...]) -> Floats:
        """Values on the colour bar's own scale, along which the colours are evenly spaced."""
        if self.spacing == "nines":
            return nines(np.asarray(values))
        return np.log10(values) if self.spacing == "logarithmic" else np.asarray(values)

    def can_span(self, low: float, high: float) -> bool:
        if self.spacing == "logarithmic" and low <= 0:
            return False
        return bool(np.diff(self.spaced((low, high))) > 0) if low < high else False


LAYERS = (
    DEPTH := Layer("Depth", "depth_m", "m", "turbo", confidence_field="confidence"),
    Layer("Confidence", "confidence", "", "viridis", spacing="nines"),
    Layer("Entropy", "entropy_bits", "bits", "plasma"),
    EXPOSURE := Layer("Exposure", "exposure_s", "µs", "inferno", 1e6, spacing="logarithmic"),
    Layer("Signal", "signal_per_pulse", "photons per pulse", "magma"),
    Layer("Ambient", "ambient_per_ns", "photons per ns", "cividis"),
    ERROR := Layer("Error", "depth_m", "mm", "blue-red", 1e3),
    SECOND := Layer(
        "Second depth", "second_depth_m", "m", "turbo", confidence_field="second_confidence"
    ),
    Layer("Second confidence", "second_confidence", "", "viridis", spacing="nines"),
    SIGMA := Layer("Depth σ", "depth_sigma_m", "mm", "cividis", 1e3),
    REFLECTANCE := Layer("Reflectance", "signal_per_pulse", "photons a pulse from 1 m", "grey"),
)


@dataclass(frozen=True)
class MapStyle:
    layer: Layer = DEPTH
    unsure_below: float = 0.5
    unsure_colour: str = "#808080"
    levels: tuple[float, float] | None = None
    """The values at the two ends of the colour bar; None is automatic."""

    def is_sure(self, layer: Layer, pixels: Array) -> Array:
        """Which of these rows of a run's table have enough confidence in the layer's depth."""
        return np.asarray(pixels[layer.confidence_field] >= self.unsure_below) & ~shows_no_return(
            pixels
        )

    def colours(
        self, values: Floats, levels: tuple[float, float], empty: Array | bool = False
    ) -> Array:
        """As 0xAARRGGBB. NaN takes the colour of unsure pixels, or if `empty` that of no return."""
        low, high = self.layer.spaced(levels)
        shares = (self.layer.spaced(values) - low) / (high - low)
        index = np.nan_to_num(np.clip(shares * 255, 0, 255), nan=256).astype(np.intp)
        index = np.where(empty & self.layer.needs_surface, 257, index)
        return np.asarray(_table(self.layer.colours, self.unsure_colour)[index])


@functools.cache
def colour_map(name: str) -> pg.ColorMap:
    whole = pg.colormap.get(_PYQTGRAPH_NAMES.get(name, name))
    return pg.ColorMap(None, whole.map(np.linspace(*COLOUR_SPANS[name], 64)))


@functools.cache
def _table(name: str, unsure_colour: str) -> Array:
    rgb = colour_map(name).getLookupTable(nPts=256, alpha=False)
    others = (int(colour[1:], 16) for colour in (unsure_colour, NO_RETURN_COLOUR))
    colours = [*(rgb @ np.array([1 << 16, 1 << 8, 1])), *others]
    return np.array(colours, np.uint32) | np.uint32(0xFF000000)
