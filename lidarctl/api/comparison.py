"""Two runs side by side."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lidarctl.api.run import Run, open_run
from lidarctl.model.durations import duration
from lidarctl.model.errors import InputError
from lidarctl.storage.files import replacing, require_new
from lidarctl.storage.flags import PathLike
from lidarctl.storage.runs.accuracy import WRONG_BEYOND_M
from lidarctl.storage.runs.comparison import RunPair
from lidarctl.storage.runs.description import describe
from lidarctl.storage.runs.stored import StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_ENDINGS = (".png", ".pdf", ".svg")

# By label: the key for `_figures`, and how it is written.
_ROWS: dict[str, tuple[str, Callable[[float], str]]] = {
    "Light": ("mean_exposure_s", lambda seconds: f"{duration(seconds)} a pixel"),
    "Rig time": ("rig_time_s", duration),
    "Sure": ("sure", lambda share: f"{share:.1%} at confidence 0.99 or more"),
    "Wrong": ("wrong_share", lambda share: f"{share:.2%} against the truth"),
    "Precision": ("precision_m", lambda metres: f"{metres * 1e3:.1f} mm RMS"),
}


def _method(run: StoredRun) -> str:
    return "swept, " * (run.config.acquisition.motion == "sweep") + describe(run)["Method"]


class Comparison(RunPair):
    """What `compare` returns. `difference_m` is the depth of `b` less that of `a`."""

    @cached_property
    def _summaries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self.a.summary(), self.b.summary()

    def _figures(self, key: str) -> tuple[float | None, float | None, float | None]:
        """Of `a` and of `b`, and the second over the first."""
        a, b = (
            run["confident_pixels"] / run["pixels"]
            if key == "sure"
            else run.get("errors", {}).get(key, run.get(key))
            for run in self._summaries
        )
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
            ("Method", *map(_method, runs), ""),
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
                f"{WRONG_BEYOND_M * 1e3:g} mm or are empty in both; a surface only in A: "
                f"{agreement['only_in_a']:,}, only in B: {agreement['only_in_b']:,}",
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

        return comparison_figure(self, self.table(), self.cautions())

    def save_picture(self, out: PathLike, *, overwrite: bool = False) -> Path:
        """Save `plot`, and return the path.

        Args:
            out: A file ending in .png, .pdf or .svg.
            overwrite: Whether `out` may replace a file.
        """
        out = Path(out)
        if out.suffix.lower() not in PICTURE_ENDINGS:
            raise InputError(f"{out} is no picture. End it in {', '.join(PICTURE_ENDINGS)}.")
        require_new(out, overwrite)
        try:
            with replacing(out) as scratch:
                self.plot().savefig(scratch, dpi=110)
        except OSError as error:
            raise InputError(f"Cannot write {out}: {error.strerror}. Choose another.") from error
        return out


def compare(a: Run | PathLike, b: Run | PathLike) -> Comparison:
    """Set two runs against each other: light, rig time, agreement and, in simulation, error.

    Args:
        a: A run, or the path of one. Differences are on its pixels.
        b: Another, which looks at some of the same directions. It may have other pixels.
    """
    return Comparison(*(run if isinstance(run, Run) else open_run(run) for run in (a, b)))
