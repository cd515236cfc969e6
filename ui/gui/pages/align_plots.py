"""The rolling histogram, and the strip chart of what is read from it."""

import time
from collections import deque

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt

from lidarctl.acquisition.stare import HandGate
from ui.gui.model.rolling_histogram import RecentCounts
from ui.gui.theme import Theme, follow_theme, style_plot

_CHART_S = 30.0


class _Plot(pg.PlotWidget):  # type: ignore[misc]
    def __init__(self, colour: str) -> None:
        super().__init__(enableMenu=False)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # It would take the arrow keys.
        self.curve = self.getPlotItem().plot(connect="finite")
        self.getPlotItem().layout.setContentsMargins(4, 10, 12, 4)
        self.getAxis("left").setWidth(66)
        self._shown: object = None
        style_plot(self)
        follow_theme(self, lambda theme: self.curve.setPen(getattr(theme, colour)))


class HistogramPlot(_Plot):
    def __init__(self) -> None:
        super().__init__("transient")
        self._axes: object = None
        self._gate = pg.InfiniteLine()
        self._gate.hide()
        self.addItem(self._gate, ignoreBounds=True)
        self.setMouseEnabled(y=False)
        self.curve.setDownsampling(auto=True, method="peak")
        self.getViewBox().setAutoVisible(y=True)
        self.setToolTip("Scroll to zoom, drag to pan, double-click to see all")
        self.scene().sigMouseClicked.connect(
            lambda event: self.enableAutoRange() if event.double() else None
        )
        follow_theme(self, self._restyle)

    def _restyle(self, theme: Theme) -> None:
        self._gate.setPen(theme.gates, style=Qt.PenStyle.DashLine)

    def draw(
        self,
        histogram: RecentCounts | None,
        unit: str,
        per_m: float,
        gate: HandGate,
        logarithmic: bool,
        corrected: bool,
    ) -> None:
        axes = unit, logarithmic, corrected
        if (histogram, gate, axes) == self._shown:
            return
        self._shown = histogram, gate, axes
        if axes != self._axes:
            self._axes = axes
            self.setLabel("bottom", "Range (m)" if unit == "m" else "Time of flight (ns)")
            self.setLabel("left", "Photons a pulse in a bin" if corrected else "Counts")
            self.getPlotItem().setLogMode(y=logarithmic)
            self.enableAutoRange()
        self._gate.setVisible(isinstance(gate, float))
        self._gate.setValue(gate * per_m if isinstance(gate, float) else 0)
        if histogram:
            order = np.argsort(histogram.range_m)
            values = histogram.transient() if corrected else histogram.detections * 1.0
            if logarithmic:
                values[~(values > 0)] = np.nan
            if np.isfinite(values).any():
                self.curve.setData(histogram.range_m[order] * per_m, values[order])
            else:
                self.curve.clear()


class StripChart(_Plot):
    def __init__(self) -> None:
        super().__init__("posterior")
        self._readings: deque[tuple[float, dict[str, float]]] = deque()
        self.setMouseEnabled(False, False)
        self.setLabel("bottom", "Time (s)")
        self.setXRange(-_CHART_S, 0, padding=0)

    def clear_readings(self) -> None:
        self._readings.clear()

    def add(self, reading: dict[str, float]) -> None:
        self._readings.append((now_s := time.perf_counter(), reading))
        while now_s - self._readings[0][0] > _CHART_S:
            self._readings.popleft()

    def draw(self, name: str, caption: str) -> None:
        newest_s = self._readings[-1][0] if self._readings else 0.0
        if (caption, newest_s) == self._shown:
            return
        self._shown = caption, newest_s
        if self.getAxis("left").labelText != caption:
            self.setLabel("left", caption)
        values = np.array([reading[name] for _, reading in self._readings])
        if np.isfinite(values).any():
            self.curve.setData([at_s - newest_s for at_s, _ in self._readings], values)
        else:
            self.curve.clear()
