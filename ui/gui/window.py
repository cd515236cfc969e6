"""The main window: the commands and banners, a page under them, and the timer that redraws."""

from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path

from PyQt6.QtCore import QSize, Qt, QTimer
from PyQt6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent
from PyQt6.QtWidgets import QMainWindow, QStackedWidget, QTabBar

from lidarctl.model.config import Config
from ui.gui.commands import Commands
from ui.gui.figure_dialogs import PlaneDialog
from ui.gui.file_commands import FileCommands
from ui.gui.model.layers import LAYERS
from ui.gui.model.station import Station
from ui.gui.pages.align import AlignPage
from ui.gui.pages.compare import ComparePage
from ui.gui.pages.scan import ScanPage
from ui.gui.pages.set_up import SetUpPage
from ui.gui.panels.banners import Banner, HazardBanner
from ui.gui.panels.map_panel import MapPanel
from ui.gui.panels.status import RigBadge, StatusBar
from ui.gui.panels.widgets import down, holding
from ui.gui.preferences import Preferences
from ui.gui.shutdown import Shutdown
from ui.gui.text_dialogs import ChecksDialog, HelpDialog
from ui.gui.theme import apply_theme, current_theme
from ui.gui.user_files import hazard_path
from ui.gui.warm_up import kernels_ready
from ui.gui.wizard_launcher import WizardLauncher

_PAGES = {"Set up": "set_up", "Align": "align", "Scan": "scan_page", "Compare": "compare"}
_LAYOUT_VERSION = 1  # Qt ignores a saved layout of another version.
_TICK_MS = 20  # The map is redrawn at every tick.
_TICKS_PER_REFRESH = 5  # The other panels cost more, and change less.
_SIZE, _LEAST_SIZE = QSize(1366, 740), QSize(640, 400)
_FRAME = QSize(4, 32)  # Room for the system's border and title bar.


