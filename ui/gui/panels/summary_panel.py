"""Under the settings: the method in force, the number of frames, and the time that they take."""

from PyQt6.QtWidgets import QWidget

from lidarctl.model.errors import InputError
from ui.gui.background import Worker
from ui.gui.model.scan_summary import expected_time, method_in_force, switched_off
from ui.gui.model.station import Station
from ui.gui.panels.number_box import NumberBox
from ui.gui.panels.widgets import Readout, across, down, label

_MOST_FRAMES = 9999


class SummaryPanel(QWidget):
    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station, self._worker = station, Worker(self, "forecast")
        self._shown: object = None
        self.method, self.lost = label(wrap=True), label(role="warning", wrap=True)
        tip = "Frames to take. Each is a run of its own, and the prior of the next"
        self.frames = NumberBox(1, _MOST_FRAMES, 3, tip, value=1, whole=True)
        self.frames.setKeyboardTracking(True)  # Start takes no focus, so nothing else commits it.
        self.frames.valueChanged.connect(lambda: setattr(station, "frames", self.frames.count()))
        self.time = Readout(emphasis=1)
        self.time.setToolTip(
            "Rig time, from the calibration's light and overheads; without one, a guess"
        )
        row = across(label("Frames"), self.frames, self.time)
        self.setLayout(down(self.method, self.lost, row, spacing=4))

    def refresh(self) -> None:
        config, frames = self._station.draft.config, self._station.frames
        if (self._station.draft.version, frames) == self._shown or self._worker.busy:
            return
        self._shown = self._station.draft.version, frames
        try:
            method, lost = f"In force: {method_in_force(config)}", switched_off(config)
        except InputError as error:
            method, lost = "", str(error)
        self.method.setText(method)
        self.lost.setText(lost)
        self.lost.setVisible(bool(lost))
        self._worker.submit(
            lambda: expected_time(config, frames),
            self.time.show_text,
            lambda _: self.time.show_text("Time unknown"),  # A scan will say what is wrong.
        )
