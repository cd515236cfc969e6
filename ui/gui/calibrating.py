"""Hands the rig to the calibration wizard, and puts what it saves to use."""

from pathlib import Path

from PyQt6.QtWidgets import QWidget

from lidarctl.model.config import Config
from lidarctl.model.errors import StateError
from ui.gui.model.station import Station
from ui.gui.warm_up import kernels_ready
from ui.gui.wizard import CalibrationWizard


class Calibrating:
    """The wizard is not modal, so that Park stays within reach."""

    def __init__(self, window: QWidget, station: Station) -> None:
        self._window, self._station = window, station
        self.wizard: CalibrationWizard | None = None
        self._waiting: tuple[Config, bool] | None = None

    def begin(self, ambient_only: bool) -> None:
        station = self._station
        if station.activity or station.cancel_calibration:
            raise StateError("The rig is busy. Stop it first.")
        self._waiting = station.draft.checked(), ambient_only
        station.cancel_calibration = self._cancel
        station.desk.alert = None
        station.connection.disconnect()

    def refresh(self) -> None:
        station = self._station
        if self._waiting and station.connection.released and kernels_ready(station.config.rig.kind):
            config, ambient_only = self._waiting
            self._end()  # In case the wizard cannot be made.
            self.wizard = CalibrationWizard(config, station.folder, self._window, ambient_only)
            station.cancel_calibration = self._cancel
            self.wizard.saved.connect(self._apply)
            self.wizard.finished.connect(self._end)
            self.wizard.show()

    def _cancel(self) -> None:
        if self.wizard:
            self.wizard.reject()  # It finishes once the instruments are safe.
        else:
            self._end()

    def _apply(self, path: str) -> None:
        self._station.draft.edit({"rig.calibration": path})
        self._station.desk.tell(
            f"Scans now use {Path(path).name}. Save the settings to keep it for next time."
        )

    def _end(self) -> None:
        if self.wizard:
            self.wizard.deleteLater()
        self.wizard = self._waiting = self._station.cancel_calibration = None
