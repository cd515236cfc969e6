"""The Align page: a stare, steered by hand, with figures that can be read from the bench."""

import time
from dataclasses import replace

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QKeyEvent, QShowEvent
from PyQt6.QtWidgets import QCheckBox, QGridLayout, QWidget

from lidarctl.acquisition.events import State
from lidarctl.acquisition.stare import HandGate, Stare
from ui.gui.model.aim import Aim
from ui.gui.model.connection import has_instruments
from ui.gui.model.rolling_histogram import RecentCounts, RollingHistogram
from ui.gui.model.station import Station
from ui.gui.pages.align_plots import NS_PER_M, HistogramAxes, HistogramPlot, StripChart
from ui.gui.panels.number_box import NumberBox
from ui.gui.panels.widgets import (
    NOTHING,
    STRETCH,
    Readout,
    across,
    button,
    choice,
    down,
    label,
    number,
)
from ui.gui.theme import current_theme

_FIGURES = ("Peak", "Width", "Signal", "Ambient", "Count rate")
_GATES = ("Free-running", _BY_HAND := "By hand", "As a scan would")
# By calibrated value: its name, and the figures that rest on it.
_NEEDS = {
    "dead_time_ns": ("dead time", ("Signal", "Ambient")),
    "gate_offset_ps": ("gate offset", ("Signal", "Ambient")),
    "time_zero_ps": ("time zero", ("Peak",)),
}
_WINDOWS_S = {"0.2 s": 0.2, "0.5 s": 0.5, "2 s": 2.0, "10 s": 10.0}
_ARROWS: dict[int, tuple[int, int]] = {
    Qt.Key.Key_Left: (-1, 0),
    Qt.Key.Key_Right: (1, 0),
    Qt.Key.Key_Up: (0, 1),
    Qt.Key.Key_Down: (0, -1),
}


