"""The picture that is saved beside a run."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from lidarctl.model.arrays import Array
from lidarctl.storage.files import replacing
from lidarctl.storage.runs.stored import StoredRun

_MARGINS_INCHES = 1.6
_UNSURE_COLOUR, _UNSCANNED_COLOUR = "#b4b4b4", "#ffffff"


def robust_limits(values: Array, margin: float = 0.005) -> tuple[float, float]:
    """Colour limits that a few outliers cannot stretch."""
    finite = values[np.isfinite(values)]
    low, high = map(float, np.quantile(finite, [margin, 1 - margin])) if finite.size else (0, 1)
    pad = 0.0 if high - low > 1e-6 * abs(high) else 0.05 * abs(high) or 0.5
    return low - pad, high + pad


def _depth_norm(depth_m: Array) -> Normalize:
    """Linear, unless most of the range is empty, as between a face and a far wall."""
    finite = depth_m[np.isfinite(depth_m)]
    low, high = robust_limits(finite, 0.01)
    if finite.size < 1000:
        return Normalize(low, high)
    knots = np.quantile(finite, np.linspace(0.01, 0.99, 50))
    gaps = np.diff(knots)
    if np.sort(gaps)[-3:].sum() <= (high - low) / 2 or np.median(gaps) <= 0:
        return Normalize(low, high)
    shares = np.cumsum([0, *np.clip(gaps, 1e-3 * np.median(gaps), 6 * np.median(gaps))])
    knots = knots + 1e-9 * shares  # Strictly rising, so that it can be inverted.
    forward, back = partial(np.interp, xp=knots, fp=shares), partial(np.interp, xp=shares, fp=knots)
    return FuncNorm((forward, back), knots[0], knots[-1])


def _show(axes: Axes, image: Array, label: str, colours: str, norm: Normalize) -> None:
    colour_map = colormaps[colours].with_extremes(bad=_UNSCANNED_COLOUR)
    shown = axes.imshow(image, cmap=colour_map, norm=norm, interpolation="nearest")
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.045, 1)))
    if isinstance(norm, LogNorm):
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    if isinstance(norm, FuncNorm):
        ticks = norm.inverse(np.linspace(0, 1, 7))
        bar.set_ticks(list(ticks), labels=[f"{tick:.3f}" for tick in ticks])
        label += ", gaps shortened"
    axes.set(title=label, xlabel="column")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    if not 1 / 8 <= image.shape[0] / image.shape[1] <= 8:
        axes.set_aspect("auto")


def _title(run: StoredRun) -> str:
    source, gating = run.header.source, run.config.acquisition.gating
    settings = f"{gating} gating, " if gating else ""
    settings += f"{source.prior if source else run.config.prior.kind} prior"
    if source and not source.pile_up_corrected:
        settings += ", pile-up not corrected"
    state = "" if run.status == "finished" else f", {run.status}"
    return f"{run.path.name}: {settings}{state}\n{run.header.rig}"


def _point_figure(run: StoredRun) -> Figure:
    """A single pixel makes no image, so show its histogram."""
    range_m, depth_m = run.timing.bin_ranges_m(), run.depth_m.item()
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes, order = figure.subplots(), np.argsort(range_m)
    axes.step(range_m[order], run.detections[0, 0, order], where="mid", linewidth=0.8)
    if np.isfinite(depth_m):
        label = f"depth {depth_m:.3f} m, confidence {run.confidence.item():.3f}"
        axes.axvline(depth_m, color="C3", linestyle="--", linewidth=1, label=label)
        axes.legend(frameon=False)
    axes.set(xlabel="Range (m)", ylabel="Photons a bin", ylim=(0, None))
    figure.suptitle(_title(run), fontsize=10, parse_math=False)
    return figure


def run_figure(run: StoredRun, unsure_below: float = 0.5) -> Figure:
    """Depth, confidence and exposure side by side."""
    if run.table.size == 1:
        return _point_figure(run)
    rows, columns = run.table.shape
    # Margins are fixed, in inches, since a layout engine would draw everything twice.
    height = _MARGINS_INCHES + 3.4 * float(np.clip(rows / columns, 0.4, 1.6))
    figure = Figure(figsize=(13.5, height))
    margins = {"left": 0.05, "right": 0.94, "bottom": 0.75 / height, "top": 1 - 0.85 / height}
    depth, confidence, exposure = figure.subplots(1, 3, gridspec_kw=margins | {"wspace": 0.4})
    unsure = run.scanned & (run.confidence < unsure_below)
    if unsure.sum() == run.scanned.sum():  # Grey all over would show nothing.
        unsure[:] = False
    depth_m = np.where(unsure, np.nan, run.depth_m)
    source = run.header.source
    norm = _depth_norm(depth_m) if source else Normalize(*robust_limits(depth_m))
    _show(depth, depth_m, "Depth (m)", "turbo", norm)
    depth.set_ylabel("row")
    if unsure.any():
        grey = ListedColormap([_UNSURE_COLOUR])
        depth.imshow(
            np.where(unsure, 1, np.nan), grey, aspect=depth.get_aspect(), interpolation="nearest"
        )
        label = f"no return, or confidence below {unsure_below:g}"
        figure.legend(
            handles=[Patch(color=_UNSURE_COLOUR, label=label)],
            loc="lower left",
            frameon=False,
        )
    sure = np.where(run.scanned, run.confidence, np.nan)
    _show(confidence, sure, "Confidence", "viridis", Normalize(0, 1))
    times, unit = np.where(run.exposure_s > 0, run.exposure_s * 1e6, np.nan), "µs"
    # Another program's recording has no policy, and says little of time.
    if np.isnan(times).all() or not run.config.acquisition.gating:
        signal, label = run.signal_per_pulse, "Signal (photons a pulse)"
        if source and not source.pile_up_corrected:
            signal, label = signal * source.cycles, "Signal (photons)"
        _show(exposure, signal, label, "gray", Normalize(*robust_limits(signal)))
    else:
        if robust_limits(times)[0] >= 1000:
            times, unit = times / 1e3, "ms"
        low, high = robust_limits(times)
        norm = LogNorm(low, high) if high > 5 * low else Normalize(low, high)
        _show(exposure, times, f"Exposure ({unit})", "magma", norm)
    figure.suptitle(_title(run), fontsize=10, parse_math=False)
    return figure


def save_picture(run: StoredRun, path: Path) -> None:
    with replacing(path) as scratch:
        run_figure(run).savefig(scratch, dpi=110)
