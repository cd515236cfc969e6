"""The errors of runs against a long scan, which stands in for the truth as it does in the paper."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lidarctl.api.comparison import Comparison
from lidarctl.api.run import Run, open_run
from lidarctl.api.saving import save_figure
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.digits import rounded
from lidarctl.model.durations import duration
from lidarctl.model.errors import InputError
from lidarctl.storage.files import PathLike
from lidarctl.storage.runs.accuracy import (
    SURE,
    WRONG_BEYOND_M,
    depth_errors,
    doubt_of,
    reports_surface,
)
from lidarctl.storage.runs.provenance import lacks_in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTABLE_SIGMA = 0.45  # Of a run's precision. Such an error in the truth adds a tenth to it.
_MANY_LEFT_OUT = 0.05


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` returns. Each pixel of a run is paired with the truth's in its direction."""

    runs: Sequence[Run]
    truth: Run

    def __post_init__(self) -> None:
        if not self.runs:
            raise InputError("Name at least one run to set against the truth.")
        for run in (self.truth, *self.runs):
            run.require_pixels()
        if not (doubt_of(self.truth.table) <= 1 - SURE).any():
            raise InputError(
                f"{self.truth.path} is sure of no pixel. As the truth, take a scan that goes on "
                "until it is, such as one with --stop-sigma-mm 2."
            )

    @cached_property
    def _pairs(self) -> list[Comparison]:
        return [Comparison(run, self.truth) for run in self.runs]

    @cached_property
    def errors(self) -> list[dict[str, Any]]:
        """Of each run, as in `summary`."""
        return [self._errors(pair) for pair in self._pairs]

    def _errors(self, pair: Comparison) -> dict[str, Any]:
        run, reference = pair.a, self.truth.table
        truth_m = np.where(reports_surface(reference), reference["depth_m"], np.nan)
        known = doubt_of(reference) <= 1 - SURE
        if not pair.aligned:  # Beside an edge, the truth cannot say which side the run looked at.
            known &= ~_at_edges(truth_m)
        truth_m, sure = pair.on_a(truth_m), pair.common & (pair.on_a(known) == 1)
        summary, pixels = run.summary(), run.table[sure]
        return {
            **{key: summary[key] for key in ("file", "mean_exposure_s", "rig_time_s")},
            "method": _short_method(run, self.truth),
            "pixels": len(pixels),
            "left_out": int((pair.common & ~sure).sum()),
            "not_compared": int((~pair.common).sum()),
            "without_depth": int((np.isfinite(truth_m[sure]) & np.isnan(pixels["depth_m"])).sum()),
            **depth_errors(pixels, truth_m[sure]),
            "provenance": summary["provenance"],
        }

    @cached_property
    def _truth_sigma_m(self) -> float | None:
        sigma_m = self.truth.depth_sigma_m[self.truth.confidence >= SURE]
        return float(np.sqrt(np.nanmean(sigma_m**2))) if np.isfinite(sigma_m).any() else None

    def _is_truth(self, run: Run) -> bool:
        return run.path.resolve() == self.truth.path.resolve()

    def _name(self, run: Run) -> str:
        """With its folder, if another has the same name."""
        namesakes = {r.path for r in (*self.runs, self.truth) if r.path.name == run.path.name}
        return str(run.path) if len(namesakes) > 1 else run.path.name

    def cautions(self) -> list[str]:
        """Why the figures may not mean what they seem to."""
        cautions = [lacks_in_words(run.provenance()) for run in (*self.runs, self.truth)]
        for pair, errors in zip(self._pairs, self.errors, strict=True):
            name, own = self._name(pair.a), pair.mismatches("this run", "the truth")
            if not pair.aligned:
                own.append("Pixels at the truth's edges are left out.")
            if missing := errors["not_compared"]:
                own.append(f"{missing:,} of its pixels were not scanned in both, and do not count.")
            if self._is_truth(pair.a):
                own.append("It is the truth itself.")
            elif (self._truth_sigma_m or 0) > _NOTABLE_SIGMA * (errors["precision_m"] or np.inf):
                own.append("The truth's own σ is a notable part of its errors. Take a longer one.")
            if errors["left_out"] > 1 + _MANY_LEFT_OUT * (errors["left_out"] + errors["pixels"]):
                own.append("Many pixels are left out, and they are likely the hard ones.")
            if errors["without_depth"]:
                own.append(f"{errors['without_depth']:,} surfaces have no depth, and no RMS error.")
            cautions += [f"{name}: {' '.join(own)}"] * bool(own)
        return list(dict.fromkeys(filter(None, cautions)))

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        truth = self.truth.summary() | {"depth_sigma_m": self._truth_sigma_m}
        return {"truth": truth, "runs": self.errors, "cautions": self.cautions()}

    def table(self) -> list[tuple[str, ...]]:
        """For people: a line of headings, and one for each run."""

        def seconds(value_s: float | None) -> str:
            return "not known" if value_s is None else duration(value_s)

        def scaled(value: float | None, scale: float, unit: str) -> str:
            return "none" if value is None else f"{rounded(value * scale, 3):g} {unit}"

        measures = "Exposure", "Rig time", "Wrong", "RMS, all", "RMS, right", "Left out"
        return [("Run", "Method", *measures)] + [
            (
                self._name(run),
                errors["method"],
                *(seconds(errors[key]) for key in ("mean_exposure_s", "rig_time_s")),
                scaled(errors["wrong_share"], 100, "%"),
                *(scaled(errors[key], 1e3, "mm") for key in ("rmse_m", "precision_m")),
                f"{errors['left_out']:,} of {errors['left_out'] + errors['pixels']:,}",
            )
            for run, errors in zip(self.runs, self.errors, strict=True)
        ]

    def plot(self) -> "Figure":
        """The three errors against light and against rig time, as a matplotlib figure."""
        from lidarctl.storage.error_figures import errors_figure  # Slow to import.

        others = zip(self.runs, self.errors, strict=True)
        plotted = [errors for run, errors in others if not self._is_truth(run)]
        return errors_figure(plotted, self.truth, len(self.cautions()))

    def save_picture(self, out: PathLike, *, overwrite: bool = False) -> Path:
        """Save `plot`, and return the path.

        Args:
            out: A file ending in .png, .pdf or .svg.
            overwrite: Whether `out` may replace a file.
        """
        return save_figure(self.plot, out, overwrite)


