"""Figures of errors: of runs against a long scan, and of a flat target against a plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from lidarctl.model.arrays import Array, Floats
from lidarctl.storage.figures import fonts_for
from lidarctl.storage.runs.stored import StoredRun
from lidarctl.storage.scales import robust_limits

# Each is a key of a run's errors, a factor, and the label of its axis.
_COSTS = ("mean_exposure_s", 1e6, "Light (µs a pixel)"), ("rig_time_s", 1, "Rig time (s)")
_ERRORS = (
    ("wrong_share", 100, "Wrong pixels (%)"),
    ("rmse_m", 1e3, "RMS error, all pixels (mm)"),
    ("precision_m", 1e3, "RMS error, right pixels (mm)"),
)
_MARKERS = "os^vDPX"
_LINEAR_BELOW = 0.1  # So that a run with no error at all has a place on a logarithmic axis.
_MOST_SIGMAS = 4


def _title(figure: Figure, text: str) -> None:
    text, families = fonts_for(text)
    figure.suptitle(text, fontsize=10, fontfamily=families, parse_math=False)


def _plain_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def errors_figure(runs: Sequence[dict[str, Any]], truth: StoredRun, cautions: int) -> Figure:
    """`runs` are those of `Evaluation.errors`. Each method is one curve."""
    figure, legend = Figure(figsize=(11, 6), layout="constrained"), {}
    methods = list(dict.fromkeys(run["method"] for run in runs))
    for row, (cost, cost_scale, x_label) in zip(figure.subplots(2, 3), _COSTS, strict=True):
        for axes, (error, scale, y_label) in zip(row, _ERRORS, strict=True):
            known = [run for run in runs if run[cost] and run[error] is not None]
            for number, method in enumerate(methods):
                own = (run for run in known if run["method"] == method)
                if points := sorted((run[cost] * cost_scale, run[error] * scale) for run in own):
                    style = f"C{number % 10}{_MARKERS[number % len(_MARKERS)]}-"
                    [legend[method]] = axes.plot(*np.transpose(points), style, clip_on=False)
            _scale(axes, x_label, y_label)
    if legend:
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    doubts = "; the table has cautions on these runs" * bool(cautions)
    _title(figure, f"Errors where {truth.path.name} is sure{doubts}\n{truth.header.rig}")
    return figure


def _scale(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set(xlabel=x_label, ylabel=y_label)
    if not axes.lines:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "not known", ha="center")
        return
    axes.grid(alpha=0.25)
    values = np.concatenate([np.asarray(line.get_xydata()) for line in axes.lines])
    (least_cost, least), (most_cost, most) = values.min(axis=0), values.max(axis=0)
    # Limits first: automatic ones coincide on a logarithmic scale if all values are nearly equal.
    axes.set_xlim(least_cost / 1.6, most_cost * 1.6)
    axes.set_xscale("log")
    _plain_ticks(axes.xaxis)
    if least > 0:
        axes.set_ylim(least / 1.6, most * 1.6)
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis)
    else:
        axes.set_yscale("symlog", linthresh=_LINEAR_BELOW)
        axes.set_ylim(0, max(1.6 * most, 1.0))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def residuals_figure(
    run: StoredRun, residual_m: Floats, on_plane: Array, table: Sequence[tuple[str, str]]
) -> Figure:
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    image, histogram = figure.subplots(1, 2)
    rows, columns = (np.flatnonzero(np.isfinite(residual_m).any(axis=axis)) for axis in (1, 0))
    residual_mm, sigma_m = residual_m * 1e3, run.depth_sigma_m
    reach_mm = robust_limits(np.abs(residual_mm[on_plane]))[1]
    colours = colormaps["RdBu_r"].with_extremes(bad="0.7")
    shown = image.imshow(
        residual_mm, colours, vmin=-reach_mm, vmax=reach_mm, interpolation="nearest"
    )
    image.set(xlim=(columns[0] - 0.5, columns[-1] + 0.5), ylim=(rows[-1] + 0.5, rows[0] - 0.5))
    image.set(xlabel="column", ylabel="row", title="Range less the plane's (mm)")
    for axis in (image.xaxis, image.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(shown, ax=image, extend="both")
    known = on_plane & (sigma_m > 0)
    edges = np.linspace(-_MOST_SIGMAS, _MOST_SIGMAS, 33)
    sigmas = (residual_m[known] / sigma_m[known]).clip(edges[0], edges[-1])
    histogram.hist(sigmas, edges.tolist(), label="pixels on the plane")
    normal = known.sum() * np.diff(edges)[0] * np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    histogram.plot(edges, normal, "k--", linewidth=1, label="if each σ is right")
    histogram.set(xlabel="Residual over the pixel's σ", ylabel="Pixels")
    histogram.legend(frameon=False)
    lines = (f"{label}: {text}" for label, text in table)
    _title(figure, "\n".join([f"{run.path.name}: {run.header.rig}", *lines]))
    return figure
