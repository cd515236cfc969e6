"""Two runs side by side."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lidarctl.api.run import Run, open_run
from lidarctl.api.saving import save_figure
from lidarctl.inference.priors.depth_map import sample
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.durations import duration
from lidarctl.model.errors import InputError
from lidarctl.storage.files import PathLike
from lidarctl.storage.runs.accuracy import WRONG_BEYOND_M, shows_no_return
from lidarctl.storage.runs.description import knows_angles, method_in_words
from lidarctl.storage.runs.provenance import lacks_in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALIGNED = 0.01  # Of a pixel.

# By label: the key for `_figures`, and how it is written.
_ROWS: dict[str, tuple[str, Callable[[float], str]]] = {
    "Exposure": ("mean_exposure_s", lambda seconds: f"{duration(seconds)} a pixel"),
    "Rig time": ("rig_time_s", duration),
    "Overhead": ("overhead_s", lambda seconds: f"{duration(seconds)} of that without light"),
    "Sure": ("sure", lambda share: f"{share:.1%} have a depth of confidence 0.99 or more"),
    "Wrong": (
        "wrong_share",
        lambda share: f"{100 * share:.3g}% over 45 mm off, missed or false",
    ),
    "Precision": ("precision_m", lambda metres: f"{metres * 1e3:.1f} mm RMS"),
}


def _figure(summary: dict[str, Any], key: str) -> float | None:
    if key == "sure":
        return float(summary["confident_pixels"] / summary["pixels"])
    if key == "overhead_s" and (rig_time_s := summary.get("rig_time_s")):
        overhead_s = float(rig_time_s - summary["mean_exposure_s"] * summary["pixels"])
        return None if math.isclose(overhead_s, 0, abs_tol=1e-3 * rig_time_s) else overhead_s
    figure: float | None = summary.get("errors", {}).get(key, summary.get(key))
    return figure


def surfaces_m(pixels: Array) -> Floats:
    """The depths of a table of pixels; NaN where it is unscanned, or found no return."""
    found = (pixels["visits"] > 0) & ~shows_no_return(pixels)
    return np.where(found, pixels["depth_m"], np.nan)


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns. Each pixel of `a` is paired with that of `b` in its direction."""

    a: Run
    b: Run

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

    def on_a(self, image: Array) -> Array:
        """An image of `b` on the pixels of `a`; NaN where it does not reach them."""
        if self._by_index:
            return image
        return sample(image, self.b.grid.region, *self.b.grid.place(*self.a.grid.angles_deg()))

    @cached_property
    def aligned(self) -> bool:
        """Whether each pixel of `a` is paired with one that looks in the very same direction."""
        own, other = (np.meshgrid(*run.grid.angles_deg()) for run in (self.a, self.b))
        off_deg = np.abs([self.on_a(each) for each in other] - np.array(own))[:, self.common]
        return self._by_index or bool(off_deg.max() < _ALIGNED * min(self.b.grid.pixel_deg()))

    @cached_property
    def scanned(self) -> tuple[Array, Array]:
        """Which pixels `a` has scanned, and which `b` has."""
        return self.a.scanned, self.on_a(self.b.scanned) == 1

    @property
    def common(self) -> Array:
        """Where both have scanned."""
        return np.asarray(np.logical_and(*self.scanned))

    @cached_property
    def depths_m(self) -> tuple[Floats, Floats]:
        """Of `a` and of `b`; NaN where there is no surface."""
        return surfaces_m(self.a.table), self.on_a(surfaces_m(self.b.table))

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
        cautions += filter(None, (lacks_in_words(run.provenance()) for run in (a, b)))
        if a.config.rig.kind != b.config.rig.kind:
            cautions.append(
                f"The rigs differ ({a.config.rig.kind} and {b.config.rig.kind}), so their times "
                "do not compare like with like."
            )
        return cautions + self.mismatches("A", "B")

    def mismatches(self, name_a: str, name_b: str) -> list[str]:
        """Why the two may differ in depth although neither is wrong."""
        a, b, cautions = self.a, self.b, list[str]()
        if self._by_index:
            cautions.append("A field of view is unknown, so pixels are matched by their places.")
        elif not (knows_angles(a) and knows_angles(b)):
            cautions.append("The sizes differ and a field of view is assumed: check that they fit.")
        elif not self.aligned:
            cautions.append(
                f"The pixels differ: each of {name_a} is paired with the nearest of {name_b}, "
                "which adds to the differences at edges and on slopes."
            )
        if a.header.simulated and b.header.simulated and a.config.scene != b.config.scene:
            cautions.append("The simulated scenes, or their light, differ.")
        if a.header.calibration != b.header.calibration:
            cautions.append("The calibrations differ, which can shift every depth.")
        return cautions

    @cached_property
    def _summaries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self.a.summary(), self.b.summary()

    def _figures(self, key: str) -> tuple[float | None, float | None, float | None]:
        """Of `a` and of `b`, and the second over the first."""
        a, b = (_figure(summary, key) for summary in self._summaries)
        return a, b, b / a if a and b is not None else None

    def summary(self) -> dict[str, Any]:
        """What `--json` prints. Ratios are of `b` over `a`."""
        return {
            "a": self._summaries[0],
            "b": self._summaries[1],
            "light_ratio": self._figures("mean_exposure_s")[2],
            "rig_time_ratio": self._figures("rig_time_s")[2],
            "agreement": self.agreement(),
            "cautions": self.cautions(),
        }

    def table(self) -> list[tuple[str, ...]]:
        """For people: a label, A, B and B over A in each row. The last rows span the columns."""
        runs, agreement = (self.a, self.b), self.agreement()
        rows: list[tuple[str, ...]] = [
            ("", *(f"{n}: {run.path.name}" for n, run in zip("AB", runs, strict=True)), "B / A"),
            ("Method", *("swept, " * run.config.sweeps + method_in_words(run) for run in runs), ""),
        ]
        for label, (key, written) in _ROWS.items():
            *values, ratio = self._figures(key)
            if values != [None, None]:
                cells = ("not known" if value is None else written(value) for value in values)
                rows.append((label, *cells, "" if ratio is None else f"{ratio:.3g}"))
        rows.append(
            (
                "Agreement",
                f"{agreement['share']:.2%} of {agreement['pixels']:,} pixels lie within "
                f"{WRONG_BEYOND_M * 1e3:g} mm or are empty in both; a depth, however doubtful, "
                f"only in A: {agreement['only_in_a']:,}, only in B: {agreement['only_in_b']:,}",
            )
        )
        if (median_m := agreement["median_difference_m"]) is not None:
            text = f"median {median_m * 1e3:+z.1f} mm"
            if (rms_m := agreement["rms_difference_m"]) is not None:
                text += f"; {rms_m * 1e3:.1f} mm RMS where they agree"
            rows.append(("B − A", text))
        return rows

    def plot(self) -> "Figure":
        """Both depth maps on one scale, their difference and the table, as a matplotlib figure."""
        from lidarctl.storage.figures import comparison_figure  # Slow to import.

        a, b = (np.where(run.scanned, run.confidence, np.nan) for run in (self.a, self.b))
        confidences = a, self.on_a(b)
        return comparison_figure(self.a, self.depths_m, confidences, self.table(), self.cautions())

    def save_picture(self, out: PathLike, *, overwrite: bool = False) -> Path:
        """Save `plot`, and return the path.

        Args:
            out: A file ending in .png, .pdf or .svg.
            overwrite: Whether `out` may replace a file.
        """
        return save_figure(self.plot, out, overwrite)


def compare(a: Run | PathLike, b: Run | PathLike) -> Comparison:
    """Set two runs against each other: light, rig time, agreement and, in simulation, error.

    Args:
        a: A run, or the path of one. Differences are on its pixels.
        b: Another, which looks at some of the same directions. It may have other pixels.
    """
    return Comparison(*(run if isinstance(run, Run) else open_run(run) for run in (a, b)))
