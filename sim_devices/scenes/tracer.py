"""A small ray caster, from which the built-in scenes are made."""

from collections.abc import Callable, Sequence

import numpy as np

from lidarctl.model.arrays import Array, Floats
from lidarctl.model.geometry import Grid

_REFERENCE_FOV_DEG = 20.0


class Tracer:
    """Keeps the nearest hit of each ray. Shapes are in metres, laid out for a 20° frame.

    Another frame stretches them sideways, so that a scene always fills it.
    """

    def __init__(self, grid: Grid) -> None:
        _, directions = grid.rays()
        down, across = grid.fractions()
        x, y = np.meshgrid(across - 0.5, 0.5 - down)
        scale = 2 * np.tan(np.radians(_REFERENCE_FOV_DEG / 2))
        self.rays = np.stack([x * scale, y * scale, np.ones_like(x)], axis=-1)
        self._range_per_z = 1 / directions[..., 2]
        self.z_m = np.full(grid.shape, np.inf)
        self.brightness = np.ones(grid.shape)

    def depth_m(self) -> Floats:
        return np.asarray(self.z_m * self._range_per_z)

    def _hit(self, z_m: Floats, facing: Array | float, albedo: float) -> None:
        nearer = (z_m > 0) & (z_m < self.z_m)
        self.z_m = np.where(nearer, z_m, self.z_m)
        # Rough surfaces return some light even at a grazing angle.
        shade = albedo * (0.55 + 0.45 * np.abs(facing))
        self.brightness = np.where(nearer, shade, self.brightness)

    def plane(
        self,
        point: Sequence[float] | Floats,
        normal: Sequence[float] | Floats,
        albedo: float = 1.0,
        inside: Callable[[Floats], Array] | None = None,
    ) -> None:
        """A plane, or the part of it where `inside(offset from point)` holds."""
        unit = np.asarray(normal) / np.linalg.norm(normal)
        facing = self.rays @ unit
        with np.errstate(divide="ignore", invalid="ignore"):
            z_m = np.dot(point, unit) / facing
            if inside:
                z_m = np.where(inside(self.rays * z_m[..., None] - point), z_m, np.inf)
        self._hit(z_m, facing, albedo)

    def box(self, low: Sequence[float], high: Sequence[float], albedo: float = 1.0) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.stack([np.divide(low, self.rays), np.divide(high, self.rays)])
        enters, leaves = ends.min(axis=0), ends.max(axis=0).min(axis=-1)
        z_m = enters.max(axis=-1)
        self._hit(np.where(z_m <= leaves, z_m, np.inf), enters.argmax(axis=-1) == 2, albedo)

    def ellipsoid(
        self, centre: Sequence[float], radii: Sequence[float], albedo: float = 1.0
    ) -> None:
        rays, middle = self.rays / radii, np.divide(centre, radii)
        a, b = (rays**2).sum(axis=-1), rays @ middle
        with np.errstate(invalid="ignore"):
            z_m = (b - np.sqrt(b * b - a * (middle @ middle - 1))) / a
        normals = (rays * z_m[..., None] - middle) / radii
        self._hit(z_m, normals[..., 2] / np.linalg.norm(normals, axis=-1), albedo)
