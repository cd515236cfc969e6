"""The picture that is saved beside a calibration: each step's result and plots."""

import textwrap
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from calibration.outcome import Plot
from calibration.session import Session
from calibration.steps import STEPS
from lidarctl.storage.files import picture_path, replacing, unused_path, writing

_COLOURS, _GUIDE, _WARNING = ("#1663d6", "#d9480f", "#157a49"), "#444444", "#9a5f00"
_WIDTH_IN, _LINE_CHARS = 13.0, 160
_PLOTS_IN, _LINE_IN = 2.7, 0.21  # The heights of a row of plots and of a line of text.


def fresh_path(folder: Path) -> Path:
    return unused_path(folder / f"calibration-{datetime.now():%Y%m%d-%H%M%S}.toml")


def save_with_report(
    session: Session, path: Path, replace_report: bool = False, inputs: Iterable[Path | None] = ()
) -> Path:
    """Write the session's calibration, then its report. Returns the report's path."""
    report = picture_path(path, replace_report, inputs)
    session.calibration.save(path)
    with writing(report, f"{path} itself is saved."), replacing(report) as scratch:
        report_figure(session).savefig(scratch, dpi=100)
    return report


def report_figure(session: Session) -> Figure:
    """One section a step. Steps that are kept from an earlier calibration have no plots."""
    calibration, outcomes = session.calibration, session.outcomes
    heading = [
        f"{session.label}; period {calibration.period_ns:g} ns, bins of {calibration.bin_ps:g} ps",
        "; ".join(calibration.devices.values()),
        "Intervals and ± are 95 %.",
    ]
    sections: list[tuple[str, list[tuple[str, str]], list[Plot]]] = [
        (f"Calibration of {calibration.created}", _wrapped(heading, "black"), [])
    ]
    for name, step in STEPS.items():
        if (record := calibration.steps.get(name)) is None:
            continue
        lines = _wrapped(record.get("summary", []), "black")
        lines += _wrapped(record.get("warnings", []), _WARNING)
        if name in outcomes:
            sections.append((step.title, lines, outcomes[name].plots))
        else:
            sections.append((f"{step.title} (kept from {record.get('measured')})", lines, []))

    heights_in = [(len(lines) + 2) * _LINE_IN + _PLOTS_IN * bool(p) for _, lines, p in sections]
    total_in = sum(heights_in) + _LINE_IN
    figure, top_in = Figure(figsize=(_WIDTH_IN, total_in)), total_in
    for (title, lines, plots), height_in in zip(sections, heights_in, strict=True):
        for number, (text, colour) in enumerate([(title, "black"), *lines]):
            y = (top_in - (number + 1.5) * _LINE_IN) / total_in
            weight, size = ("normal", 9.5) if number else ("bold", 12)
            figure.text(0.02, y, text, color=colour, weight=weight, size=size, parse_math=False)
        top_in -= height_in
        for number, plot in enumerate(plots):
            share = 1 / max(len(plots), 2)
            box = (number * share + 0.07, (top_in + 0.45) / total_in)
            _draw(figure.add_axes((*box, share - 0.09, (_PLOTS_IN - 0.75) / total_in)), plot)
    return figure


def _wrapped(texts: list[str], colour: str) -> list[tuple[str, str]]:
    return [(line, colour) for text in texts for line in textwrap.wrap(str(text), _LINE_CHARS)]


def _draw(axes: Axes, plot: Plot) -> None:
    axes.set_title(plot.title, size=10)
    axes.set_xlabel(plot.x_label, size=9)
    axes.set_ylabel(plot.y_label, size=9)
    axes.tick_params(labelsize=8)
    axes.ticklabel_format(useOffset=False)
    if plot.image is not None:
        shown = axes.imshow(plot.image, "viridis", extent=plot.extent, interpolation="nearest")
        axes.figure.colorbar(shown, ax=axes).ax.tick_params(labelsize=8)
        return
    for series, colour in zip(plot.series, _COLOURS, strict=False):
        if series.style == "bars":
            axes.bar(series.x, series.y, 0.6, color=_COLOURS)
        else:
            form = {"line": "-", "points": ".", "guide": "--"}[series.style]
            colour = _GUIDE if series.style == "guide" else colour
            axes.plot(series.x, series.y, form, color=colour, linewidth=1, label=series.label)
    if plot.log:
        axes.set(xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7) if high < 20 * low else (1,)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
    if plot.x_names:
        axes.set_xticks(np.arange(len(plot.x_names)), plot.x_names)
    if len(plot.series) > 1:
        axes.legend(fontsize=8)
