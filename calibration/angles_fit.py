"""The mirrors' gains and skew that make a traced outline a rectangle of the sheet's size."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from lidarctl.model.arrays import Array, Floats
from lidarctl.model.geometry import Pointing, rays

_STRAY_SHARE = 0.005  # Of the sheet's size. A point further from its side is the stick, or a slip.


@dataclass(frozen=True, eq=False)
class Tracing:
    """Angles are `[point, x | y]`, in degrees as they were commanded."""

    outline_deg: Floats
    face_deg: Floats
    face_m: Floats
    """The range at each of `face_deg`."""
    mirror_spacing_m: float

    def on_sheet_m(self, pointing: Pointing) -> Floats:
        """The outline in the plane of the face: `[point, right | up]`, from the face's middle."""
        origins, directions = rays(*pointing.beam_deg(*self.face_deg.T), self.mirror_spacing_m)
        face = origins + directions * self.face_m[:, None]
        middle = face.mean(axis=0)
        normal = np.linalg.svd(face - middle)[2][-1]
        normal = normal * np.sign(normal @ middle)
        right = np.cross((0.0, 1.0, 0.0), normal)
        right /= np.linalg.norm(right)
        origins, directions = rays(*pointing.beam_deg(*self.outline_deg.T), self.mirror_spacing_m)
        ranges_m = (middle - origins) @ normal / (directions @ normal)
        points = origins + directions * ranges_m[:, None] - middle
        return np.stack([points @ right, points @ np.cross(normal, right)], axis=1)


@dataclass(frozen=True, eq=False)
class AnglesFit:
    pointing: Pointing
    errors: Floats
    """Standard errors of the two gains, and of the skew in degrees."""
    outline_m: Floats
    """`[point, along the width | along the height]`, from the sheet's centre."""
    beyond_m: Floats
    """How far each point lies outside its side."""
    kept: Array

    @property
    def rms_m(self) -> float:
        return float(np.sqrt(np.mean(self.beyond_m[self.kept] ** 2)))


def fit_angles(tracing: Tracing, size_m: Floats) -> AnglesFit:
    """The sheet's place and its turn about the beam are fitted too, so it need not be level."""

    def outline_m(values: Floats) -> Floats:
        cos, sin = np.cos(values[5]), np.sin(values[5])
        from_centre_m = tracing.on_sheet_m(Pointing(*values[:3])) - values[3:5]
        return np.asarray(from_centre_m @ np.array([[cos, -sin], [sin, cos]]))

    def beyond_m(values: Floats) -> Floats:
        return np.asarray((np.abs(outline_m(values)) - size_m / 2).max(axis=1))

    declared_m, stray_m = tracing.on_sheet_m(Pointing()), _STRAY_SHARE * size_m.mean()
    low_m, high_m = np.quantile(declared_m, [0.1, 0.9], axis=0)
    first = [*size_m / (high_m - low_m), 0.0, *(low_m + high_m) / 2, 0.0]
    rough = least_squares(beyond_m, first, loss="soft_l1", f_scale=stray_m / 4, x_scale="jac")
    kept = np.abs(rough.fun) < stray_m
    if kept.sum() <= len(first):
        kept[:] = True  # It is no rectangle, as its residuals will show.
    fit = least_squares(lambda values: beyond_m(values)[kept], rough.x, x_scale="jac")
    variance = 2 * fit.cost / (kept.sum() - len(first))
    errors = np.sqrt(variance * np.diag(np.linalg.pinv(fit.jac.T @ fit.jac)))[:3]
    pointing = Pointing(*map(float, fit.x[:3]))
    return AnglesFit(pointing, errors, outline_m(fit.x), beyond_m(fit.x), kept)