class AlignPage(QWidget):
    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station, self._rolling = station, RollingHistogram()
        self._histogram: RecentCounts | None = None
        self.go = button("Start aligning", lambda: station.carry_out(self._toggle), "F7", "primary")
        scan = station.config.scan
        self.x_deg, self.y_deg = (
            NumberBox(name, -60, 60, 7, f"Optical angle {way}", unit="°", value=deg, step=0.1)
            for name, way, deg in (
                ("Right", "to the right", scan.centre_x_deg),
                ("Up", "upwards", scan.centre_y_deg),
            )
        )
        tip = "How far an arrow key moves the beam; ten times as far with Shift"
        self.step_deg = NumberBox(
            "Arrow keys move by", 1e-4, 5, 5, tip, unit="°", value=0.1, step=0.01
        )
        self.gate = choice(_GATES, "Where the gate opens")
        self.gate_m = NumberBox(
            "Gate", 0, 1e6, 7, "The range at which it opens", unit="m", step=0.1
        )
        self.window_s = choice(_WINDOWS_S, "How far back the histogram reaches")
        self.window_s.setCurrentIndex(1)
        self.unit = choice(("m", "ns"), "Range, or time of flight")
        self.logarithmic, self.corrected = QCheckBox("Log"), QCheckBox("Undo pile-up")
        self.corrected.setChecked(True)
        self.charted = choice(_FIGURES, "What the strip chart shows")
        self.charted.setCurrentText("Signal")
        self.figures = {name: Readout(60, emphasis=3.2) for name in _FIGURES}
        self._captions = {name: label(name, "muted") for name in _FIGURES}
        self.doubt = label(role="warning", wrap=True)
        self.plot, self.chart = HistogramPlot(), StripChart()
        for box in (self.x_deg, self.y_deg):
            box.committed.connect(self._point)
        self.gate.activated.connect(self._set_gate)
        for entered in (self.gate_m.committed, self.gate_m.editingFinished):
            entered.connect(self._set_gate)
        self.unit.activated.connect(self.chart.clear_readings)
        for box in (self.x_deg, self.y_deg, self.step_deg, self.gate_m):
            box.returnPressed.connect(self.setFocus)  # The arrow keys then steer again.
        for other in (self.gate, self.window_s, self.unit, self.charted):
            other.activated.connect(lambda: self.setFocus())
        for plain in (self.go, self.logarithmic, self.corrected):
            plain.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self._lay_out()

    def _lay_out(self) -> None:
        figures = QGridLayout()
        figures.setVerticalSpacing(0)
        for column, name in enumerate(_FIGURES):
            figures.addWidget(self._captions[name], 0, column)
            figures.addWidget(self.figures[name], 1, column)
        steering = across(
            *(self.go, label("  Right"), self.x_deg, label("Up"), self.y_deg),
            *(label("  Arrow keys move by"), self.step_deg),
            *(label("  Gate"), self.gate, self.gate_m, STRETCH),
        )
        options = across(
            *(label("Last"), self.window_s, label("in"), self.unit, self.logarithmic),
            *(self.corrected, STRETCH, label("Chart"), self.charted),
        )
        plots = across((self.plot, 3), (self.chart, 2))
        self.setLayout(
            down(steering, figures, self.doubt, options, (plots, 1), margin=10, spacing=10)
        )

    def _hand_gate(self) -> HandGate:
        gates: tuple[HandGate, ...] = "free-running", self.gate_m.value(), None
        return gates[self.gate.currentIndex()]

    def begin(self) -> None:
        if self.gate.currentText() == _BY_HAND:
            self.gate_m.checked()
        self._forget_refusal()  # The settings may since have widened the reach.
        angles_deg = self.x_deg.checked(), self.y_deg.checked()
        self._station.stare(Aim(angles_deg=angles_deg, gate=self._hand_gate(), aligning=True))
        self.setFocus()

    def _toggle(self) -> None:
        self._station.stop() if self._station.staring else self.begin()

    def _point(self) -> None:
        """The beam moves only to a pair of angles that both boxes show."""
        self._forget_refusal()
        if not (self.x_deg.refusal or self.y_deg.refusal):
            aiming, angles_deg = self._station.aiming, (self.x_deg.value(), self.y_deg.value())
            aiming.wanted = replace(aiming.wanted, angles_deg=angles_deg)

    def _forget_refusal(self) -> None:
        for box in (self.x_deg, self.y_deg):
            box.object_to("")

    def _set_gate(self) -> None:
        aiming = self._station.aiming
        if not (self.gate.currentText() == _BY_HAND and self.gate_m.refusal):
            aiming.wanted = replace(aiming.wanted, gate=self._hand_gate())

    def showEvent(self, event: QShowEvent | None) -> None:
        self.setFocus()

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if not event or event.key() not in _ARROWS:
            super().keyPressEvent(event)
            return
        coarse = event.modifiers() & Qt.KeyboardModifier.ShiftModifier
        self._station.carry_out(lambda: self._nudge(_ARROWS[event.key()], 10 if coarse else 1))

    def _nudge(self, ways: tuple[int, int], steps: int) -> None:
        step_deg = steps * self.step_deg.checked()
        self._forget_refusal()  # The way back into reach must stay open.
        for box in (self.x_deg, self.y_deg):
            box.checked()
        for box, way in zip((self.x_deg, self.y_deg), ways, strict=True):
            box.nudge(way * step_deg)

    def refresh(self) -> None:
        station, activity = self._station, self._station.activity
        self.go.setText("Stop aligning" if station.staring else "Start aligning")
        self.go.setEnabled(station.available)
        self._mark_refusal()
        if station.staring:
            self._show_aim()
        self._show_doubt()
        self.gate_m.setEnabled(isinstance(self._hand_gate(), float))
        fresh = None
        if activity and activity.staring and activity.view:
            window_s = _WINDOWS_S[self.window_s.currentText()]
            fresh = self._rolling.add(activity.view, time.perf_counter(), window_s)
        self._histogram = fresh or self._histogram
        axes = HistogramAxes(
            self.unit.currentText(), self.logarithmic.isChecked(), self.corrected.isChecked()
        )
        if fresh:
            self._show_figures(fresh, axes)
        elif station.state not in (State.RUNNING, State.PAUSED):
            for figure in self.figures.values():  # An old reading must not pass for a live one.
                figure.show_text(NOTHING)
        self.plot.draw(self._histogram, axes, self._hand_gate())
        charted = self.charted.currentText()
        self.chart.draw(charted, self._captions[charted].text())

    def _show_aim(self) -> None:
        """A click on the Scan page's map aims too."""
        gate = self._station.aiming.wanted.gate
        if not self.gate_m.refusal:  # It must stay within reach, to be corrected.
            self.gate.setCurrentIndex(2 if gate is None else 0 if isinstance(gate, str) else 1)
        boxes = self.x_deg, self.y_deg
        if not any(box.refusal for box in boxes):
            for box, angle_deg in zip(boxes, self._station.aim_deg, strict=True):
                box.follow(round(angle_deg, 4))

    def _mark_refusal(self) -> None:
        station = self._station
        refusal, station.aiming.refusal = station.aiming.refusal, ""
        if refusal:
            for box, angle_deg in zip((self.x_deg, self.y_deg), station.aim_deg, strict=True):
                if not station.staring or box.value() != round(angle_deg, 4):
                    box.object_to(refusal)

    def _show_doubt(self) -> None:
        """Mark the figures that rest on values which nobody has measured."""
        activity, assumed = self._station.activity, {}
        if activity and isinstance(stare := activity.lifecycle, Stare) and activity.view:
            needs = dict(_NEEDS) if has_instruments(activity.config) else {}
            if self._hand_gate() == "free-running":
                needs.pop("gate_offset_ps", None)
            assumed = {
                k: v for k, v in needs.items() if getattr(stare.calibration, k, None) is None
            }
        doubtful = {figure for _, figures in assumed.values() for figure in figures}
        names = " and ".join(name for name, _ in assumed.values())
        self.doubt.setText(
            f"Not calibrated: the amber figures rest on an assumed {names}. Tune by them, but the "
            "fluxes can be several times off, and the range by metres."
        )
        self.doubt.setVisible(bool(assumed))
        for name, figure in self.figures.items():
            figure.show_in(current_theme().warning if name in doubtful else None)

    def _show_figures(self, histogram: RecentCounts, axes: HistogramAxes) -> None:
        peak, unit, per_m = histogram.peak(), axes.unit, axes.per_m
        fine_unit = "ps" if unit == "ns" else "mm"
        rate_mhz = histogram.detections.sum() / max(histogram.exposure_s, 1e-12) / 1e6
        readings = {
            "Peak": (peak.range_m * per_m, ".3f", unit),
            "Width": (peak.fwhm_bins * histogram.bin_m * per_m * 1e3, ".0f", f"{fine_unit}, FWHM"),
            "Signal": (peak.signal_per_pulse, "#.3g", "photons a pulse"),
            "Ambient": (peak.ambient_per_bin / histogram.bin_m / NS_PER_M, "#.3g", "per ns"),
            "Count rate": (rate_mhz, "#.3g", "MHz"),
        }
        for name, (value, form, words) in readings.items():
            self.figures[name].show_text(number(value, form))
            self._captions[name].setText(f"{name} ({words})")
        self.chart.add({name: reading[0] for name, reading in readings.items()})
