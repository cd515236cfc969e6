"""Every command as an action, with its shortcut, and the menus and toolbars that hold them."""

from collections.abc import Callable, Iterable, Mapping

from PyQt6.QtCore import QCoreApplication, QEvent, QObject, Qt
from PyQt6.QtGui import QAction, QGuiApplication, QKeyEvent, QKeySequence
from PyQt6.QtWidgets import QMenu, QMenuBar, QToolBar, QToolButton, QWidget

from lidarctl.acquisition.events import State
from ui.gui import icons
from ui.gui.model.connection import has_instruments
from ui.gui.model.layers import LAYERS
from ui.gui.model.station import Station
from ui.gui.panels.widgets import STRETCH, across, action_button, holding
from ui.gui.theme import Theme, current_theme, follow_theme

# By name: the text, the keys and the tooltip.
COMMANDS = {
    "park": ("&Park", "F12", "Stop everything, gate off, mirrors to rest"),
    "stop": ("S&top", "Esc", "Stop, park and save"),
    "start": ("&Start", "F5", "Scan with the present settings"),
    "pause": ("&Pause", "F6", "Pause, or continue"),
    "resume": ("&Resume", "Ctrl+R", "Complete the run on show"),
    "stare": ("St&are", "F7", "Stay on a point; click the map to aim"),
    "calibrate": ("&Calibrate…", "F8", "Open the calibration wizard"),
    "ambient": ("Measure &ambient light…", "Shift+F8", ""),
    "connect": ("C&onnect", "", "Read the rate meters while idle"),
    "check": ("Chec&k", "F9", "Check this computer and each instrument"),
    "Set up": ("Set &up the rig", "F2", ""),
    "Align": ("Ali&gn", "F3", ""),
    "Scan": ("Sca&n", "F4", ""),
    "Compare": ("Compa&re two runs", "Ctrl+K", ""),
    "open": ("&Open…", "Ctrl+O", "Open a run, or another program's recording"),
    "export": ("&Export…", "Ctrl+E", "Export as a point cloud, image or table"),
    "folder": ("Run &folder…", "", ""),
    "load": ("&Load settings…", "Ctrl+L", ""),
    "save": ("&Save settings…", "Ctrl+S", ""),
    "adopt": ("&Use the run's settings", "", ""),
    "defaults": ("&Default settings", "", ""),
    **{layer.name: (layer.name, f"Ctrl+{i}" * (i < 10), "") for i, layer in enumerate(LAYERS, 1)},
    "cloud": ("&Point cloud", "Ctrl+D", ""),
    "ruler": ("Ruler and pro&file", "Ctrl+M", ""),
    "fit": ("F&it the picture", "Ctrl+0", ""),
    "theme": ("&Light theme", "Ctrl+T", ""),
    "layout": ("R&eset the layout", "", ""),
    "help": ("&Guide and keys", "F1", ""),
    "quit": ("&Quit", "Ctrl+Q", ""),
}
_ROLES = {"start": "primary", "park": "danger"}
_LAYER_NAMES = tuple(layer.name for layer in LAYERS)
_MENUS = {  # "|" is a separator.
    "&File": ("open", "export", "folder", "|", "load", "save", "adopt", "defaults", "|", "quit"),
    "&Scan": ("start", "pause", "stop", "resume", "|", "stare", "Align", "|", "Scan", "Compare"),
    "&Devices": ("Set up", "connect", "check", "|", "calibrate", "ambient", "|", "park"),
    "&View": (*_LAYER_NAMES, "|", "cloud", "ruler", "fit", "|", "theme", "layout", "|"),
    "&Help": ("help",),
}
_TOOLBAR = ("start", "pause", "resume", "|", "stare", "calibrate", "|", "open", "export")


