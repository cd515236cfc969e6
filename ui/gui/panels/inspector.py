"""One pixel: its numbers, and its posterior, counts and gates on one range axis."""

import math

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QCheckBox, QGridLayout, QWidget

from lidarctl.inference.posterior.results import LIKELY
from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.durations import duration
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import METRES_PER_SECOND
from ui.gui.model.pixel_views import bin_width_m
from ui.gui.model.station import Station
from ui.gui.model.transient import CorrectedHistogram
from ui.gui.panels.widgets import NOTHING, Readout, across, down, label, number
from ui.gui.theme import Theme, current_theme, follow_theme, style_plot, translucent

_DECADES = 6  # Of probability, on the posterior's logarithmic axis.
_MOST_STEPS = 1000  # Drawn across the view; more bins than this are pooled by their peak.
_FACTS = {
    "Depth": "The best estimate",
    "Confidence": "Probability that a surface lies within the tolerance of the depth; with no "
    "return, that there is none",
    "Error": "Depth less the simulated scene's own",
    "Exposure": "Time spent collecting photons",
    "Signal": "Photons from the surface: a pulse, or in all if the cycles are unknown",
    "Ambient": "Background photons a nanosecond: in one cycle, or in all if they are unknown",
}
_TITLES = {
    "posterior": ("Posterior", "probability"),
    "histogram": ("Raw histogram", "photons"),
    "transient": ("Pile-up undone", "per bin, 95 % band"),
    "gates": ("Where gates opened", "gates"),
}


