"""Where each pixel looks. Space is x right, y up, z forward, from the second mirror."""

import math
from dataclasses import dataclass

import numpy as np

from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.errors import InputError
from lidarctl.model.timing import Value

WHOLE_FRAME = (0.0, 0.0, 1.0, 1.0)
AXES = {
    "y-up": "x right, y up, z forward (left-handed)",
    "y-down": "x right, y down, z forward (right-handed)",
    "z-up": "x right, y forward, z up (right-handed)",
}


def checked_axes(axes: str) -> str:
    """The key in `AXES`, however its letters and its dash were typed."""
    key = str(axes).strip().lower().replace("_", "-")
    if key not in AXES:
        choices = "; ".join(f"{name} is {meaning}" for name, meaning in AXES.items())
        raise InputError(f"There are no axes '{axes}': {choices}.")
    return key


def rays(x_deg: Floats, y_deg: Floats, mirror_spacing_m: float) -> tuple[Floats, Floats]:
    """Where beams at these optical angles leave the second mirror, and their directions."""
    a, b = np.radians(x_deg), np.radians(y_deg)
    directions = np.stack([np.sin(a), np.cos(a) * np.sin(b), np.cos(a) * np.cos(b)], axis=-1)
    origins = np.zeros_like(directions)
    origins[..., 0] = mirror_spacing_m * np.tan(a)
    return origins, directions


@dataclass(frozen=True)
class Pointing:
    """How the beam's optical angles follow from those that the mirrors are commanded to.

    Rows are level by definition, as only the first mirror moves along them.
    """

    gain_x: float = 1.0
    gain_y: float = 1.0
    skew_deg: float = 0.0
    """By which the second mirror's motion leans to the right of straight up."""

    @property
    def lean(self) -> float:
        return math.tan(math.radians(self.skew_deg))

    def beam_deg(self, x_deg: Value, y_deg: Value) -> tuple[Value, Value]:
        """Of a command."""
        return self.gain_x * x_deg + self.lean * self.gain_y * y_deg, self.gain_y * y_deg

    def command_deg(self, x_deg: float, y_deg: float) -> tuple[float, float]:
        """That sends the beam along these angles."""
        return float(x_deg - self.lean * y_deg) / self.gain_x, float(y_deg) / self.gain_y


@dataclass(frozen=True)
class Grid:
    """Pixels evenly spaced in mirror angle over a region of the frame (the field of view).

    A place in the frame is a pair of fractions, `down` and `across`, from its top left corner.
    """

    rows: int
    columns: int
    fov_x_deg: float
    fov_y_deg: float
    centre_x_deg: float = 0.0
    centre_y_deg: float = 0.0
    region: tuple[float, float, float, float] = WHOLE_FRAME
    """Top, left, bottom and right, as fractions of the frame."""
    mirror_spacing_m: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    def fractions(self) -> tuple[Floats, Floats]:
        """`down` of each row's centre, and `across` of each column's."""
        top, left, bottom, right = self.region
        down = top + (bottom - top) * (np.arange(self.rows) + 0.5) / self.rows
        across = left + (right - left) * (np.arange(self.columns) + 0.5) / self.columns
        return down, across

    def angles_deg(self) -> tuple[Floats, Floats]:
        """The optical angle x of each column, and y of each row."""
        down, across = self.fractions()
        return (
            self.centre_x_deg + (across - 0.5) * self.fov_x_deg,
            self.centre_y_deg - (down - 0.5) * self.fov_y_deg,
        )

    def edges_deg(self) -> tuple[float, float, float, float]:
        """The optical angles of the region's left, top, right and bottom edges."""
        top, left, bottom, right = self.region
        x0, x1 = (self.centre_x_deg + (part - 0.5) * self.fov_x_deg for part in (left, right))
        y0, y1 = (self.centre_y_deg - (part - 0.5) * self.fov_y_deg for part in (top, bottom))
        return x0, y0, x1, y1

    def pixel_deg(self) -> tuple[float, float]:
        """The width and the height of a pixel."""
        left, top, right, bottom = self.edges_deg()
        return (right - left) / self.columns, (top - bottom) / self.rows

    def place(self, x_deg: Value, y_deg: Value) -> tuple[Value, Value]:
        """`down` and `across` of a direction; outside 0 to 1 it misses the frame."""
        return (
            0.5 - (y_deg - self.centre_y_deg) / self.fov_y_deg,
            0.5 + (x_deg - self.centre_x_deg) / self.fov_x_deg,
        )

    def nearest(self, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
        """The nearest row and column, for each of ours, in a whole frame's image of this shape."""
        down, across = self.fractions()
        return (
            np.minimum((down * shape[0]).astype(np.int64), shape[0] - 1),
            np.minimum((across * shape[1]).astype(np.int64), shape[1] - 1),
        )

    def resample(self, image: Array) -> Array:
        """An image of the whole frame at these pixels. Nearest, as blending invents depths."""
        return image[np.ix_(*self.nearest(image.shape))]

    def rays(self) -> tuple[Floats, Floats]:
        """Where each beam leaves the second mirror, and its direction: `[row, column, xyz]`."""
        x_deg, y_deg = np.meshgrid(*self.angles_deg())
        return rays(x_deg, y_deg, self.mirror_spacing_m)

    def points_m(self, depth_m: Floats, axes: str = "y-up") -> Floats:
        """The point at each pixel's range `depth_m`, `[row, column, xyz]`, in one of `AXES`."""
        origins, directions = self.rays()
        points_m = origins + directions * depth_m[..., None]
        if checked_axes(axes) == "y-down":
            points_m[..., 1] *= -1
        return points_m[..., [0, 2, 1]] if checked_axes(axes) == "z-up" else points_m
