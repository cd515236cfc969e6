"""A point cloud drawn with numpy, so that it needs no OpenGL and works over a remote desktop."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lidarctl.model.arrays import Array, Floats
from ui.gui.model.layers import DEPTH, SECOND, MapStyle
from ui.gui.model.picture import Picture

_MOST_POINTS = 300_000  # Larger runs are thinned, so that the cloud keeps up with the mouse.
_OUTLIER_SHARE = 0.003  # Of the points, beyond each face of the box that the view is fitted to.
_EYE_DISTANCE = 3.0  # In radii of the cloud.
_DEPTH_STEPS = 1 << 20  # In a radius, for finding the nearest point.
_EMPTY = 1 << 52  # The key where there is no point. scipy's filter uses doubles, exact up to here.


@dataclass(frozen=True, eq=False)
class PointCloud:
    points_m: Floats
    rgb: Array
    low_m: Floats
    """With `high_m`, the corners of a box round all but the outliers."""
    high_m: Floats
    spacing_m: float
    """Between neighbouring points."""

    @property
    def radius_m(self) -> float:
        return max(float(np.linalg.norm(self.high_m - self.low_m)) / 2, 1e-3)


def cloud_of(picture: Picture, style: MapStyle, levels: tuple[float, float]) -> PointCloud | None:
    """The sure pixels, in the colours of the map. Second surfaces are points of their own."""
    if not (run := picture.run):
        return None
    step = math.ceil(math.sqrt(picture.argb.size / _MOST_POINTS))
    pixels, argb = run.table[::step, ::step], picture.argb[::step, ::step]
    by_depth = bool(style.layer.confidence_field)
    points, colours = [], []
    for surface in filter(picture.has, (DEPTH, SECOND)):
        depth_m = pixels[surface.field]
        sure = style.is_sure(surface, pixels) & np.isfinite(depth_m) & (argb > 0)
        points.append(run.grid.points_m(run.table[surface.field])[::step, ::step][sure])
        colours.append(style.colours(depth_m[sure], levels) if by_depth else argb[sure])
    if not len(points_m := np.concatenate(points)):
        return None
    low_m, high_m = np.quantile(points_m, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE], axis=0)
    pitch = math.radians(run.grid.pixel_deg()[0]) * step
    spacing_m = pitch * float(np.median(np.linalg.norm(points_m, axis=1)))
    return PointCloud(points_m, np.concatenate(colours) & 0xFFFFFF, low_m, high_m, spacing_m)


@dataclass(frozen=True)
class Camera:
    """Circles the cloud. With no turn and no tilt it looks the way the lidar does."""

    turn_deg: float = 35.0
    tilt_deg: float = 20.0
    zoom: float = 1.0
    shift_px: tuple[float, float] = (0.0, 0.0)
    size_px: tuple[int, int] = (1, 1)
    """Width and height."""

    def scale_px_per_m(self, cloud: PointCloud) -> float:
        return 0.5 * min(self.size_px) * self.zoom / cloud.radius_m

    def project(self, cloud: PointCloud, points_m: Floats) -> tuple[Floats, Floats, Floats]:
        """Pixels to the right and down, and the distance from the eye in radii."""
        turn, tilt = math.radians(self.turn_deg), math.radians(self.tilt_deg)
        x, y, z = (points_m - (cloud.low_m + cloud.high_m) / 2).T
        x, z = x * math.cos(turn) + z * math.sin(turn), z * math.cos(turn) - x * math.sin(turn)
        y, z = y * math.cos(tilt) + z * math.sin(tilt), z * math.cos(tilt) - y * math.sin(tilt)
        distance = np.maximum(z / cloud.radius_m + _EYE_DISTANCE, 0.1)
        scale = self.scale_px_per_m(cloud) * _EYE_DISTANCE / distance
        (width, height), (right, down) = self.size_px, self.shift_px
        return width / 2 + right + x * scale, height / 2 + down - y * scale, distance


def render(cloud: PointCloud, camera: Camera) -> Array:
    """An image as 0xAARRGGBB, transparent where there is no point."""
    width, height = camera.size_px
    x, y, distance = camera.project(cloud, cloud.points_m)
    seen = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    # With the distance above the colour in one integer, the least is the nearest point.
    keys = (distance[seen] * _DEPTH_STEPS).astype(np.int64) << 24 | cloud.rgb[seen]
    nearest = np.full(height * width, _EMPTY, np.int64)
    np.minimum.at(nearest, y[seen].astype(np.intp) * width + x[seen].astype(np.intp), keys)
    # Points are drawn as squares half as wide again as their spacing, so that surfaces close up.
    side_px = int(np.clip(round(1.5 * cloud.spacing_m * camera.scale_px_per_m(cloud)), 2, 12))
    spread = ndimage.minimum_filter(nearest.reshape(height, width), side_px)
    return np.where(spread < _EMPTY, spread & 0xFFFFFF | 0xFF000000, 0).astype(np.uint32)
