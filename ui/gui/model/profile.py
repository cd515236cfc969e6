"""A layer along a line, and the distance between the line's ends."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lidarctl.model.arrays import Floats
from ui.gui.model.layers import DEPTH, MapStyle
from ui.gui.model.picture import Picture

Direction = tuple[float, float]
"""Optical angles in degrees, to the right and upwards."""

_MOST_SAMPLES = 1000  # Along the line. Each is looked up in Python, on the GUI thread.


@dataclass(frozen=True, eq=False)
class Profile:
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