class Inspector(QWidget):
    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station = station
        self._view: PixelView | None = None
        self._axis_m = 0.0, 0.0
        self._chosen: object = None
        self._nominal_cycles: int | None = None
        self._ceilings: dict[str, float] = {}
        self.title = Readout()
        self.follow = QCheckBox("Follow the scan")
        self.follow.setToolTip("Show the pixel being taken. Click the map to stay on one.")
        self.title.setMinimumHeight(self.follow.sizeHint().height())
        self.follow.clicked.connect(self._set_following)
        self.facts = {name: Readout(56, emphasis=1) for name in _FACTS}
        table = QGridLayout()
        table.setVerticalSpacing(0)
        for index, (name, fact) in enumerate(self.facts.items()):
            fact.setToolTip(_FACTS[name])
            table.addWidget(label(name, "muted"), index % 3, index // 3 * 2)
            table.addWidget(fact, index % 3, index // 3 * 2 + 1)
        self.second, self._second_caption = Readout(emphasis=1), label("Second", "muted")
        self.second.setToolTip("The weaker of two surfaces")
        table.addWidget(self._second_caption, 3, 0)
        table.addWidget(self.second, 3, 1, 1, 3)
        width_of = self.second.fontMetrics().horizontalAdvance
        for column, widest in ((1, "+888.8 mm"), (3, "0.00888 / pulse")):
            table.setColumnMinimumWidth(column, width_of(widest))
            table.setColumnStretch(column, len(widest))

        self._canvas = pg.GraphicsLayoutWidget()
        self._canvas.ci.setContentsMargins(2, 2, 10, 2)
        self._canvas.ci.setSpacing(0)
        self._canvas.setToolTip(
            "Scroll to zoom in range, drag to pan, double-click to see all.\n"
            "With pile-up undone, counts are summed over the pulse's width, and stray light is "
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
        self._canvas.scene().sigMouseClicked.connect(
            lambda event: self._show_all() if event.double() else None
        )
        self.setLayout(down(across(self.title, self.follow), table, (self._canvas, 1), margin=6))
        follow_theme(self, self._restyle)
        self._show(None)

    def _add_plot(self, name: str, row: int) -> pg.PlotItem:
        plot = self._canvas.addPlot(row=row, col=0, enableMenu=False)
        style_plot(plot)
        plot.setMouseEnabled(y=False)
        plot.disableAutoRange()
        plot.getAxis("left").setWidth(44)
        plot.getAxis("bottom").setStyle(showValues=name == "gates")
        if name == "gates":
            plot.setLabel("bottom", "Range (m)")
        if name != "posterior":
            plot.setXLink(self._canvas.getItem(0, 0))
        self._canvas.ci.layout.setRowStretchFactor(row, 3 if name == "posterior" else 2)
        return plot

    @staticmethod
    def _add_line(plot: pg.PlotItem) -> pg.InfiniteLine:
        line = pg.InfiniteLine()
        line.setZValue(-1)
        line.hide()
        plot.addItem(line, ignoreBounds=True)
        return line

    def _restyle(self, theme: Theme) -> None:
        for name, (title, unit) in _TITLES.items():
            colour = getattr(theme, name)
            self.curves[name].setPen(colour)
            self.curves[name].setBrush(translucent(colour, 0.35))
            words = [(f"<b>{title}</b>", colour), (f"({unit})", theme.muted)]
            if name == "transient" and self._nominal_cycles:
                words[1] = "(relative, 95 % band)", theme.muted
            if name == "posterior":
                words[1:] = [(f"· {key}", getattr(theme, key)) for key in ("prior", "estimate")]
                words.append(("· truth", theme.truth))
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

    def _set_following(self, following: bool) -> None:
        inspection = self._station.inspection
        view = inspection.view
        inspection.pin(None if following or not view else (view.row, view.column))

    def refresh(self) -> None:
        station, inspection = self._station, self._station.inspection
        view, place = inspection.view, inspection.pinned
        self.follow.setChecked(place is None)
        self.follow.setVisible(station.scanning)
        if view and self._off_the_grid():
            self.title.show_text("At {:z.3f}°, {:z.3f}°".format(*station.aim_deg))
        elif view:
            self.title.show_text(f"Row {view.row}, column {view.column}")
        elif place:
            self.title.show_text(f"Row {place[0]}, column {place[1]}: {inspection.absence}")
        else:
            self.title.show_text("No pixel yet: press Start, or Stare")
        if not view and not station.picture.run:
            timing = station.config.timing()
            self._set_axis(timing.start_m, timing.start_m + timing.range_m)
        if station.picture.nominal_cycles != self._nominal_cycles:
            self._nominal_cycles = station.picture.nominal_cycles
            self._restyle(current_theme())
        chosen = station.picture, place, station.aiming.wanted if station.staring else None
        if chosen != self._chosen:  # Another pixel's peak would lie outside this zoom.
            self._chosen = chosen
            self._show_all()
        if view is not self._view:
            self._view = view
            self._show(view)

    def _off_the_grid(self) -> bool:
        return self._station.staring and self._station.aiming.wanted.angles_deg is not None

    def _set_axis(self, near_m: float, far_m: float) -> None:
        if not np.allclose((near_m, far_m), self._axis_m, rtol=0, atol=1e-6):
            self._axis_m = near_m, far_m
            for plot in self.plots.values():
                plot.setLimits(xMin=near_m, xMax=far_m)
            self._show_all()

    def _show_all(self) -> None:
        self.plots["posterior"].setXRange(*self._axis_m, padding=0)

    def _show(self, view: PixelView | None) -> None:
        truth_m = depth_m = second_m = math.nan
        texts, station = [NOTHING] * len(_FACTS), self._station
        run = station.picture.run
        shown = run.config if run and not station.staring else station.config
        for widget in (self._second_caption, self.second):
            widget.setVisible(shown.inference.surfaces > 1)
        self.second.show_text(NOTHING)
        if view:
            no_return = view.no_return > LIKELY
            second_m = view.second_depth_m if view.second_confidence > LIKELY else math.nan
            found = f"{second_m:.3f} m, confidence {view.second_confidence:.4f}"
            self.second.show_text(found if math.isfinite(second_m) else "none found")
            pulse = run.header.pulse if run else Pulse.gaussian(shown.laser.pulse_sigma_ps / 1e12)
            pulse_bins = pulse.fwhm_s * METRES_PER_SECOND / bin_width_m(view.range_m)
            self._transient = CorrectedHistogram.of(view, pulse_bins)
            if run and run.truth_depth_m is not None and not self._off_the_grid():
                truth_m = float(run.truth_depth_m[view.row, view.column])
            depth_m = math.nan if no_return else view.depth_m
            texts = [
                "no return" if no_return else number(depth_m, ".3f", "m"),
                number(view.no_return if no_return else view.confidence, ".4f"),
                number((depth_m - truth_m) * 1e3, "+.1f", "mm"),
                duration(view.exposure_s) if view.exposure_s > 0 else NOTHING,
                *_fluxes(view, self._nominal_cycles),
            ]
            if no_return:
                texts[list(_FACTS).index("Signal")] = NOTHING
            half_m = bin_width_m(view.range_m) / 2  # A recording may be a window far from range 0.
            self._set_axis(view.range_m.min() - half_m, view.range_m.max() + half_m)
        for fact, text in zip(self.facts.values(), texts, strict=True):
            fact.show_text(text)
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
        slack = 6 if self._station.scanning else 2.5  # It shrinks only once this much too tall.
        if peak > ceiling or peak < ceiling / slack or not ceiling:
            decade = 10.0 ** math.floor(math.log10(peak or 1))
            ceiling = next(step * decade for step in (1, 2, 5, 10) if step * decade >= peak)
            self._ceilings[name] = ceiling
            self.plots[name].setYRange(0, ceiling * 1.12, padding=0)
            text = f"{ceiling:g}" if ceiling < 1e4 else f"{ceiling:.0e}".replace("e+0", "e")
            self.plots[name].getAxis("left").setTicks([[(0, "0"), (ceiling, text)]])


def _fluxes(view: PixelView, nominal_cycles: int | None) -> tuple[str, str]:
    signal, ambient = view.signal_per_pulse, view.ambient_per_ns
    if not nominal_cycles:
        return number(signal, ".3g", "/ pulse"), number(ambient, ".3g", "/ ns")
    return (
        number(round(signal * nominal_cycles, 2), ".4g", "photons"),
        number(round(ambient * nominal_cycles, 4), ".3g", "/ ns in all"),
    )


def _decades(probability: Floats) -> Floats:
    """Height on the logarithmic axis, whose floor is 0."""
    return np.asarray(np.log10(np.maximum(probability, 10.0**-_DECADES)) + _DECADES)
