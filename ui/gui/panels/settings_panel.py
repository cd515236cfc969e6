"""Every key of the configuration as a form, with the everyday ones up front."""

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QLineEdit, QToolButton, QWidget

from lidarctl.model.config import Config
from lidarctl.model.errors import InputError
from ui.gui.background import Worker
from ui.gui.model.draft import FIELDS
from ui.gui.model.scan_summary import expected_time, method_in_force, switched_off
from ui.gui.model.station import Station
from ui.gui.panels.editors import Editor, Form, editor_grid
from ui.gui.panels.number_box import NumberBox
from ui.gui.panels.widgets import STRETCH, Readout, across, down, holding, label, scrolling

_EVERYDAY = {
    "rig.kind": "Rig",
    "scene.source": "Scene",
    "scene.signal_per_pulse": "Signal",
    "scene.ambient_per_ns": "Ambient",
    "scan.rows": "Rows",
    "scan.columns": "Columns",
    "scan.fov_x_deg": "Field of view",
    "inference.range_m": "Range",
    "inference.surfaces": "Surfaces",
    "acquisition.motion": "Motion",
    "acquisition.time_s": "Time",
    "acquisition.gating": "Gating",
    "prior.kind": "Prior",
    "acquisition.exposure_us": "Exposure",
    "acquisition.stop_below": "Stop below",
    "acquisition.stop_sigma_mm": "Precision goal",
    "rig.calibration": "Calibration",
}
_TITLES = {"tcspc": "TCSPC"}
# The sections and keys that a kind of rig ignores. They are hidden, unless searched for.
_UNUSED = {
    "ideal": ("emulator", "delayer", "acquisition.motion", "acquisition.time_s"),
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

    def arrange(self, search: str, unused: tuple[str, ...]) -> None:
        any_shown = False
        for editor in self.editors:
            faulty = bool(editor.error.text())
            wanted = search in editor.words if search else not editor.key.startswith(unused)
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
        self._form = Form(draft, {key: _EVERYDAY.get(key, "") for key in FIELDS}, self._arrange)
        self.editors, self.summary = self._form.editors, _Summary(station)
        self._groups = [_Group("", [self.editors[key] for key in _EVERYDAY])]
        for section in Config.model_fields:
            keys = [k for k in FIELDS if k.startswith(f"{section}.") and k not in _EVERYDAY]
            keys.sort(key=lambda key: key.endswith(".options"))
            if keys:
                title = _TITLES.get(section, section.capitalize())
                self._groups.append(_Group(title, [self.editors[key] for key in keys]))
                self._groups[-1].heading.setToolTip(getattr(draft.config, section).__doc__)
                self._groups[-1].heading.clicked.connect(self._arrange)
        self.search = QLineEdit()
        self.search.setPlaceholderText("Find a setting")
        self.search.setClearButtonEnabled(True)
        self.search.textChanged.connect(self._arrange)
        form = holding(down(*self._groups, STRETCH, spacing=0))
        form.setContentsMargins(0, 0, 2, 0)
        self.setLayout(down(self.search, scrolling(form), self.summary, margin=6))
        self.setMinimumWidth(self.fontMetrics().horizontalAdvance("0") * 34)
        self.refresh()

    def _arrange(self) -> None:
        unused = _UNUSED.get(self._draft.config.rig.kind, ())
        for group in self._groups:
            group.arrange(self.search.text().strip().lower(), unused)

    def refresh(self) -> None:
        self._form.refresh()
        self.summary.refresh()


class _Summary(QWidget):
    """Under the form: the method in force, the number of frames, and the time that they take."""

    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station, self._worker = station, Worker(self, "forecast")
        self._shown: object = None
        self.method, self.lost = label(wrap=True), label(role="warning", wrap=True)
        tip = "Frames to take. Each is a run of its own, and the prior of the next"
        self.frames = NumberBox(1, _MOST_FRAMES, 3, tip, value=1, whole=True)
        self.frames.setKeyboardTracking(True)  # Start takes no focus, so nothing else commits it.
        self.frames.valueChanged.connect(lambda: setattr(station, "frames", self.frames.count()))
        self.time = Readout(emphasis=1)
        self.time.setToolTip(
            "Rig time, from the calibration's light and overheads; without one, a guess"
        )
        row = across(label("Frames"), self.frames, self.time)
        self.setLayout(down(self.method, self.lost, row, spacing=4))

    def refresh(self) -> None:
        config, frames = self._station.draft.config, self._station.frames
        if (self._station.draft.version, frames) == self._shown or self._worker.busy:
            return
        self._shown = self._station.draft.version, frames
        try:
            method, lost = f"In force: {method_in_force(config)}", switched_off(config)
        except InputError as error:
            method, lost = "", str(error)
        self.method.setText(method)
        self.lost.setText(lost)
        self.lost.setVisible(bool(lost))
        self._worker.submit(
            lambda: expected_time(config, frames),
            self.time.show_text,
            lambda _: self.time.show_text("Time unknown"),  # A scan will say what is wrong.
        )
