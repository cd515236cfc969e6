"""The main window: panels round the map, and the timer that redraws them."""

import itertools
from collections.abc import Callable
from pathlib import Path

from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtGui import QCloseEvent
from PyQt6.QtWidgets import QDockWidget, QMainWindow, QMessageBox, QTabWidget, QWidget

from lidarctl.model.config import Config
from lidarctl.model.errors import LidarError
from ui.gui.calibrating import Calibrating
from ui.gui.commands import Commands
from ui.gui.model.connection import has_instruments
from ui.gui.model.station import Station
from ui.gui.panels.checks import ChecksDialog
from ui.gui.panels.devices_panel import DevicesPanel
from ui.gui.panels.inspector import Inspector
from ui.gui.panels.map_panel import MapPanel
from ui.gui.panels.messages import Banner, LogPanel
from ui.gui.panels.parts import down
from ui.gui.panels.runs_panel import RunsPanel
from ui.gui.panels.settings_panel import SettingsPanel
from ui.gui.panels.stare_panel import StarePanel
from ui.gui.panels.status import RigBadge, StatusBar
from ui.gui.preferences import Preferences
from ui.gui.theme import apply_theme, current_theme

_TICK_MS = 20
_SIZE_PX = 1366, 700  # What a screen of 1366 × 768 leaves beside a title bar and a task bar.
_TICKS_A_PANEL = 5
_TICKS_A_FOLLOWED_PIXEL = 15  # Faster could not be read, and would slow the scan.
_TICKS_A_STARE_FRAME = 3


