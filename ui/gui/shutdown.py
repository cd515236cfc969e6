"""Closing the window: asks before any work is lost, and waits until the rig is safe."""

from collections.abc import Callable

from PyQt6.QtWidgets import QDialog, QWidget

from ui.gui.model.station import Station
from ui.gui.questions import ask
from ui.gui.wizard_launcher import WizardLauncher


class Shutdown:
    def __init__(
        self,
        window: QWidget,
        station: Station,
        wizard_launcher: WizardLauncher,
        save_preferences: Callable[[], None],
    ) -> None:
        self._window, self._station, self._wizard_launcher = window, station, wizard_launcher
        self._save_preferences = save_preferences
        self._begun = self._regardless = False
        self.done = False
        """Whether the window may close."""

    def ask_first(self) -> None:
        if self._begun:
            return
        if self._station.scanning:
            text = (
                "A scan is running. Closing stops it, parks the mirrors and saves the finished "
                "pixels, so that it can be resumed."
            )
            ask(self._window, text, {"Stop and close": self.begin})
        elif (wizard := self._wizard_launcher.wizard) and wizard.unsaved:
            text = "The calibration has finished steps that are not saved."
            ask(self._window, text, {"Discard them and close": self.begin})
        else:
            self.begin()

    def begin(self, regardless: bool = False) -> None:
        """Close once everything is saved. Unless `regardless`, a failed safe state stops that."""
        self._regardless |= regardless
        if not self._begun:
            self._begun = True
            self._save_preferences()
            self._station.release()

    def update(self) -> None:
        station = self._station
        if not self._begun:
            return
        station.release()
        if not station.released or station.files.busy:
            return
        if station.messages.hazard and not self._regardless:
            self._begun = False
            text = f"The rig is not known to be safe. {station.messages.hazard}"
            ask(self._window, text, {"Close all the same": lambda: self.begin(regardless=True)})
            return
        self.done = True
        for dialog in self._window.findChildren(QDialog):
            dialog.close()
        self._window.close()
