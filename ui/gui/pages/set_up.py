"""The Set up page: how each instrument is reached, with a test for each."""

from collections.abc import Callable
from functools import partial

from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QGridLayout, QGroupBox, QLineEdit, QMenu, QPushButton, QWidget

from drivers import discovery
from lidarctl.acquisition.bench.doctor import Check
from lidarctl.acquisition.bench.instruments import ROLES, missing_settings
from lidarctl.model.config import Config
from lidarctl.model.errors import InputError, StateError
from ui.gui.background import Worker
from ui.gui.model.connection import has_instruments
from ui.gui.model.setting_names import GROUPS, caption, full_name, in_window_words
from ui.gui.model.station import Station
from ui.gui.panels.editors import Form, editor_grid, required_settings
from ui.gui.panels.widgets import (
    STRETCH,
    across,
    action_button,
    button,
    down,
    holding,
    label,
    scrolling,
)
from ui.gui.text_dialogs import STATUS_ROLES
from ui.gui.theme import set_role

_GENERAL = {"rig.kind": "Rig", "laser.rate_mhz": "Laser rate (MHz)"}
# The settings shown for each device. One that names a backend is shown only with that backend.
_KEYS = {
    "tcspc": {"serial_number": "", "library": "", "sync_level_mv": "", "photon_level_mv": ""},
    "delayer": {"port": "", "threshold_mv": "", "edge": ""},
    "detector": {"port": "mpd-serial", "hold_off_ns": "", "gate_width_ns": "", "mode": "manual"},
    "scanner": {
        "address": "scpi",
        "x_channel": "nidaqmx",
        "y_channel": "nidaqmx",
        "volts_per_degree": "",
    },
}
_SEARCHES: dict[str, Callable[[Config], dict[str, str]]] = {
    "delayer.port": lambda _: discovery.serial_ports(),
    "detector.port": lambda _: discovery.serial_ports(),
    "scanner.address": lambda config: discovery.visa_resources(config.scanner.visa_library),
    "scanner.x_channel": lambda _: discovery.ni_outputs(),
    "scanner.y_channel": lambda _: discovery.ni_outputs(),
}


def _keys_of(role: str) -> list[str]:
    return [f"{role}.{name}" for name in ("backend", *_KEYS[role])]


class SetUpPage(QWidget):
    def __init__(self, station: Station, actions: list[QAction]) -> None:
        super().__init__()
        self._station, self._searcher = station, Worker(self, "search")
        keys = [*_GENERAL, *(key for role in ROLES for key in _keys_of(role))]
        self._form = Form(station.draft, keys, self._arrange)
        self.editors = self._form.editors
        self.finders = {
            key: button("Find", partial(self._find, key), "List what is connected")
            for key in _SEARCHES
        }
        self.tests = {role: button("Test", partial(self._test, role)) for role in ROLES}
        self.results = {role: label(wrap=True) for role in ROLES}
        self._tested: dict[str, object] = {}
        self.missing = label(wrap=True)
        editors = [self.editors[key] for key in _GENERAL]
        parts = [part for editor in editors for part in (editor.caption, editor, editor.error)]
        general = across(*parts, STRETCH, spacing=10)
        for key, finder in self.finders.items():
            self.editors[key].row.addWidget(finder)
        devices = QGridLayout()
        for index, role in enumerate(ROLES):
            devices.addWidget(self._box(role), index // 2, index % 2)
            devices.setColumnStretch(index % 2, 1)
        foot = across((self.missing, 1), *map(action_button, actions))
        body = scrolling(holding(down(general, devices, STRETCH, spacing=10)))
        self.setLayout(down(body, foot, margin=12))

    def _box(self, role: str) -> QGroupBox:
        grid = editor_grid([self.editors[key] for key in _keys_of(role)])
        grid.setColumnMinimumWidth(0, self.fontMetrics().horizontalAdvance("0") * 20)
        foot = across(self.tests[role], (self.results[role], 1), spacing=10)
        box = QGroupBox(GROUPS[role])
        box.setLayout(down(grid, STRETCH, foot, margin=8))
        return box

    def _arrange(self) -> None:
        config = self._station.draft.config
        backends = {f"{role}.backend": getattr(config, role).backend for role in ROLES}
        required, missing = required_settings(config), missing_settings(config)
        real = config.rig.kind == "real"
        for key, editor in self.editors.items():
            role, name = key.split(".")
            only_for = _KEYS.get(role, {}).get(name)
            editor.show_row(not only_for or only_for == backends[f"{role}.backend"])
            editor.caption.setText(_GENERAL.get(key, caption(key)) + " *" * (key in required))
            set_role(editor.caption, "warning" if real and key in missing else "")
            if real and key in required and isinstance(editor.input, QLineEdit):
                editor.input.setPlaceholderText(f"required: {required[key]}")
        for role, settings in self._tested.items():
            if settings != (config.rig.kind, getattr(config, role)):  # Edited since the test.
                self.results[role].clear()
        text = "Fields marked * are needed on a real rig. This one is simulated."
        if real:
            text = (
                f"Still needed: {', '.join(map(full_name, missing))}."
                if missing
                else "Nothing is missing."
            )
        self.missing.setText(text)
        set_role(self.missing, "muted" if not real else "warning" if missing else "good")

    def refresh(self) -> None:
        station = self._station
        self._form.refresh()
        self.setEnabled(not station.settings_locked)
        for test in self.tests.values():
            test.setEnabled(not (station.activity or station.calibration))
        for finder in self.finders.values():
            finder.setEnabled(not self._searcher.busy)

    def _say(self, role: str, text: str, label_role: str) -> None:
        config = self._station.draft.config
        self._tested[role] = config.rig.kind, getattr(config, role)
        self.results[role].setText(in_window_words(text))
        set_role(self.results[role], label_role)

    def _test(self, role: str) -> None:
        station = self._station

        def show(check: Check) -> None:
            self._say(role, check.message, STATUS_ROLES[check.status])

        def test() -> None:
            config = station.draft.checked()
            if station.activity:
                raise StateError("The rig is busy. Stop it first.")
            if not has_instruments(config):
                raise InputError("The ideal rig has no instruments to test. Choose another rig.")
            self._say(role, "Testing…", "muted")
            station.connection.test(config, role, show)

        station.carry_out(test)

    def _find(self, key: str) -> None:
        config, role = self._station.draft.config, key.split(".")[0]
        self._say(role, "Looking…", "muted")
        self._searcher.submit(
            lambda: _SEARCHES[key](config),
            partial(self._offer, key, self.finders[key]),
            lambda error: self._say(role, str(error), "danger"),
        )

    def _offer(self, key: str, finder: QPushButton, found: dict[str, str]) -> None:
        none = "" if found else "None was found. Check the cable and the driver, or type it."
        self._say(key.split(".")[0], none, "warning")
        if found:
            menu = QMenu(finder)
            menu.aboutToHide.connect(menu.deleteLater)
            for value, words in found.items():
                text = f"{value}   {words}".strip().replace("&", "&&")
                menu.addAction(text, partial(self.editors[key].enter, value))
            menu.popup(finder.mapToGlobal(finder.rect().bottomLeft()))