class MainWindow(QMainWindow):
    def __init__(self, config: Config, preferences_path: Path, folder: Path | None = None) -> None:
        super().__init__()
        self._preferences_path = preferences_path
        self._preferences = preferences = Preferences.load(preferences_path)
        apply_theme(preferences.theme)
        self._first_folder = (folder or Path(preferences.folder)).absolute()
        self.station = station = Station(config, self._first_folder)
        self._closing = self._closed = False
        self.question: QMessageBox | None = None

        self.map = MapPanel(station, self.guard)
        self.commands = commands = Commands(self)
        actions = commands.actions
        self.banner = Banner(station.desk)
        self.stare = StarePanel(station, self.guard)
        self.stare.hide()
        self.settings = SettingsPanel(station.draft)
        self.runs = RunsPanel(station, self.guard, actions["folder"], [actions["adopt"]])
        self.devices = DevicesPanel(station, [actions["connect"], actions["check"]])
        self.log = LogPanel(station.desk)
        self.inspector = Inspector(station)
        self.calibrating = Calibrating(self, station)
        self.checks = ChecksDialog(self)
        self.badge = RigBadge(station)
        self.status = StatusBar(station, self.log)
        self._assemble()
        self.restoreGeometry(preferences.geometry)
        self.restoreState(preferences.layout)

        self._ticks = itertools.count()
        self._timer = QTimer()
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_TICK_MS)
        self._refresh_panels()
        self.inspector.refresh()
        self.map.plot.setFocus()

    def _assemble(self) -> None:
        centre, layout = QWidget(), down(self.banner, self.map, self.stare, spacing=0)
        layout.setStretch(1, 3)
        layout.setStretch(2, 2)
        centre.setLayout(layout)
        self.setCentralWidget(centre)
        left, right = Qt.DockWidgetArea.LeftDockWidgetArea, Qt.DockWidgetArea.RightDockWidgetArea
        self.docks = docks = {
            "Settings": self._dock("Settings", self.settings, left),
            "Devices": self._dock("Devices", self.devices, left),
            "Pixel": self._dock("Pixel", self.inspector, right),
            "Runs": self._dock("Runs", self.runs, left),
            "Log": self._dock("Log", self.log, left),
        }
        self.setTabPosition(Qt.DockWidgetArea.AllDockWidgetAreas, QTabWidget.TabPosition.North)
        for front, back in (("Settings", "Runs"), ("Devices", "Log")):
            self.tabifyDockWidget(docks[front], docks[back])
            docks[front].raise_()
        toggles = [action for dock in docks.values() if (action := dock.toggleViewAction())]
        self.setMenuBar(self.commands.menu_bar(toggles))
        for toolbar in self.commands.toolbars(self.badge):
            self.addToolBar(toolbar)
        self.setStatusBar(self.status)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)  # It could hide Park.
        self.resize(*_SIZE_PX)
        self.resizeDocks([docks["Settings"], docks["Pixel"]], [300, 400], Qt.Orientation.Horizontal)
        self.resizeDocks([docks["Settings"], docks["Devices"]], [520, 100], Qt.Orientation.Vertical)
        self._first_layout = self.saveState()

    def _dock(self, title: str, panel: QWidget, area: Qt.DockWidgetArea) -> QDockWidget:
        dock = QDockWidget(title)
        dock.setObjectName(title)
        if area is Qt.DockWidgetArea.LeftDockWidgetArea:  # Its tab names it, and drags it.
            dock.setTitleBarWidget(QWidget())
        self.addDockWidget(area, dock)
        dock.setWidget(panel)
        return dock

    def reset_layout(self) -> None:
        self.restoreState(self._first_layout)

    def guard(self, command: Callable[[], object]) -> None:
        """Carry out a command, and show why if it is refused."""
        try:
            command()
        except (LidarError, OSError) as error:
            self.station.desk.report(error)
        self.station.update()
        self._refresh_panels()

    def _tick(self) -> None:
        station, tick = self.station, next(self._ticks)
        station.update()
        self.map.redraw()
        self.stare.record()
        if tick % _TICKS_A_PANEL == 0:
            self._refresh_panels()
        following = station.scanning and station.inspection.pinned is None
        if tick % (_TICKS_A_FOLLOWED_PIXEL if following else _TICKS_A_STARE_FRAME) == 1:
            self.inspector.refresh()
        elif station.staring and tick % _TICKS_A_STARE_FRAME == 2:
            self.stare.refresh()
        if self._closing:
            self._continue_closing()

    def _refresh_panels(self) -> None:
        for panel in (
            *(self.commands, self.badge, self.banner, self.map, self.settings, self.runs),
            *(self.devices, self.log, self.status, self.calibrating),
        ):
            panel.refresh()
        self.stare.setVisible(self.station.staring)
        self.settings.setEnabled(self.station.cancel_calibration is None)
        run = self.station.picture.run
        shown = f"{run.path.name}{' (simulated)' if run.header.simulated else ''} – " if run else ""
        self.setWindowTitle(f"{shown}lidarctl")

    def check(self) -> None:
        self.station.connection.check(self.station.draft.checked(), self.checks.show_checks)

    def calibrate(self, ambient_only: bool = False) -> None:
        def switch() -> None:
            self.station.draft.edit({"rig.kind": "emulated"})
            self.calibrating.begin(ambient_only)

        if has_instruments(self.station.draft.checked()):
            self.calibrating.begin(ambient_only)
        else:
            text = "The ideal rig has nothing to calibrate. The emulated rig has."
            self.ask(text, "Switch to the emulated rig", switch)

    def ask(self, text: str, agree: str, agreed: Callable[[], object]) -> None:
        """A question that does not hold up the redrawing."""
        box = self.question = QMessageBox(QMessageBox.Icon.Question, "lidarctl", text, parent=self)
        box.addButton(agree, QMessageBox.ButtonRole.AcceptRole)
        box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))

        def answered() -> None:
            self.question = None
            box.deleteLater()
            if box.buttonRole(box.clickedButton()) is QMessageBox.ButtonRole.AcceptRole:
                self.guard(agreed)

        box.finished.connect(answered)
        box.open()

    def closeEvent(self, event: QCloseEvent | None) -> None:
        assert event
        event.setAccepted(self._closed)
        if self._closed:
            self._timer.stop()
        elif self.station.scanning and not self._closing:
            if not self.question:
                self.ask(
                    "A scan is running. Closing stops it, parks the mirrors and saves the finished "
                    "pixels, so that it can be resumed.",
                    "Stop and close",
                    self.shut_down,
                )
        else:
            self.shut_down()

    def shut_down(self) -> None:
        """Close without asking, once the rig is safe and everything is saved."""
        if not self._closing:
            self._closing = True
            station, preferences = self.station, self._preferences
            preferences.theme = current_theme().name
            preferences.geometry, preferences.layout = self.saveGeometry(), self.saveState()
            if station.folder != self._first_folder:
                preferences.folder = str(station.folder)
            station.files.submit(
                lambda: preferences.save(self._preferences_path), lambda _: None, lambda _: None
            )
            station.release()

    def _continue_closing(self) -> None:
        station = self.station
        station.release()
        if station.released and not station.files.busy:
            self._closed = True
            if self.question:
                self.question.reject()
            self.close()
