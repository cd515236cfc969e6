"""The settings: the method at the top, and every other key under a heading that folds it away."""

from collections.abc import Callable

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QLineEdit, QToolButton, QWidget

from lidarctl.model.errors import InputError
from ui.gui.model.methods import TIME_KEY
from ui.gui.model.scan_summary import method_in_force, require_goal_can_be_met
from ui.gui.model.setting_names import (
    FIELDS,
    GROUPS,
    LEADING,
    METHOD,
    SHARE_KEY,
    group_of,
    in_window_words,
)
from ui.gui.model.station import Station
from ui.gui.panels.editors import Editor, Form, editor_grid
from ui.gui.panels.method_panel import MethodPanel
from ui.gui.panels.number_box import NumberBox
from ui.gui.panels.time_estimate import TimeEstimate
from ui.gui.panels.widgets import STRETCH, across, down, holding, label, scrolling

# The sections and keys that a kind of rig ignores. They are hidden, unless searched for.
_UNUSED: dict[str, tuple[str, ...]] = {
    "ideal": ("emulator", "delayer", "acquisition.motion"),
    "real": ("emulator", "scene"),
}
_MOST_FRAMES = 9999


class _Group(QWidget):
    """Rows under a heading that folds them away; without a title they are always open."""

    def __init__(self, title: str, editors: list[Editor]) -> None:
        super().__init__()
        self.editors = editors
        self.heading = QToolButton()
        self.heading.setText(title)
        self.heading.setCheckable(True)
        self.heading.setChecked(not title)
        self.heading.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.heading.setStyleSheet(
            "QToolButton { border: none; background: none; padding: 2px 0; font-weight: bold }"
        )
        grid = editor_grid(editors)
        grid.setContentsMargins(0, 0, 0, 4)
        grid.setColumnStretch(0, 1)
        for editor in editors:
            editor.caption.setWordWrap(True)
        self._rows = holding(grid)
        self.setLayout(down(self.heading, self._rows, spacing=2))
        self.heading.setVisible(bool(title))

    def arrange(self, search: str, relevant: Callable[[str], bool]) -> None:
        any_shown = False
        for editor in self.editors:
            faulty = bool(editor.error.text())
            wanted = search in editor.words if search else relevant(editor.key)
            editor.show_row(wanted or faulty)
            any_shown |= wanted or faulty
            if faulty:
                self.heading.setChecked(True)
        opened = self.heading.isChecked() or bool(search)
        self.heading.setArrowType(Qt.ArrowType.DownArrow if opened else Qt.ArrowType.RightArrow)
        self._rows.setVisible(opened)
        self.setVisible(any_shown)


class SettingsPanel(QWidget):
    def __init__(self, station: Station) -> None:
        super().__init__()
        self._draft = draft = station.draft
        rest = sorted(FIELDS, key=lambda key: key.endswith(".options"))
        self._form = Form(draft, dict.fromkeys([*LEADING, *rest]), self._arrange)
        self.editors, self.summary = self._form.editors, _Summary(station)
        self.methods = MethodPanel(draft, self._form)
        self._method_rows = _Group("", self._editors_of(METHOD))
        self.groups = {title: _Group(title, self._editors_of(title)) for title in GROUPS.values()}
        for section, title in GROUPS.items():
            self.groups[title].heading.setToolTip(getattr(draft.config, section).__doc__)
            self.groups[title].heading.clicked.connect(self._arrange)
        self.search = QLineEdit()
        self.search.setPlaceholderText("Find a setting")
        self.search.setClearButtonEnabled(True)
        self.search.textChanged.connect(self._arrange)
        groups = down(*self.groups.values(), spacing=0)
        form = holding(down(self.methods, self._method_rows, self.search, groups, STRETCH))
        form.setContentsMargins(0, 0, 2, 0)
        self.setLayout(down(scrolling(form), self.summary, margin=6))
        self.setMinimumWidth(self.fontMetrics().horizontalAdvance("0") * 38)
        self.refresh()

    def _editors_of(self, group: str) -> list[Editor]:
        return [editor for key, editor in self.editors.items() if group_of(key) == group]

    def _arrange(self) -> None:
        config, search = self._draft.config, self.search.text().strip().lower()
        unused, of_goal = _UNUSED.get(config.rig.kind, ()), self.methods.arrange()
        if not config.sweeps:  # A frame time that is left over refuses the scan, so it is shown.
            unused += (SHARE_KEY,) if config.acquisition.time_s else (SHARE_KEY, TIME_KEY)

        def used(key: str) -> bool:
            return not key.startswith(unused)

        def at_the_top(key: str) -> bool:
            found = bool(search) and search in self.editors[key].words
            return found or (used(key) if of_goal is None else key in of_goal)

        self._method_rows.arrange("", at_the_top)
        for group in self.groups.values():
            group.arrange(search, used)

    def refresh(self) -> None:
        self._form.refresh()
        self.summary.refresh()


class _Summary(QWidget):
    """Under the form: what Start would do, the number of frames, and the time that they take."""

    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station, self._draft = station, station.draft
        self.method, self.obstacle = label(wrap=True), label(role="warning", wrap=True)
        tip = "Frames to take. Each is a run of its own, and the prior of the next"
        self.frames = NumberBox("Frames", 1, _MOST_FRAMES, 4, tip, value=1, whole=True)
        self.time = TimeEstimate()
        self._version = -1
        self._series = label("each starts from the last", "muted")
        row = across(label("Frames"), self.frames, self._series, STRETCH)
        self.setLayout(down(self.method, self.obstacle, row, self.time, spacing=4))

    def refresh(self) -> None:
        config = self._draft.config
        frames, last = 1 if self.frames.refusal else self.frames.count(), self._station.last_scan
        self.time.estimate(config, frames, last[1] if last and last[0] is config else None)
        self._series.setVisible(frames > 1)
        if self._draft.version == self._version:
            return
        self._version = self._draft.version
        try:
            require_goal_can_be_met(config)
            method, obstacle = f"Next scan: {method_in_force(config)}", ""
        except InputError as error:
            method, obstacle = "", in_window_words(str(error))
        self.method.setText(method)
        self.obstacle.setText(obstacle)
        self.obstacle.setVisible(bool(obstacle))
