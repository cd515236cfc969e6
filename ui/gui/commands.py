"""Every command as an action, with its shortcut, and the menus and toolbar that hold them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QAction, QKeySequence
from PyQt6.QtWidgets import QMenu, QMenuBar, QToolBar, QToolButton, QWidget

from lidarctl.acquisition.events import State
from ui.gui import dialogs, icons
from ui.gui.model.connection import has_instruments
from ui.gui.model.picture import LAYERS
from ui.gui.panels.parts import STRETCH, across, action_button
from ui.gui.theme import Theme, apply_theme, current_theme, follow_theme

if TYPE_CHECKING:
    from ui.gui.window import MainWindow

_ROLES = {"start": "primary", "park": "danger"}
_MENUS = {
    "&File": "open export folder | load save adopt | quit",
    "&Scan": "start pause stop resume | stare",
    "&Devices": "connect check | calibrate ambient | park",
    "&View": " ".join(layer.name for layer in LAYERS) + " | cloud fit | theme layout |",
}
_TOOLBAR = "| start pause stop resume | stare calibrate | open export"


class Commands:
    def __init__(self, window: "MainWindow") -> None:
        self._window, self._station = window, window.station
        self.actions: dict[str, QAction] = {}
        self.buttons: dict[str, QToolButton] = {}
        self._paused = False
        station, maps, add = window.station, window.map, self._add
        add("start", "&Start", "F5", station.scan, "Scan with the present settings")
        add("pause", "&Pause", "F6", station.toggle_pause, "Pause, or continue")
        add("stop", "S&top", "Esc", station.stop, "Stop, park and save")
        add("resume", "&Resume run", "Ctrl+R", station.resume, "Complete the run on show")
        add("stare", "St&are", "F7", self._toggle_stare, "Stay on a point; click the map to aim")
        add("park", "&Park", "F12", station.park, "Stop everything, gate off, mirrors to rest")
        add("connect", "C&onnect", "", self._toggle_connection, "Read the rate meters while idle")
        add("check", "Chec&k", "F9", window.check, "Check this computer and each instrument")
        add("calibrate", "&Calibrate…", "F8", window.calibrate, "Open the calibration wizard")
        add("ambient", "Measure &ambient light…", "Shift+F8", partial(window.calibrate, True))
        add("open", "&Open run…", "Ctrl+O", partial(dialogs.open_run, window, station))
        add("export", "&Export…", "Ctrl+E", self._export, "As a point cloud, image or table")
        add("folder", "Run &folder…", "", partial(dialogs.choose_folder, window, station))
        add("load", "&Load settings…", "Ctrl+L", partial(dialogs.load_settings, window, station))
        add("save", "&Save settings…", "Ctrl+S", partial(dialogs.save_settings, window, station))
        add("adopt", "&Use the run's settings", "", self._adopt_settings)
        add("quit", "&Quit", "Ctrl+Q", window.close)
        for index, layer in enumerate(LAYERS):
            show = partial(maps.layers.setCurrentIndex, index)
            add(layer.name, layer.name, f"Ctrl+{index + 1}", show)
        add("cloud", "&Point cloud", "Ctrl+D", maps.cloud_button.toggle)
        add("fit", "&Fit the picture", "Ctrl+0", maps.fit)
        add("theme", "&Light theme", "Ctrl+T", self._toggle_theme)
        add("layout", "&Reset the layout", "", window.reset_layout)
        for name in ("stare", "cloud", "theme"):
            self.actions[name].setCheckable(True)
        self.actions["folder"].setIconText("Change…")
        self.actions["adopt"].setIconText("Use its settings")
        self.actions["park"].setShortcutContext(Qt.ShortcutContext.ApplicationShortcut)
        follow_theme(window, self._restyle)

    def _add(
        self, name: str, text: str, keys: str, command: Callable[[], object], tip: str = ""
    ) -> None:
        action = self.actions[name] = QAction(text, self._window)
        action.setShortcut(QKeySequence(keys))
        action.setAutoRepeat(False)
        action.setToolTip(", ".join(filter(None, (tip or action.iconText(), keys))))
        action.triggered.connect(lambda: self._window.guard(command))
        self._window.addAction(action)

    def _restyle(self, theme: Theme) -> None:
        colours = {"start": theme.on_accent, "park": theme.danger}
        for name in icons.NAMES:
            shape = "start" if name == "pause" and self._paused else name
            self.actions[name].setIcon(icons.icon(shape, colours.get(name, theme.text)))
            self.actions[name].setIconVisibleInMenu(False)
        self._window.setWindowIcon(icons.icon("stare", theme.accent))

    def menu_bar(self, panel_toggles: list[QAction]) -> QMenuBar:
        bar = QMenuBar()
        for title, names in _MENUS.items():
            menu = QMenu(title, bar)
            bar.addMenu(menu)
            self._fill(menu, names, lambda name, menu=menu: menu.addAction(self.actions[name]))
        menu.addActions(panel_toggles)
        return bar

    def toolbars(self, badge: QWidget) -> list[QToolBar]:
        """Park has one to itself, so that a narrow window folds the other commands away first."""
        main, safety, corner = QToolBar("Commands"), QToolBar("Park"), QWidget()
        main.addWidget(badge)
        self._fill(main, _TOOLBAR, lambda name: main.addWidget(self._new_button(name)))
        corner.setLayout(across(STRETCH, self._new_button("park")))
        safety.addWidget(corner)
        for bar in (main, safety):
            bar.setObjectName(bar.windowTitle())
            bar.setMovable(False)
            bar.setIconSize(icons.SIZE)
        # Wide enough for "Continue", or Stop would move just as it is reached for.
        self.buttons["pause"].setMinimumWidth(main.fontMetrics().horizontalAdvance("Continue") + 56)
        return [main, safety]

    def _new_button(self, name: str) -> QToolButton:
        made = self.buttons[name] = action_button(self.actions[name], _ROLES.get(name, ""))
        made.setIconSize(icons.SIZE)
        return made

    @staticmethod
    def _fill(holder: QMenu | QToolBar, names: str, add: Callable[..., object]) -> None:
        for name in names.split():
            if name == "|":
                holder.addSeparator()
            else:
                add(name)

    def refresh(self) -> None:
        station, actions = self._station, self.actions
        state, run, connection = station.state, station.picture.run, station.connection
        calibrating = station.cancel_calibration is not None
        idle = station.activity is None and not calibrating
        enabled = {
            "start": station.available,
            "pause": state in (State.RUNNING, State.PAUSED),
            "stop": state in (State.PREPARING, State.RUNNING, State.PAUSED),
            "resume": station.can_resume,
            "stare": station.available,
            "connect": idle and has_instruments(station.config) and not connection.doing,
            "check": idle and not connection.doing,
            "calibrate": idle,
            "ambient": idle,
            "load": not calibrating,
            "open": station.activity is None,
            "export": run is not None and not station.scanning,
            "adopt": run is not None and run.config.rig.kind != "recording" and not calibrating,
            **{layer.name: station.picture.has(layer) for layer in LAYERS},
        }
        for name, allowed in enabled.items():
            actions[name].setEnabled(allowed)
        actions["stare"].setChecked(station.staring)
        actions["cloud"].setChecked(self._window.map.cloud_button.isChecked())
        actions["theme"].setChecked(current_theme().name == "light")
        actions["connect"].setText("Disc&onnect" if connection.connected else "C&onnect")
        if self._paused != (state is State.PAUSED):
            self._paused = not self._paused
            actions["pause"].setText("&Continue" if self._paused else "&Pause")
            self._restyle(current_theme())

    def _toggle_stare(self) -> None:
        if self._station.staring:
            self._station.stop()
        else:
            self._window.map.cloud_button.setChecked(False)
            self._window.map.plot.clear_region()
            self._station.stare()

    def _toggle_connection(self) -> None:
        connection = self._station.connection
        if connection.connected:
            connection.disconnect()
        else:
            connection.connect(self._station.draft.checked())

    def _export(self) -> None:
        dialogs.export_run(self._window, self._station, self._window.map.unsure_below.value())

    def _adopt_settings(self) -> None:
        if run := self._station.picture.run:
            self._station.draft.replace(run.config)
            self._station.desk.tell(f"Loaded the settings of {run.path.name}.")

    @staticmethod
    def _toggle_theme() -> None:
        apply_theme("dark" if current_theme().name == "light" else "light")
