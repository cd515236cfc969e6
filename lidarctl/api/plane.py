"""A plane through a region of a run, whose residuals show the errors on a flat target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lidarctl.api.run import Run, open_run
from lidarctl.api.saving import save_figure
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.errors import InputError
from lidarctl.storage.files import PathLike
from lidarctl.storage.runs.accuracy import WRONG_BEYOND_M, reports_surface
from lidarctl.storage.runs.description import knows_angles
from lidarctl.storage.runs.provenance import lacks_in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_PIXELS = 6
_TRIALS, _TRIAL_PIXELS, _REFITS = 200, 2000, 5
_MOSTLY_FLAT = 0.9


@dataclass(frozen=True, eq=False)
class PlaneFit:
    """What `fit_plane` returns. Axes are x right, y up and z forward."""

    run: Run
    normal: Floats
    """Away from the scanner."""
    distance_m: float
    """Of the plane from the second mirror, along its normal."""
    inside: Array
    """`[row, column]`: the scanned pixels of the region."""
    residual_m: Floats
    """`[row, column]`: range less the plane's. NaN outside the region, and with no surface."""

    @property
    def on_plane(self) -> Array:
        """`[row, column]`: the pixels within 45 mm of it, to which it was fitted."""
        return np.asarray(np.abs(self.residual_m) <= WRONG_BEYOND_M)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        on, run = self.on_plane, self.run
        residual_m, sigma_m = self.residual_m[on], run.depth_sigma_m[on]
        return {
            "file": str(run.path),
            "pixels": int(self.inside.sum()),
            "on_plane": int(on.sum()),
            "without_surface": int((self.inside & np.isnan(self.residual_m)).sum()),
            "normal": self.normal.tolist(),
            "distance_m": self.distance_m,
            "tilt_deg": math.degrees(math.acos(min(self.normal[2], 1.0))),
            "rms_residual_m": math.sqrt((residual_m**2).sum() / (on.sum() - 3)),
            "rms_sigma_m": math.sqrt(np.nan_to_num(sigma_m**2).mean()) or None,
            "within_sigma_share": float((np.abs(residual_m) <= sigma_m).mean()),
            "reflectance": float(np.median(run.reflectance[on])),
            "cautions": self.cautions(),
            "provenance": run.provenance(),
        }

    def cautions(self) -> list[str]:
        """Why the figures may not mean what they seem to."""
        cautions = [lacks_in_words(self.run.provenance())]
        if self.on_plane.sum() < _MOSTLY_FLAT * self.inside.sum():
            cautions.append("Many pixels are off the plane. Choose a region of one flat surface.")
        if not knows_angles(self.run):
            cautions.append("The field of view is assumed, so a flat target may look curved.")
        return list(filter(None, cautions))

    def table(self) -> list[tuple[str, str]]:
        """For people: a label and its text in each row."""
        facts = self.summary()
        off = facts["pixels"] - facts["on_plane"] - facts["without_surface"]
        sigma = f"{facts['rms_sigma_m'] * 1e3:.2f} mm RMS" if facts["rms_sigma_m"] else "not known"
        return [
            ("Plane", f"{self.distance_m:.4f} m away, tilted {facts['tilt_deg']:.2f}° from facing"),
            (
                "Pixels",
                f"{facts['on_plane']:,} on it, {off:,} over {WRONG_BEYOND_M * 1e3:g} mm off, "
                f"{facts['without_surface']:,} without a surface",
            ),
            ("Residuals", f"{facts['rms_residual_m'] * 1e3:.2f} mm RMS in range"),
            ("Their σ", f"{sigma}; {facts['within_sigma_share']:.0%} lie within their own"),
            ("Reflectance", f"{facts['reflectance']:.3g} photons a pulse from 1 m, the median"),
            *(("Caution", caution) for caution in facts["cautions"]),
        ]

    def plot(self) -> "Figure":
        """The residuals as a map and as a histogram, in a matplotlib figure."""
        from lidarctl.storage.error_figures import residuals_figure  # Slow to import.

        return residuals_figure(self.run, self.residual_m, self.on_plane, self.table())

    def save_picture(self, out: PathLike, *, overwrite: bool = False) -> Path:
        """Save `plot`, and return the path.

        Args:
            out: A file ending in .png, .pdf or .svg.
            overwrite: Whether `out` may replace a file.
        """
        return save_figure(self.plot, out, overwrite)


def fit_plane(run: Run | PathLike, region: Sequence[float] | None = None) -> PlaneFit:
    """Fit the plane on which most pixels of a region lie, by least squares in range.

    Args:
        run: A run, or the path of one.
        region: Top, left, bottom and right, as fractions of the frame. By default all of the run.
    """
    run = run if isinstance(run, Run) else open_run(run)
    run.require_pixels()
    inside = run.scanned & _within(run, run.grid.region if region is None else region)
    found = inside & reports_surface(run.table) & (run.depth_m > 0)
    rows, columns = found.any(axis=1).sum(), found.any(axis=0).sum()
    if found.sum() < _FEWEST_PIXELS or min(rows, columns) < 2:
        raise InputError(
            f"A plane needs {_FEWEST_PIXELS} pixels with a surface, in two rows and two columns or "
            f"more. This region of {run.path} has {found.sum()}, in {rows} × {columns}. Choose a "
            "larger one."
        )
    origins, directions = (each[found] for each in run.grid.rays())
    plane, residuals_m = _fit(origins, directions, run.depth_m[found])
    if (np.abs(residuals_m) <= WRONG_BEYOND_M).sum() < _FEWEST_PIXELS:
        raise InputError(f"No plane fits this region of {run.path}. Choose a flat one.")
    residual_m, distance_m = np.full(found.shape, np.nan), float(1 / np.linalg.norm(plane))
    residual_m[found] = residuals_m
    return PlaneFit(run, plane * distance_m, distance_m, inside, residual_m)


def _within(run: Run, region: Sequence[float]) -> Array:
    if len(region) != 4 or not (
        0 <= region[0] < region[2] <= 1 and 0 <= region[1] < region[3] <= 1
    ):
        raise InputError(
            "region: give top, left, bottom and right as fractions of the frame, such as 0.25, "
            f"0.25, 0.75, 0.75, not {tuple(region)}."
        )
    (top, left, bottom, right), (down, across) = region, run.grid.fractions()
    return np.outer((top <= down) & (down <= bottom), (left <= across) & (across <= right))


def _fit(origins: Floats, directions: Floats, depth_m: Floats) -> tuple[Floats, Floats]:
    """The vector p for which p · x = 1 on the plane, and each point's residual in range."""
    points = origins + directions * depth_m[:, None]

    def residuals_m(plane: Floats, among: Array | slice = slice(None)) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray((points[among] @ plane - 1) / (directions[among] @ plane))

    # Wrong pixels lie metres off, so begin from the three points that most others agree with.
    draws = np.random.default_rng(0)
    some = draws.permutation(len(points))[:_TRIAL_PIXELS]
    trials = np.linalg.pinv(points[draws.choice(some, (_TRIALS, 3))]).sum(axis=2)
    plane = max(trials, key=lambda p: (np.abs(residuals_m(p, some)) <= WRONG_BEYOND_M).sum())
    for _ in range(_REFITS):  # Gauss and Newton's steps. Noise lies along the rays.
        off_m = residuals_m(plane)
        on = np.abs(off_m) <= WRONG_BEYOND_M
        met = points[on] - directions[on] * off_m[on, None]
        slopes = met / (directions[on] @ plane)[:, None]
        plane = plane - np.linalg.lstsq(slopes, off_m[on], rcond=None)[0]
    return plane, residuals_m(plane)