class Commands:
    def __init__(
        self, window: QWidget, station: Station, handlers: Mapping[str, Callable[[], object]]
    ) -> None:
        """`handlers` carry out the `COMMANDS`, by name."""
        self._window, self._station = window, station
        self.actions: dict[str, QAction] = {}
        self.buttons: dict[str, QToolButton] = {}
        self._paused = False
        for name, (text, keys, tip) in COMMANDS.items():
            action = self.actions[name] = QAction(text, window)
            action.setShortcut(QKeySequence(keys))
            action.setAutoRepeat(False)
            action.setToolTip(", ".join(filter(None, (tip or action.iconText(), keys))))
            action.triggered.connect(lambda _, handler=handlers[name]: station.carry_out(handler))
            window.addAction(action)
        self.actions["folder"].setIconText("Change…")
        self.actions["adopt"].setIconText("Use its settings")
        self._keys = _SafetyKeys(window, (self.actions["stop"], self.actions["park"]))
        follow_theme(window, self._restyle)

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
            if title == "&View":
                menu.addActions(panel_toggles)
        return bar

    def toolbars(self, badge: QWidget, pages: QWidget) -> list[QToolBar]:
        """Park and Stop come first and cannot fold away, so no screen is too small for them."""
        safety, main, tabs = QToolBar("Safety"), QToolBar("Commands"), QToolBar("Pages")
        safety.addWidget(holding(across(*map(self._new_button, ("park", "stop")), badge)))
        self._fill(main, _TOOLBAR, lambda name: main.addWidget(self._new_button(name)))
        tabs.addWidget(holding(across(STRETCH, pages)))
        for bar in (safety, main, tabs):
            bar.setMovable(False)
            bar.setIconSize(icons.SIZE)
        for name in ("open", "export"):
            self.buttons[name].setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonIconOnly)
        # Wide enough for "Continue", or its neighbours would move under the mouse.
        self.buttons["pause"].setMinimumWidth(main.fontMetrics().horizontalAdvance("Continue") + 44)
        return [safety, main, tabs]

    def _new_button(self, name: str) -> QToolButton:
        made = self.buttons[name] = action_button(self.actions[name], _ROLES.get(name, ""))
        made.setIconSize(icons.SIZE)
        return made

    @staticmethod
    def _fill(holder: QMenu | QToolBar, names: tuple[str, ...], add: Callable[..., object]) -> None:
        for name in names:
            if name == "|":
                holder.addSeparator()
            else:
                add(name)

    def refresh(self, checked: Mapping[str, bool]) -> None:
        """Enable what is possible. `checked` is the state of each command that is a toggle."""
        station, actions = self._station, self.actions
        state, run, connection = station.state, station.picture.run, station.connection
        calibrating = station.calibration is not None
        idle = station.activity is None and not calibrating
        self._keys.refresh(rig_is_busy=not idle)
        enabled = {
            "start": station.available,
            "pause": state in (State.RUNNING, State.PAUSED),
            "stop": calibrating or state in (State.PREPARING, State.RUNNING, State.PAUSED),
            "resume": station.can_resume,
            "stare": station.available,
            "connect": idle and has_instruments(station.config) and not connection.doing,
            "check": idle and not connection.doing,
            "calibrate": idle,
            "ambient": idle,
            "load": not calibrating,
            "defaults": not calibrating,
            "open": station.activity is None,
            "export": run is not None and not station.scanning,
            "adopt": run is not None and run.config.rig.kind != "recording" and not calibrating,
            **{layer.name: station.picture.has(layer) for layer in LAYERS},
        }
        for name, allowed in enabled.items():
            actions[name].setEnabled(allowed)
        for name, on in checked.items():
            actions[name].setCheckable(True)
            actions[name].setChecked(on)
        actions["connect"].setText("Disc&onnect" if connection.connected else "C&onnect")
        if self._paused != (state is State.PAUSED):
            self._paused = not self._paused
            actions["pause"].setText("&Continue" if self._paused else "&Pause")
            self._restyle(current_theme())


class _SafetyKeys(QObject):
    """Makes Esc and F12 work whichever of the program's windows has the keyboard.

    It filters each window's key events, as Qt ignores shortcuts behind a modal dialog or a menu.
    A filter on the whole application would cost every paint and timer a call into Python.
    """

    def __init__(self, window: QWidget, actions: Iterable[QAction]) -> None:
        QObject.__init__(self, window)
        self._window, self._actions = window, tuple(actions)

    def refresh(self, rig_is_busy: bool) -> None:
        for window in QGuiApplication.topLevelWindows():
            QObject.installEventFilter(window, self)
        # The system's own file dialogs keep all keys to themselves.
        QCoreApplication.setAttribute(Qt.ApplicationAttribute.AA_DontUseNativeDialogs, rig_is_busy)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        # Qt offers each key in this way first. Accepting it keeps the shortcut from firing too.
        if not isinstance(event, QKeyEvent) or event.type() != QEvent.Type.ShortcutOverride:
            return False
        for action in self._actions:
            pressed = action.shortcut() == QKeySequence(event.key())
            if pressed and action.isEnabled() and self._window.isVisible():
                if not event.isAutoRepeat():
                    action.trigger()
                event.accept()
                return True
        return False
