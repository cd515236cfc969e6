"""The Scan page: panels round the map."""

from collections.abc import Mapping

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QDockWidget, QMainWindow, QTabWidget, QWidget

from ui.gui.model.station import Station
from ui.gui.panels.banners import LogPanel
from ui.gui.panels.devices_panel import DevicesPanel
from ui.gui.panels.inspector import Inspector
from ui.gui.panels.map_panel import MapPanel
from ui.gui.panels.runs_panel import RunsPanel
from ui.gui.panels.settings_panel import SettingsPanel
from ui.gui.panels.sharpening import SharpeningPanel
from ui.gui.panels.stare_panel import StarePanel
from ui.gui.panels.widgets import down, holding

# Ticks from one redraw of the inspector, or of the stare panel, to the next.
_TICKS_WHILE_FOLLOWING = 15  # Following a scan any faster could not be read, and would slow it.
_TICKS_OTHERWISE = 3  # The two take turns, so that no tick draws both.


class ScanPage(QMainWindow):
    def __init__(self, station: Station, maps: MapPanel, actions: Mapping[str, QAction]) -> None:
        super().__init__()
        self._station, self.map = station, maps
        self.stare = StarePanel(station)
        self.stare.hide()
        self.sharpening = SharpeningPanel(station)
        self.settings = SettingsPanel(station)
        self.runs = RunsPanel(station, actions["folder"], actions["adopt"])
        self.devices = DevicesPanel(station, [actions["connect"], actions["check"]])
        self.log = LogPanel(station.messages)
        self.inspector = Inspector(station)
        self.setCentralWidget(holding(down((maps, 3), self.sharpening, (self.stare, 2), spacing=0)))
        left, right = Qt.DockWidgetArea.LeftDockWidgetArea, Qt.DockWidgetArea.RightDockWidgetArea
        self.docks = docks = {
            "Settings": self._dock("Settings", self.settings, left),
            "Pixel": self._dock("Pixel", self.inspector, right),
            "Devices": self._dock("Devices", self.devices, left),
            "Runs": self._dock("Runs", self.runs, left),
            "Log": self._dock("Log", self.log, left),
        }
        self.setTabPosition(Qt.DockWidgetArea.AllDockWidgetAreas, QTabWidget.TabPosition.North)
        for behind in ("Runs", "Devices", "Log"):
            self.tabifyDockWidget(docks["Settings"], docks[behind])
        docks["Settings"].raise_()
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)
        self.resizeDocks([docks["Settings"], docks["Pixel"]], [310, 380], Qt.Orientation.Horizontal)
        self._first_layout = self.saveState()

    def _dock(self, title: str, panel: QWidget, area: Qt.DockWidgetArea) -> QDockWidget:
        dock = QDockWidget(title)
        dock.setObjectName(title)
        if area is Qt.DockWidgetArea.LeftDockWidgetArea:  # Its tab names it, and drags it.
            dock.setTitleBarWidget(QWidget())
        self.addDockWidget(area, dock)
        dock.setWidget(panel)
        return dock

    def panel_toggles(self) -> list[QAction]:
        return [action for dock in self.docks.values() if (action := dock.toggleViewAction())]

    def reset_layout(self) -> None:
        self.restoreState(self._first_layout)

    def redraw(self, tick: int) -> None:
        station = self._station
        self.map.redraw()
        self.stare.record()
        if not self.isVisible():
            return
        following = station.scanning and station.inspection.pinned is None
        if tick % (_TICKS_WHILE_FOLLOWING if following else _TICKS_OTHERWISE) == 1:
            self.inspector.refresh()
        elif station.staring and tick % _TICKS_OTHERWISE == 2:
            self.stare.refresh()

    def refresh(self) -> None:
        for panel in (self.map, self.sharpening, self.settings, self.runs, self.devices, self.log):
            panel.refresh()
        self.stare.setVisible(self._station.staring)
        self.settings.setEnabled(not self._station.settings_locked)
