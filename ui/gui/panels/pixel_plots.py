"""A pixel's posterior, counts and gates, one above the other on one range axis."""

import math
from typing import NamedTuple

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt

from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import METRES_PER_SECOND
from ui.gui.model.pixel_views import bin_width_m
from ui.gui.model.transient import CorrectedHistogram
from ui.gui.theme import Theme, current_theme, follow_theme, style_plot, translucent

_DECADES = 6  # Of probability, on the posterior's logarithmic axis.
_MOST_STEPS = 1000  # Drawn across the view; more bins than this are pooled by their peak.
_TITLES = {
    "posterior": ("Posterior", "probability"),
    "histogram": ("Raw histogram", "photons"),
    "transient": ("Pile-up undone", "per bin, 95 % band"),
    "gates": ("Where gates opened", "gates"),
}


class Titles(NamedTuple):
    """What the plots' titles may claim."""

    corrected: bool = True
    """Pile-up cannot be undone in a recording without a count of cycles."""
    gated: bool = True
    truth: bool = True

    def of(self, plot: str) -> tuple[str, str]:
        if plot == "transient" and not self.corrected:
            return "Smoothed", "relative, 95 % band"
        if plot == "gates" and not self.gated:
            return "Where the SPAD re-armed", "times"
        return _TITLES[plot]