class MainWindow(QMainWindow):
    def __init__(
        self,
        config: Config,
        preferences_path: Path,
        folder: Path | None = None,
        run_path: Path | None = None,
    ) -> None:
        super().__init__()
        self._preferences = preferences = Preferences(preferences_path)
        apply_theme(preferences.theme)
        self._first_folder = (folder or Path(preferences.folder)).absolute()
        self.station = station = Station(config, self._first_folder, hazard_path(preferences_path))
        self.map = MapPanel(station)
        self.files = FileCommands(self, station)
        self.wizard_launcher = WizardLauncher(self, station)
        self.shutdown = Shutdown(self, station, self.wizard_launcher, self._save_preferences)
        self.checks = ChecksDialog(self)
        self.commands = Commands(self, station, self._handlers())
        actions = self.commands.actions
        self.hazard = HazardBanner(station.messages, actions["park"].trigger)
        self.banner, self.badge = Banner(station.messages), RigBadge(station)
        self.scan_page = ScanPage(station, self.map, actions)
        self.map.region_bar.plane_wanted.connect(
            lambda run, region: PlaneDialog(self, self.files, run, region)
        )
        self.status = StatusBar(station, self.scan_page.log)
        self._page: SetUpPage | AlignPage | ScanPage | ComparePage = self.scan_page
        self._assemble()
        self.restoreGeometry(preferences.geometry)
        self.scan_page.restoreState(preferences.layout, _LAYOUT_VERSION)
        if screen := self.screen():
            self.resize(self.size().boundedTo(screen.availableSize() - _FRAME))

        station.commanded.connect(self._refresh_panels)
        self.ticks = 0
        self._timer = QTimer()
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_TICK_MS)
        self.show_page("Scan")
        self._refresh_panels()
        self.scan_page.inspector.refresh()
        self.map.plot.setFocus()
        if run_path:
            station.open_run(run_path)
        else:
            self.scan_page.runs.run_list.on_first_reading = self.files.offer_to_resume

    # The other pages are made when first wanted, which opens the window sooner.

    @cached_property
    def set_up(self) -> SetUpPage:
        actions = self.commands.actions
        return SetUpPage(self.station, [actions["check"], actions["save"]])

    @cached_property
    def align(self) -> AlignPage:
        return AlignPage(self.station)

    @cached_property
    def compare(self) -> ComparePage:
        return ComparePage(self.station, self.files, self.scan_page.runs.run_list)

    def _assemble(self) -> None:
        self.tabs, self._stack = QTabBar(), QStackedWidget()
        self.tabs.setUsesScrollButtons(False)
        for index, name in enumerate(_PAGES):
            self.tabs.addTab(name)
            self.tabs.setTabToolTip(index, self.commands.actions[name].toolTip())
        self.tabs.currentChanged.connect(self._switch_page)
        self.setCentralWidget(holding(down(self.hazard, self.banner, (self._stack, 1), spacing=0)))
        self.setMenuBar(self.commands.menu_bar(self.scan_page.panel_toggles()))
        for toolbar in self.commands.toolbars(self.badge, self.tabs):
            self.addToolBar(toolbar)
        self.setStatusBar(self.status)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)  # It could hide Park.
        self.setAcceptDrops(True)
        self.setMinimumSize(_LEAST_SIZE)  # Better cramped than partly off the screen.
        self.resize(_SIZE)

    def _handlers(self) -> dict[str, Callable[[], object]]:
        station, maps, files = self.station, self.map, self.files

        def then_show_map(command: Callable[[], object]) -> Callable[[], None]:
            def handler() -> None:
                command()
                self.show_page("Scan")

            return handler

        def maps_on_show() -> ComparePage | MapPanel:
            return self._page if isinstance(self._page, ComparePage) else maps

        def show_layer(index: int) -> None:
            maps_on_show().choice.layers.setCurrentIndex(index)

        return {
            "park": station.park,
            "stop": station.stop,
            "start": then_show_map(
                lambda: station.scan(frames=self.scan_page.settings.summary.frames.count())
            ),
            "pause": station.toggle_pause,
            "resume": then_show_map(station.resume),
            "stare": self._toggle_stare,
            "calibrate": self.wizard_launcher.begin,
            "ambient": partial(self.wizard_launcher.begin, ambient_only=True),
            "connect": self._toggle_connection,
            "check": self._check,
            **{name: partial(self.show_page, name) for name in _PAGES},
            "open": then_show_map(files.choose_and_open),
            "export": lambda: files.export_run(maps.unsure_below.checked()),
            "folder": files.choose_folder,
            "load": files.choose_settings,
            "save": files.save_settings,
            "adopt": files.adopt_settings,
            "defaults": files.default_settings,
            **{layer.name: partial(show_layer, index) for index, layer in enumerate(LAYERS)},
            "cloud": then_show_map(maps.cloud_button.toggle),
            "ruler": then_show_map(maps.ruler_button.toggle),
            "fit": lambda: maps_on_show().fit(),
            "theme": lambda: apply_theme("dark" if current_theme().name == "light" else "light"),
            "layout": lambda: self.scan_page.reset_layout(),
            "help": lambda: (self.findChild(HelpDialog) or HelpDialog(self)).show(),
            "quit": self.close,
        }

    def show_page(self, name: str) -> None:
        self.tabs.setCurrentIndex(list(_PAGES).index(name))

    def _switch_page(self, index: int) -> None:
        self._page = page = getattr(self, list(_PAGES.values())[index])
        if self._stack.indexOf(page) < 0:
            self._stack.addWidget(page)
        self._stack.setCurrentWidget(page)
        page.refresh()

    def _toggle_stare(self) -> None:
        if self.station.staring:
            self.station.stop()
        elif isinstance(self._page, AlignPage):
            self._page.begin()
        else:
            self.map.cloud_button.setChecked(False)
            self.map.plot.clear_region()
            self.station.stare()
            self.show_page("Scan")

    def _check(self) -> None:
        config = self.station.draft.checked()
        self.checks.show_waiting(compiling=not kernels_ready(config))
        self.station.connection.check(config, self.checks.show_checks)

    def _toggle_connection(self) -> None:
        connection = self.station.connection
        if connection.connected:
            connection.disconnect()
        else:
            connection.connect(self.station.draft.checked())

    def _tick(self) -> None:
        self.ticks += 1
        self.station.update()
        self.scan_page.redraw(self.ticks)
        if isinstance(self._page, ComparePage):
            self._page.redraw()
        if self.ticks % _TICKS_PER_REFRESH == 0:
            self._refresh_panels()
        self.shutdown.update()

    def _refresh_panels(self) -> None:
        station = self.station
        self.wizard_launcher.refresh()
        self.commands.refresh(
            {
                "stare": station.staring,
                "cloud": self.map.cloud_button.isChecked(),
                "ruler": self.map.ruler_button.isChecked(),
                "theme": current_theme().name == "light",
            }
        )
        for page in dict.fromkeys((self.scan_page, self._page)):
            page.refresh()
        for panel in (self.badge, self.hazard, self.banner, self.status):
            panel.refresh()
        self._preferences.save_settings(station, when_settled=True)
        run = station.picture.run
        shown = f"{run.path.name}{' (simulated)' if run.header.simulated else ''} – " if run else ""
        self.setWindowTitle(f"{shown}lidarctl")

    def dragEnterEvent(self, event: QDragEnterEvent | None) -> None:
        if event and _dropped(event):
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent | None) -> None:
        """Two runs are compared; of anything else, the first is opened."""
        if event and (paths := _dropped(event)):
            event.acceptProposedAction()
            if len(paths) == 2 and all(path.suffix.lower() == ".h5" for path in paths):
                self.compare.choose(*paths)
                self.show_page("Compare")
            else:
                self.station.carry_out(lambda: self.files.open(paths[0]))
                self.show_page("Scan")

    def closeEvent(self, event: QCloseEvent | None) -> None:
        assert event
        event.setAccepted(self.shutdown.done)
        if self.shutdown.done:
            self._timer.stop()
        else:
            self.shutdown.ask_first()

    def _save_preferences(self) -> None:
        station, preferences = self.station, self._preferences
        self.scan_page.runs.save_labels()
        preferences.theme = current_theme().name
        preferences.geometry = self.saveGeometry()
        preferences.layout = self.scan_page.saveState(_LAYOUT_VERSION)
        if station.folder != self._first_folder:
            preferences.folder = str(station.folder)
        preferences.save(station)


def _dropped(event: QDropEvent) -> list[Path]:
    data = event.mimeData()
    return [Path(url.toLocalFile()) for url in data.urls() if url.isLocalFile()] if data else []
