"""Opens the calibration wizard once the rig is free, and applies its results to the settings."""

from pathlib import Path
from typing import Any

from PyQt6.QtWidgets import QWidget

from lidarctl.model.errors import StateError
from ui.gui.model.connection import has_instruments
from ui.gui.model.scan_summary import method_in_force
from ui.gui.model.station import Station
from ui.gui.questions import ask
from ui.gui.warm_up import kernels_ready
from ui.gui.wizard.wizard import CalibrationWizard


class WizardLauncher:
    """The station's `RunningCalibration`, from the command until the wizard has closed."""

    def __init__(self, window: QWidget, station: Station) -> None:
        self._window, self._station = window, station
        self.wizard: CalibrationWizard | None = None
        self._ambient_only, self._kind = False, ""

    @property
    def is_open(self) -> bool:
        return self.wizard is not None

    def begin(self, ambient_only: bool = False) -> None:
        station = self._station

        def switch() -> None:
            station.draft.edit({"rig.kind": "emulated"})
            self.begin(ambient_only)

        if station.activity or station.calibration:
            raise StateError("The rig is busy. Stop it first.")
        if not has_instruments(station.draft.checked()):
            text = "The ideal rig has nothing to calibrate. The emulated rig has."
            answers = {"Switch to the emulated rig": lambda: station.carry_out(switch)}
            ask(self._window, text, answers)
            return
        self._ambient_only, self._kind = ambient_only, station.config.rig.kind
        station.calibration, station.messages.alert = self, None
        if not kernels_ready(station.config):
            station.messages.tell_of_waiting("The wizard opens")

    def refresh(self) -> None:
        station, messages = self._station, self._station.messages
        if station.calibration is not self or self.wizard:
            return
        if station.config.rig.kind != self._kind:  # A choice in a list must not connect to a rig.
            self._end()
            messages.tell("The wizard was not opened, as another rig has been chosen.", "warning")
        elif station.connection.idle and kernels_ready(station.config) and not station.draft.errors:
            config, ambient_only = station.config, self._ambient_only
            self._end()  # In case the wizard cannot be made.
            station.connection.forget_hand_settings()
            wizard = CalibrationWizard(
                config, station.folder, self._window, ambient_only, station.connection.owner
            )
            self.wizard, station.calibration, messages.parked = wizard, self, ""
            wizard.runner.safe_state_reported.connect(
                lambda state: messages.note_safe_state(state, config.rig.kind)
            )
            wizard.saved.connect(self._use)
            wizard.runner.advised.connect(self._apply)
            wizard.finished.connect(self._end)
            wizard.show()

    def stop(self) -> None:
        if self.wizard:
            self.wizard.runner.stop()
        else:
            self._end()

    def park(self) -> None:
        if self.wizard:
            self.wizard.runner.park()

    def release(self) -> None:
        if self.wizard:
            self.wizard.discard()  # It finishes once the instruments are safe.

    def _use(self, path: str) -> None:
        self._station.draft.edit({"rig.calibration": path})
        self._station.messages.tell(f"Scans now use {Path(path).name}.")

    def _apply(self, settings: dict[str, Any]) -> None:
        draft = self._station.draft
        draft.edit(settings)
        self._station.messages.tell(f"Applied the advice: {method_in_force(draft.config)}")

    def _end(self) -> None:
        if self.wizard:
            self.wizard.deleteLater()
        self.wizard = self._station.calibration = None
        self._station.messages.withdraw("waiting")
