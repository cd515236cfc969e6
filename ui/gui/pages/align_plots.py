"""The rolling histogram, and the strip chart of what is read from it."""

import time
from collections import deque
from typing import NamedTuple

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt

from lidarctl.acquisition.stare import HandGate
from lidarctl.model.arrays import Array
from lidarctl.model.timing import METRES_PER_SECOND
from ui.gui.model.rolling_histogram import RecentCounts
from ui.gui.theme import CurvePlot, follow_theme

NS_PER_M = 1e9 / METRES_PER_SECOND  # Time of flight, there and back.
_CHART_S = 30.0  # How far back the strip chart reaches.


class HistogramAxes(NamedTuple):
    unit: str  # "m" for range, or "ns" for time of flight.
    logarithmic: bool
    corrected: bool  # For pile-up.

    @property
    def per_m(self) -> float:
        return NS_PER_M if self.unit == "ns" else 1.0


class _Plot(CurvePlot):
    def __init__(self, colour: str) -> None:
        super().__init__(colour, margins=(4, 10, 12, 4))
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # It would take the arrow keys.
        self.getAxis("left").setWidth(66)
        self._shown: object = None

    def _draw_curve(self, x: Array | list[float], y: Array) -> None:
        if np.isfinite(y).any():
            self.curve.setData(x, y)
        else:
            self.curve.clear()


class HistogramPlot(_Plot):
    def __init__(self) -> None:
        super().__init__("transient")
        self._axes: object = None
        self._gate = pg.InfiniteLine()
        self._gate.hide()
        self.addItem(self._gate, ignoreBounds=True)
        self.setMouseEnabled(x=True)
        self.curve.setDownsampling(auto=True, method="peak")
        self.getViewBox().setAutoVisible(y=True)
        self.setToolTip("Scroll to zoom, drag to pan, double-click to see all")
        self.scene().sigMouseClicked.connect(
            lambda event: self.enableAutoRange() if event.double() else None
        )
        follow_theme(self, lambda theme: self._gate.setPen(theme.gates, style=Qt.PenStyle.DashLine))

    def draw(self, histogram: RecentCounts | None, axes: HistogramAxes, gate: HandGate) -> None:
        if (histogram, gate, axes) == self._shown:
            return
        self._shown = histogram, gate, axes
        if axes != self._axes:
            self._axes = axes
            self.setLabel("bottom", "Range (m)" if axes.unit == "m" else "Time of flight (ns)")
            self.setLabel("left", "Photons a pulse in a bin" if axes.corrected else "Counts")
            self.getPlotItem().setLogMode(y=axes.logarithmic)
            self.enableAutoRange()
        self._gate.setVisible(isinstance(gate, float))
        self._gate.setValue(gate * axes.per_m if isinstance(gate, float) else 0)
        if histogram:
            order = np.argsort(histogram.range_m)
            values = histogram.transient() if axes.corrected else histogram.detections * 1.0
            if axes.logarithmic:
                values[~(values > 0)] = np.nan
            self._draw_curve(histogram.range_m[order] * axes.per_m, values[order])


class StripChart(_Plot):
    def __init__(self) -> None:
        super().__init__("posterior")
        self._readings: deque[tuple[float, dict[str, float]]] = deque()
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
        self._draw_curve([at_s - newest_s for at_s, _ in self._readings], values)
