"""Rows of a settings form, each made from a key's type, limits and description."""

import contextlib
import functools
import html
import re
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import tomlkit
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QWheelEvent
from PyQt6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFileDialog,
    QGridLayout,
    QLineEdit,
    QSizePolicy,
    QWidget,
)

from lidarctl.model.config.messages import allowed
from lidarctl.model.config.section import alternatives, choices
from lidarctl.model.errors import InputError
from sim_devices.scenes.builtin import BUILT_IN
from ui.gui.model.draft import FIELDS, RANGE_KEY, Draft, parse
from ui.gui.panels.widgets import across, button, label
from ui.gui.theme import set_role

_UNITS = {
    "per_ns": "per ns",
    "per_pulse": "per pulse",
    "ms_per_deg": "ms/°",
    "deg_per_ms": "°/ms",
    "per_s": "per s",
    "ps": "ps",
    "ns": "ns",
    "us": "µs",
    "ms": "ms",
    "s": "s",
    "mm": "mm",
    "m": "m",
    "deg": "°",
    "mhz": "MHz",
    "hz": "Hz",
    "mv": "mV",
    "v": "V",
    "ppm": "ppm",
}
_UNSET = {RANGE_KEY: "NEAR:FAR", "acquisition.stop_sigma_mm": "none", "tcspc.library": "auto"}
_ACRONYMS = re.compile(r"\b(fov|tcspc|fifo|usb|visa)\b", re.IGNORECASE)


def caption(key: str, name: str = "") -> str:
    """A key in words, with the unit that its name ends in: 'Bin (ps)' for tcspc.bin_ps."""
    words = key.split(".", 1)[1].replace(".", "_")
    ending = next((ending for ending in _UNITS if words.endswith(f"_{ending}")), "")
    name = name or words.removesuffix(f"_{ending}").replace("_", " ").capitalize()
    name = _ACRONYMS.sub(lambda match: match[0].upper(), name)
    return f"{name} ({_UNITS[ending]})" if ending else name


def spell(value: Any) -> str:
    """A setting's value as the operator would type it."""
    if isinstance(value, tuple | list):
        return f"[{', '.join(repr(v) if isinstance(v, str) else spell(v) for v in value)}]"
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update(value)
        return table.as_string()
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


@functools.cache
def _suggestions(key: str) -> list[str]:
    """Choices for keys whose type lists none."""
    section, _, name = key.partition(".")
    if key == "rig.kind" or name == "backend":
        found = {point.name for point in entry_points(group=f"lidarctl.{section}")}
        return sorted(found, key=lambda name: (name != "ideal", name))
    if key == "inference.surfaces":
        return ["1", "2"]
    return list(BUILT_IN) if key == "scene.source" else []


class _Choice(QComboBox):
    def __init__(self, items: Sequence[str]) -> None:
        super().__init__()
        self.addItems(items)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setMaxVisibleItems(20)

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event:  # Scrolling through the form must not change a setting.
            event.ignore()


