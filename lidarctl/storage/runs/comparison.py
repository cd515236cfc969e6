"""Two runs, pixel against pixel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.errors import InputError
from lidarctl.storage.runs.accuracy import LIKELY, WRONG_BEYOND_M
from lidarctl.storage.runs.description import knows_angles
from lidarctl.storage.runs.stored import StoredRun


def surfaces_m(pixels: Array) -> Floats:
    """The depths of a table of pixels; NaN where it is unscanned, or found no return."""
    found = (pixels["visits"] > 0) & ~(pixels["no_return"] > LIKELY)
    return np.where(found, pixels["depth_m"], np.nan)


@dataclass(frozen=True, eq=False)
class RunPair:
    """Two runs on the pixels of `a`. Each is paired with the pixel of `b` in its direction."""

    a: StoredRun
    b: StoredRun

    def __post_init__(self) -> None:
        if not self.common.any():
            raise InputError(
                f"{self.a.path} and {self.b.path} have scanned no direction in common. Choose "
                "two runs of one field of view, or a region and its parent."
            )

    @property
    def _by_index(self) -> bool:
        """Whether to pair by row and column, as a recording seldom says where it looked."""
        known = knows_angles(self.a) and knows_angles(self.b)
        return not known and self.a.table.shape == self.b.table.shape

    def _places_in_b(self) -> tuple[Ints, Ints]:
        """The row and column of `b` for each of `a`. Those that miss `b` lie outside its shape."""
        grid = self.b.grid
        if self._by_index:
            return np.arange(grid.rows), np.arange(grid.columns)
        x_deg, y_deg = self.a.grid.angles_deg()
        down = np.array([grid.place(0.0, y)[0] for y in y_deg])
        across = np.array([grid.place(x, 0.0)[1] for x in x_deg])
        top, left, bottom, right = grid.region
        return (
            np.floor((down - top) / (bottom - top) * grid.rows).astype(np.int64),
            np.floor((across - left) / (right - left) * grid.columns).astype(np.int64),
        )

    def _on_a(self, image: Array) -> tuple[Array, Array]:
        """An image of `b` on the pixels of `a`, and where it reaches them."""
        rows, columns = self._places_in_b()
        near = np.clip(rows, 0, image.shape[0] - 1), np.clip(columns, 0, image.shape[1] - 1)
        return image[np.ix_(*near)], np.outer(rows == near[0], columns == near[1])

    @cached_property
    def scanned(self) -> tuple[Array, Array]:
        """Which pixels `a` has scanned, and which `b` has."""
        return self.a.scanned, np.logical_and(*self._on_a(self.b.scanned))

    @property
    def common(self) -> Array:
        """Where both have scanned."""
        return np.asarray(np.logical_and(*self.scanned))

    @cached_property
    def depths_m(self) -> tuple[Floats, Floats]:
        """Of `a` and of `b`; NaN where there is no surface."""
        b_m, inside = self._on_a(surfaces_m(self.b.table))
        return surfaces_m(self.a.table), np.where(inside, b_m, np.nan)

    @cached_property
    def difference_m(self) -> Floats:
        """The depth of `b` less that of `a`; NaN unless both found a surface."""
        return self.depths_m[1] - self.depths_m[0]

    def agreement(self) -> dict[str, Any]:
        """Pixels agree if their depths lie within 45 mm, or if neither run saw a return."""
        in_a, in_b = (np.isfinite(depth_m[self.common]) for depth_m in self.depths_m)
        both_m = self.difference_m[np.isfinite(self.difference_m)]
        close_m = both_m[np.abs(both_m) <= WRONG_BEYOND_M]
        return {
            "pixels": len(in_a),
            "share": (close_m.size + int((~in_a & ~in_b).sum())) / len(in_a),
            "rms_difference_m": float(np.sqrt(np.mean(close_m**2))) if close_m.size else None,
            "median_difference_m": float(np.median(both_m)) if both_m.size else None,
            "only_in_a": int((in_a & ~in_b).sum()),
            "only_in_b": int((in_b & ~in_a).sum()),
        }

    def cautions(self) -> list[str]:
        """Why the figures may not mean what they seem to."""
        a, b = self.a, self.b
        cautions = [
            f"{name} is not finished: {run.scanned.sum():,} of {run.table.size:,} pixels."
            for name, run in (("A", a), ("B", b))
            if not run.scanned.all()
        ]
        if self._by_index:
            cautions.append("A field of view is unknown, so pixels are matched by their places.")
        elif not (knows_angles(a) and knows_angles(b)):
            cautions.append("The sizes differ and a field of view is assumed: check that they fit.")
        elif a.grid != b.grid:
            cautions.append(
                "The pixels differ: B is read at the centres of A's, and each run's own figures "
                "are for all of its pixels."
            )
        if a.config.rig.kind != b.config.rig.kind:
            cautions.append(
                f"The rigs differ ({a.config.rig.kind} and {b.config.rig.kind}), so their times "
                "do not compare like with like."
            )
        if a.header.simulated and b.header.simulated and a.config.scene != b.config.scene:
            cautions.append("The simulated scenes, or their light, differ.")
        if a.header.calibration != b.header.calibration:
            cautions.append("The calibrations differ, which can shift every depth.")
        return cautions