def _at_edges(depth_m: Floats) -> Array:
    """Where any of the eight neighbours is over 45 mm away, or only one of the two is sky."""
    around = np.pad(np.nan_to_num(depth_m, nan=-1.0), 1, "edge")
    windows = np.lib.stride_tricks.sliding_window_view(around, (3, 3))
    return np.asarray(np.abs(windows - windows[..., 1:2, 1:2]).max(axis=(2, 3)) > WRONG_BEYOND_M)


def _short_method(run: Run, truth: Run) -> str:
    """Runs that differ only in their light share it, and are one curve."""
    if source := run.header.source:
        return f"recording, {source.prior}"
    config = run.config
    parts = [
        *([config.rig.kind] if config.rig.kind != truth.config.rig.kind else []),
        *(["swept"] if config.sweeps else []),
        str(config.acquisition.gating),
        f"{config.prior.kind}{' and a map' * bool(config.prior.file)}",
        *(
            ["adaptive exposure"]
            if config.acquisition.stop_below or config.sweeps_in_rounds
            else []
        ),
        *(["Coates"] if config.inference.estimator == "coates" else []),
    ]
    return ", ".join(parts)


def evaluate(runs: Iterable[Run | PathLike] | Run | PathLike, truth: Run | PathLike) -> Evaluation:
    """Wrong pixels and RMS errors of runs, where a long scan is sure.

    Args:
        runs: Runs or their paths, or just one.
        truth: A run of the same scene with far more light.
    """
    listed = [runs] if isinstance(runs, Run | str | os.PathLike) else list(runs)
    *opened, reference = (r if isinstance(r, Run) else open_run(r) for r in (*listed, truth))
    return Evaluation(opened, reference)