class Editor(QWidget):
    def __init__(self, key: str, name: str, edited: Callable[[str, Any], None]) -> None:
        super().__init__()
        field = FIELDS[key]
        self.key, self._edited = key, edited
        self.caption = label(caption(key, name))
        self.error = label(role="danger", wrap=True)
        self.error.hide()
        members = alternatives(field.annotation)
        self._optional = type(None) in members
        self._is_path = Path in members
        self.input: QCheckBox | QComboBox | QLineEdit
        if members == (bool,):
            self.input = QCheckBox()
            self.input.clicked.connect(lambda checked: edited(key, checked))
        elif options := [*map(str, choices(field.annotation)), *_suggestions(key)]:
            options = [option for option in options if option != "function"]  # Only for scripts.
            self.input = choice = _Choice(options)
            for index, option in enumerate(options):
                choice.setItemData(index, option)
            if self._optional:
                choice.insertItem(0, "auto")
            choice.activated.connect(lambda index: edited(key, choice.itemData(index)))
        else:
            self.input = QLineEdit()
            self.input.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            self.input.textEdited.connect(lambda text: edited(key, parse(key, text)))
        self.row = across((self.input, 1), spacing=2)
        if self._is_path or key == "scene.source":
            browse = button("…", self._browse, "Choose a file")
            browse.setStyleSheet("padding: 2px 6px")
            self.row.addWidget(browse)
        self.setLayout(self.row)
        self.setMinimumWidth(96)
        self.input.setAccessibleName(self.caption.text())
        limits = f"<br>Allowed: {allowed(field)}" if allowed(field) else ""
        tip = f"<b>{key}</b><br>{html.escape(field.description or '')}{limits}"
        self.setToolTip(tip)
        self.caption.setToolTip(tip)
        self.words = f"{key} {self.caption.text()} {field.description}".lower()
        """The text that "Find a setting" searches."""

    def _browse(self) -> None:
        path, _ = QFileDialog.getOpenFileName(self, f"Choose {self.key}")
        if path:
            self.enter(path)

    def enter(self, text: str) -> None:
        """Set the value as if the operator had typed it."""
        if isinstance(self.input, QLineEdit):
            self.input.setText(text)
        self._edited(self.key, text)

    def show_hint(self, text: str) -> None:
        """Replace the grey text of an empty field, until the next `show_value`."""
        if isinstance(self.input, QLineEdit):
            self.input.setPlaceholderText(text)

    def show_row(self, shown: bool) -> None:
        """Show or hide the field and its caption. An error is always shown."""
        self.setVisible(shown)
        self.caption.setVisible(shown)
        self.error.setVisible(bool(self.error.text()))

    def show_error(self, error: str | None) -> None:
        self.error.setText(error or "")
        set_role(self.input, "" if error is None else "invalid")

    def show_value(self, value: Any, resolved: Any, being_typed: bool) -> None:
        """`resolved` is what auto stands for, where that is known."""
        automatic = f"auto: {spell(resolved)}" if value is None and resolved is not None else "auto"
        if isinstance(self.input, QCheckBox):
            self.input.setChecked(value)
        elif isinstance(self.input, QComboBox):
            if self._optional:
                self.input.setItemText(0, automatic)
            if value is not None and self.input.findData(str(value)) < 0:
                self.input.addItem(Path(str(value)).name, str(value))
            self.input.setCurrentIndex(0 if value is None else self.input.findData(str(value)))
        else:
            if self._optional:
                unset = _UNSET.get(self.key, "none" if self._is_path else automatic)
                self.input.setPlaceholderText(unset)
            if not being_typed:
                window = self.key == RANGE_KEY and value
                self.input.setText(":".join(map(spell, value)) if window else spell(value))


def editor_grid(editors: Sequence[Editor]) -> QGridLayout:
    """Captions on the left, fields on the right, and each error under its field."""
    grid = QGridLayout()
    grid.setVerticalSpacing(2)
    grid.setColumnStretch(1, 1)
    for index, editor in enumerate(editors):
        grid.addWidget(editor.caption, 2 * index, 0)
        grid.addWidget(editor, 2 * index, 1)
        grid.addWidget(editor.error, 2 * index + 1, 0, 1, 2)
    return grid


class Form:
    """Keeps editors in step with the draft. `names` maps keys to captions; "" is the default."""

    def __init__(self, draft: Draft, names: Mapping[str, str], changed: Callable[[], None]) -> None:
        self._draft, self._changed, self._version = draft, changed, -1
        self._typed: tuple[str, int] | None = None
        self.editors = {key: Editor(key, name, self._edit) for key, name in names.items()}

    def _edit(self, key: str, value: Any) -> None:
        self._draft.edit({key: value})
        self._typed = key, self._draft.version
        self.refresh()

    def refresh(self) -> None:
        draft = self._draft
        if draft.version == self._version:
            return
        self._version, resolved = draft.version, draft.config
        with contextlib.suppress(InputError):  # A scan will say what is wrong.
            resolved = draft.config.resolved()
        if Path(draft.config.scene.source).suffix:  # Its size is known only once it is read.
            resolved = resolved.updated({"scan.rows": None, "scan.columns": None})
        for key, editor in self.editors.items():
            being_typed = self._typed == (key, draft.version) or key in draft.errors
            editor.show_error(draft.errors.get(key))
            editor.show_value(draft.config.value(key), resolved.value(key), being_typed)
        self._changed()