class PixelPlots(pg.GraphicsLayoutWidget):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.scanning = False
        """Whether pixels follow one another quickly, so that the heights should change seldom."""
        self._view: PixelView | None = None
        self._axis_m = 0.0, 0.0
        self.titles = Titles()
        self._ceilings: dict[str, float] = {}
        self.ci.setContentsMargins(2, 2, 10, 2)
        self.ci.setSpacing(0)
        self.setToolTip(
            "Scroll to zoom in range, drag to pan, double-click to see all.\n"
            "With pile-up undone, counts are averaged over the pulse's width, and stray light is "
            "taken off.\nBins that were seldom armed have a wide band and no curve."
        )
        self.plots = {name: self._add_plot(name, row) for row, name in enumerate(_TITLES)}
        self.curves = {name: pg.PlotCurveItem() for name in (*_TITLES, "prior")}
        for name, curve in self.curves.items():
            self.plots.get(name, self.plots["posterior"]).addItem(curve)
        self._estimates = [self._add_line(plot) for plot in self.plots.values()]
        self._seconds = [self._add_line(plot) for plot in self.plots.values()]
        self.band = pg.BarGraphItem(x0=[], x1=[], y0=[], y1=[], pen=pg.mkPen(None))
        self.band.setZValue(-2)
        self.plots["transient"].addItem(self.band, ignoreBounds=True)
        self._truth = self._add_line(self.plots["posterior"])
        posterior = self.plots["posterior"]
        posterior.setYRange(0, _DECADES + 0.3, padding=0)
        ticks = [(_DECADES - n, text) for n, text in ((0, "1"), (2, "10⁻²"), (4, "10⁻⁴"))]
        posterior.getAxis("left").setTicks([ticks])
        posterior.getViewBox().sigXRangeChanged.connect(self._draw_curves)
        self.scene().sigMouseClicked.connect(
            lambda event: self.show_all() if event.double() else None
        )
        follow_theme(self, self._restyle)

    def show_pixel(
        self, view: PixelView, pulse: Pulse, *, depth_m: float, second_m: float, truth_m: float
    ) -> None:
        """A range of NaN gets no line."""
        bin_m = bin_width_m(view.range_m)
        self._view = view
        self._transient = CorrectedHistogram.of(view, pulse.fwhm_s * METRES_PER_SECOND / bin_m)
        # A recording may be a window far from range 0.
        self.set_axis(view.range_m.min() - bin_m / 2, view.range_m.max() + bin_m / 2)
        self._draw(depth_m, second_m, truth_m)

    def show_nothing(self) -> None:
        self._view = None
        self._draw(math.nan, math.nan, math.nan)

    def set_titles(self, titles: Titles) -> None:
        if titles != self.titles:
            self.titles = titles
            self._restyle(current_theme())

    def set_axis(self, near_m: float, far_m: float) -> None:
        if not np.allclose((near_m, far_m), self._axis_m, rtol=0, atol=1e-6):
            self._axis_m = near_m, far_m
            for plot in self.plots.values():
                plot.setLimits(xMin=near_m, xMax=far_m)
            self.show_all()

    def show_all(self) -> None:
        self.plots["posterior"].setXRange(*self._axis_m, padding=0)

    def _add_plot(self, name: str, row: int) -> pg.PlotItem:
        plot = self.addPlot(row=row, col=0, enableMenu=False)
        style_plot(plot)
        plot.setMouseEnabled(y=False)
        plot.disableAutoRange()
        plot.getAxis("left").setWidth(44)
        plot.getAxis("bottom").setStyle(showValues=name == "gates")
        if name == "gates":
            plot.setLabel("bottom", "Range (m)")
        if name != "posterior":
            plot.setXLink(self.getItem(0, 0))
        self.ci.layout.setRowStretchFactor(row, 3 if name == "posterior" else 2)
        return plot

    @staticmethod
    def _add_line(plot: pg.PlotItem) -> pg.InfiniteLine:
        line = pg.InfiniteLine()
        line.setZValue(-1)
        line.hide()
        plot.addItem(line, ignoreBounds=True)
        return line

    def _restyle(self, theme: Theme) -> None:
        for name in _TITLES:
            colour, (title, unit) = getattr(theme, name), self.titles.of(name)
            self.curves[name].setPen(colour)
            self.curves[name].setBrush(translucent(colour, 0.35))
            words = [(f"<b>{title}</b>", colour), (f"({unit})", theme.muted)]
            if name == "posterior":
                words[1:] = [(f"· {key}", getattr(theme, key)) for key in ("prior", "estimate")]
                words += [("· truth", theme.truth)] * self.titles.truth
            text = " ".join(f"<span style='color:{shade}'>{word}</span>" for word, shade in words)
            self.plots[name].setTitle(text, size="9pt", justify="left")
            self.plots[name].titleLabel.setMaximumHeight(20)
            self.plots[name].layout.setRowFixedHeight(0, 20)
        self.curves["prior"].setPen(theme.prior)
        for line in self._estimates:
            line.setPen(theme.estimate, style=Qt.PenStyle.DashLine)
        for line in self._seconds:
            line.setPen(theme.estimate, style=Qt.PenStyle.DashDotLine)
        self.band.setOpts(brush=translucent(theme.transient, 0.25))
        self._truth.setPen(theme.truth, style=Qt.PenStyle.DotLine)

    def _draw(self, depth_m: float, second_m: float, truth_m: float) -> None:
        marks = (self._estimates, depth_m), (self._seconds, second_m), ([self._truth], truth_m)
        for lines, at_m in marks:
            for line in lines:
                line.setVisible(math.isfinite(at_m))
                line.setValue(at_m if math.isfinite(at_m) else 0)
        self._draw_curves()

    def _draw_curves(self) -> None:
        self.band.setVisible(self._view is not None)
        if not (view := self._view):
            for curve in self.curves.values():
                curve.setData([], [], stepMode=None)
            for name in list(_TITLES)[1:]:
                self._fit_height(name, 1)
            return
        order = np.argsort(view.range_m)
        range_m, half_m = view.range_m[order], bin_width_m(view.range_m) / 2
        near_m, far_m = self.plots["posterior"].viewRange()[0]
        first, last = np.searchsorted(range_m, [near_m - 2 * half_m, far_m + 2 * half_m])
        if first == last:
            return
        starts = np.arange(first, last, -(-(last - first) // _MOST_STEPS))
        edges_m = np.append(range_m[starts] - half_m, range_m[last - 1] + half_m)
        series: dict[str, Array] = {
            "posterior": _decades(view.posterior),
            "prior": _decades(view.prior),
            "histogram": view.detections,
            "transient": self._transient.estimate,
            "gates": view.gates,
        }
        for name, values in series.items():
            heights = np.fmax.reduceat(values[order][:last], starts).astype(np.float64)
            fill = None if name in ("prior", "transient") else 0.0
            self.curves[name].setData(
                edges_m, heights, stepMode="center", fillLevel=fill, connect="finite"
            )
            if name not in ("posterior", "prior"):
                self._fit_height(name, float(np.nan_to_num(heights).max(initial=0)))
        low = np.minimum.reduceat(self._transient.low[order][:last], starts)
        high = np.maximum.reduceat(self._transient.high[order][:last], starts)
        high = np.minimum(high, 2 * self._ceilings["transient"])
        self.band.setOpts(x0=edges_m[:-1], x1=edges_m[1:], y0=np.minimum(low, high), y1=high)

    def _fit_height(self, name: str, peak: float) -> None:
        """Scale a plot to 1, 2 or 5 times a power of ten. An axis that jumps is hard to read."""
        ceiling = self._ceilings.get(name, 0.0)
        slack = 6 if self.scanning else 2.5  # It shrinks only once this much too tall.
        if peak > ceiling or peak < ceiling / slack or not ceiling:
            decade = 10.0 ** math.floor(math.log10(peak or 1))
            ceiling = next(step * decade for step in (1, 2, 5, 10) if step * decade >= peak)
            self._ceilings[name] = ceiling
            self.plots[name].setYRange(0, ceiling * 1.12, padding=0)
            text = f"{ceiling:g}" if 1e-3 <= ceiling < 1e4 else _short_power(ceiling)
            self.plots[name].getAxis("left").setTicks([[(0, "0"), (ceiling, text)]])


def _short_power(value: float) -> str:
    return f"{value:.0e}".replace("e+0", "e").replace("e-0", "e-")


def _decades(probability: Floats) -> Floats:
    """Height on the logarithmic axis, whose floor is 0."""
    return np.asarray(np.log10(np.maximum(probability, 10.0**-_DECADES)) + _DECADES)
