"""Staring at a point: the count rate, and how the posterior and the gates evolve."""

import time
from collections import deque

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF, QSignalBlocker, Qt
from PyQt6.QtGui import QColor
from PyQt6.QtWidgets import QSlider, QWidget

from ui.gui.model.pixel_views import StareHistory
from ui.gui.model.station import Station
from ui.gui.panels.widgets import Readout, across, button, down, holding, label, rate
from ui.gui.theme import CurvePlot, Theme, current_theme, follow_theme, style_plot, translucent

_SPEEDS = {  # The slider's steps, in rig time a second.
    "ideal": (2e-6, 5e-6, 1e-5, 2e-5, 5e-5, 1e-4, 1e-3, 1e-2, 1e-1),
    "emulated": (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0),
}
_DECADES = 4  # Of probability, from transparent to opaque.
_TREND_S, _RATE_INTERVAL_S = 20.0, 0.2  # The length of the rate's trend, and between its points.


class StarePanel(QWidget):
    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station = station
        self.history = StareHistory()
        self._drawn: object = None
        self._axes: tuple[float, ...] | None = None
        self.rate = Readout(150, emphasis=2.4)
        self.rate.show_text(rate(None))
        self.speed = QSlider(Qt.Orientation.Horizontal)
        self.speed.setRange(0, len(_SPEEDS["ideal"]) - 1)
        self.speed.setPageStep(1)
        self.speed.setTracking(False)
        self.speed.setToolTip("Slows the simulated rig, so that the method can be watched")
        self.speed.valueChanged.connect(self._set_speed)
        self._speed_text = Readout()
        self.again = button(
            "Start again", lambda: station.carry_out(station.stare), "Clear the counts"
        )

        self._canvas = pg.GraphicsLayoutWidget()
        self._canvas.ci.setContentsMargins(2, 0, 8, 2)
        self._plot = self._canvas.addPlot(enableMenu=False)
        self._plot.setMouseEnabled(False, False)
        self._plot.setLabel("left", "Range (m)")
        self._images = {
            name: pg.ImageItem(axisOrder="row-major") for name in ("posterior", "gates")
        }
        for image in self._images.values():
            self._plot.addItem(image)
        style_plot(self._plot)
        self._plot.getAxis("bottom").setStyle(maxTextLevel=0)
        self._rates_hz: deque[tuple[float, float]] = deque()
        self._trend = CurvePlot("good", margins=(1, 1, 1, 1))
        self._trend.setMinimumHeight(30)
        self._trend.setXRange(-_TREND_S, 0, padding=0)
        for axis in ("left", "bottom"):
            self._trend.hideAxis(axis)
        self._peak = Readout()
        readings = label("Photon count rate", "muted"), self.rate, self._trend, self._peak
        side = holding(down(*readings, self._speed_text, self.speed, self.again, spacing=4))
        side.setFixedWidth(self.rate.fontMetrics().horizontalAdvance("8.88 MHz") + 40)
        self.setLayout(across(side, self._canvas, margin=6))
        self.setMinimumHeight(190)
        follow_theme(self, self._restyle)

    def _restyle(self, theme: Theme) -> None:
        for name, image in self._images.items():
            table = np.tile(QColor(getattr(theme, name)).getRgb(), (256, 1))
            table[:, 3] = np.arange(256)
            image.setLookupTable(table.astype(np.uint8))
        self._trend.curve.setFillBrush(translucent(theme.good, 0.2))
        self._plot.setTitle(
            f"<span style='color:{theme.posterior}'><b>Posterior</b></span> and "
            f"<span style='color:{theme.gates}'><b>gate openings</b></span> over time",
            color=theme.muted,
            size="9pt",
        )

    def _set_speed(self, index: int) -> None:
        station = self._station
        if (kind := station.config.rig.kind) in _SPEEDS:
            station.stare_speeds[kind] = _SPEEDS[kind][index]
            station.carry_out(station.stare)

    def record(self) -> None:
        """Add the latest view to the history. Call it at every tick, so that there are no gaps."""
        activity = self._station.activity
        if activity and activity.staring and activity.view:
            self.history.add(activity.view)

    def refresh(self) -> None:
        station, history = self._station, self.history
        self._show_rate(station.activity.meter.rate_hz() if station.activity else None)
        kind = station.config.rig.kind
        paced = kind in _SPEEDS and not station.aiming.wanted.aligning
        self.speed.setVisible(paced)
        self._speed_text.setVisible(paced)
        if paced:
            if not self.speed.isSliderDown():
                with QSignalBlocker(self.speed):
                    self.speed.setValue(_SPEEDS[kind].index(station.stare_speeds[kind]))
            speed = _SPEEDS[kind][self.speed.sliderPosition()]
            self._speed_text.show_text(
                f"Slowed {1 / speed:,.0f} times" if speed < 1 else "Not slowed"
            )
        if history.latest and (history.latest, current_theme()) != self._drawn:
            self._drawn = history.latest, current_theme()
            self._draw(history)

    def _show_rate(self, rate_hz: float | None) -> None:
        now_s, rates = time.perf_counter(), self._rates_hz
        if rate_hz is None or (rates and now_s - rates[-1][0] < _RATE_INTERVAL_S):
            return
        rates.append((now_s, rate_hz))
        while now_s - rates[0][0] > _TREND_S:
            rates.popleft()
        times_s, rates_hz = np.array(rates).T
        self.rate.show_text(rate(rate_hz))
        self._peak.show_text(f"{_TREND_S:g} s peak: {rate(rates_hz.max())}")
        self._trend.curve.setData(times_s - now_s, rates_hz, fillLevel=0)
        self._trend.setYRange(0, 1.15 * rates_hz.max() or 1, padding=0)

    def _draw(self, history: StareHistory) -> None:
        posterior = 1 + np.log10(np.maximum(history.posterior, 10.0**-_DECADES)) / _DECADES
        gates = np.sqrt(history.gates / np.maximum(history.gates.max(axis=0), 1e-9))
        self._images["posterior"].setImage(posterior, levels=(0, 1))
        self._images["gates"].setImage(gates, levels=(0, 1))
        unit_s, unit = next(
            (unit_s, unit)
            for unit_s, unit in ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"))
            if history.span_s >= 2 * unit_s or unit == "µs"
        )
        span = history.span_s / unit_s
        for image in self._images.values():
            image.setRect(QRectF(0, history.near_m, span, history.range_m))
        axes = history.span_s, history.near_m, history.near_m + history.range_m
        if not self._axes or not np.allclose(self._axes, axes, atol=0):
            self._axes = axes
            self._plot.setLabel("bottom", f"Exposure ({unit})")
            self._plot.setRange(xRange=(0, span), yRange=axes[1:], padding=0)
