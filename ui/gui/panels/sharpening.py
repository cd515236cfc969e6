"""Under a sweep's map: how its expected share of wrong pixels falls, and more time for it."""

import math

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QWidget

from lidarctl.model.durations import duration
from ui.gui.model.station import Station
from ui.gui.panels.number_box import NumberBox
from ui.gui.panels.widgets import NOTHING, STRETCH, Readout, across, button, down, label
from ui.gui.theme import CurvePlot, Theme, follow_theme

_LEAST_PERCENT = 0.1  # The foot of the axis, unless the curve goes lower.
_HEIGHT_PX = 118


class SharpeningPanel(QWidget):
    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station = station
        self._drawn: object = None
        self._chart = CurvePlot("posterior", margins=(0, 6, 8, 0))
        self._chart.getAxis("bottom").tickStrings = lambda times_s, *_: [
            f"{t:g} s" for t in times_s
        ]
        self._chart.getAxis("bottom").setStyle(maxTextLevel=0)
        self._chart.getAxis("left").setWidth(52)
        self._chart.setToolTip("By the scan's own confidence. The dashed line is its goal.")
        self.curve, self._goal = self._chart.curve, pg.InfiniteLine(angle=0)
        self._newest = pg.ScatterPlotItem(size=6, pen=None)
        for item in (self._goal, self._newest):
            self._chart.addItem(item, ignoreBounds=True)
        self.reading, self._when = Readout(emphasis=1.2), Readout()
        tip = "Sweep this run for so much more rig time, where it helps most"
        self.more_s = NumberBox("Keep going for", 0.01, 1e6, 4, tip, unit="s", value=3)
        self.keep_going = button("Keep going", lambda: station.carry_out(self._go_on), tip)
        more = across(self.keep_going, label("for"), self.more_s, STRETCH)
        side = down(
            label("Expected to be wrong", "muted"),
            self.reading,
            self._when,
            STRETCH,
            more,
            spacing=2,
        )
        self.setLayout(across((self._chart, 1), side, margin=6, spacing=10))
        self.setFixedHeight(_HEIGHT_PX)
        self.hide()
        follow_theme(self, self._restyle)

    def _restyle(self, theme: Theme) -> None:
        self._goal.setPen(theme.good, style=Qt.PenStyle.DashLine)
        self._newest.setBrush(theme.posterior)

    def _go_on(self) -> None:
        self._station.resume(self.more_s.checked())

    def refresh(self) -> None:
        station, picture = self._station, self._station.picture
        self.setVisible(picture.is_swept and not station.staring)
        self.keep_going.setEnabled(station.available)
        points = picture.expected_wrong
        if not (run := picture.run) or (picture, len(points)) == self._drawn:
            return
        self._drawn = picture, len(points)
        times_s, shares = np.reshape(points, (-1, 2)).T
        goal = run.config.acquisition.stop_wrong_share
        decades = np.log10(100 * np.maximum(shares, 1e-6))
        self.curve.setData(times_s, decades)
        self._newest.setData(times_s[-1:], decades[-1:])
        self._goal.setVisible(bool(goal))
        self._goal.setValue(math.log10(100 * (goal or 1)))
        lowest = math.floor(decades.min(initial=math.log10(_LEAST_PERCENT)))
        ticks = [(power, f"{10.0**power:g} %") for power in range(2, lowest - 1, -1)]
        self._chart.getAxis("left").setTicks([ticks[:: len(ticks) // 5 + 1]])
        end_s = 1.05 * times_s.max(initial=0.5)
        self._chart.setRange(xRange=(0, end_s), yRange=(lowest - 0.4, 2.4), padding=0)
        self.reading.show_text(f"{100 * shares[-1]:.3g} %" if points else NOTHING)
        self._when.show_text(f"after {duration(times_s[-1], 2)} of rig time" if points else "")
