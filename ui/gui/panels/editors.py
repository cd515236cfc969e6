"""Rows of a settings form, each made from a key's type, limits and description."""

import contextlib
import functools
import html
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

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

from lidarctl.acquisition.bench.instruments import ROLES, missing_settings
from lidarctl.model.config import Config
from lidarctl.model.config.messages import allowed
from lidarctl.model.config.section import alternatives, choices
from lidarctl.model.errors import InputError
from sim_devices.scenes.builtin import BUILT_IN
from ui.gui.model.draft import USUAL, BadEntry, Draft, parse, spell
from ui.gui.model.setting_names import CHOICES, FIELDS, LEADING, SHARE_KEY, caption, in_window_words
from ui.gui.panels.widgets import across, button, label
from ui.gui.theme import set_role

_NO_DEFAULT = re.compile(r"auto: (off|none)")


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


def _blank(key: str) -> str:
    """What an empty field stands for, where no value can be given for that."""
    description = FIELDS[key].description or ""
    return "auto" if "auto" in description and not _NO_DEFAULT.search(description) else "none"


class Choice(QComboBox):
    def __init__(self, meanings: Mapping[str, str]) -> None:
        """Each choice has its text as its data, and its meaning as its tooltip."""
        super().__init__()
        for index, (text, meaning) in enumerate(meanings.items()):
            self.addItem(text, text)
            self.setItemData(index, meaning, Qt.ItemDataRole.ToolTipRole)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setMaxVisibleItems(20)

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event:  # Scrolling through the form must not change a setting.
            event.ignore()


class Editor(QWidget):
    def __init__(self, key: str, edited: Callable[[str, Any], None]) -> None:
        super().__init__()
        field = FIELDS[key]
        self.key, self._edited = key, edited
        self.caption = label(caption(key))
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
            meanings = CHOICES.get(key, {})
            self.input = choice = Choice({option: meanings.get(option, "") for option in options})
            self._optional &= key not in USUAL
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
        meaning = LEADING[key][2] if key in LEADING else in_window_words(field.description or "")
        lines = [html.escape(meaning)]
        lines += [f"<b>{name}</b>: {text}" for name, text in CHOICES.get(key, {}).items()]
        if allowed(field) and key not in (*CHOICES, SHARE_KEY):
            lines.append(f"Allowed: {allowed(field)}")
        tip = "<br>".join([*lines, f"<small>In a settings file: {key}</small>"])
        self.setToolTip(tip)
        self.caption.setToolTip(tip)
        self.words = f"{key} {self.caption.text()} {meaning}".lower()
        """The text that "Find a setting" searches."""

    def _browse(self) -> None:
        path, _ = QFileDialog.getOpenFileName(self, f"Choose a file for {self.caption.text()}")
        if path:
            self.enter(path)

    def enter(self, text: str) -> None:
        """Set the value as if the operator had typed it."""
        if isinstance(self.input, QLineEdit):
            self.input.setText(text)
        self._edited(self.key, text)

    def show_row(self, shown: bool) -> None:
        """Show or hide the field and its caption. An error is always shown."""
        self.setVisible(shown)
        self.caption.setVisible(shown)
        self.error.setVisible(bool(self.error.text()))

    def show_error(self, error: str | None) -> None:
        self.error.setText(error or "")
        set_role(self.input, "" if error is None else "invalid")

    def show_value(self, value: Any, blank: str, being_typed: bool) -> None:
        """`blank` says what no value would stand for."""
        if isinstance(self.input, QCheckBox):
            self.input.setChecked(value)
        elif isinstance(self.input, QComboBox):
            if self._optional:
                self.input.setItemText(0, blank)
            if value is not None and self.input.findData(str(value)) < 0:
                self.input.addItem(Path(str(value)).name, str(value))
            self.input.setCurrentIndex(0 if value is None else self.input.findData(str(value)))
        else:
            self.input.setPlaceholderText(blank if self._optional else "")
            if not being_typed:
                self.input.setText(spell(self.key, value))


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
    """Keeps editors in step with the draft."""

    def __init__(self, draft: Draft, keys: Iterable[str], changed: Callable[[], None]) -> None:
        self._draft, self._changed, self._version = draft, changed, -1
        self._typed: tuple[str, int] | None = None
        self._before_typing: Any = None
        self.editors = {key: Editor(key, self._edit) for key in keys}
        self.above_zero = ""
        """The key of the goal's amount. Without one, the scan would end by another rule."""

    def _edit(self, key: str, value: Any) -> None:
        if key == self.above_zero and _is_nothing(value):
            value = BadEntry("give a number above 0.")
        draft = self._draft
        if self._typed != (key, draft.version):
            self._before_typing = draft.config.value(key)
        draft.edit({key: value})
        if key in draft.errors:  # The 40 on the way to a refused 400 was never meant.
            draft.edit({key: self._before_typing})
            draft.edit({key: value})
        self._typed = key, self._draft.version
        self.refresh()

    def refresh(self, always: bool = False) -> None:
        draft = self._draft
        if draft.version == self._version and not always:
            return
        self._version, blanks = draft.version, _blanks(draft.config)
        for key, editor in self.editors.items():
            being_typed = self._typed == (key, draft.version) or key in draft.errors
            editor.show_error(draft.errors.get(key))
            editor.show_value(draft.config.value(key), blanks[key], being_typed)
        self._changed()


def _is_nothing(value: Any) -> bool:
    with contextlib.suppress(ValueError, TypeError):
        return str(value).lower() in ("", "none", "auto") or float(value) == 0
    return False


def _blanks(config: Config) -> dict[str, str]:
    """What each field shows while it is empty. A value in it is the one that typing it gives."""
    resolved = config
    with contextlib.suppress(InputError):  # A scan will say what is wrong.
        resolved = config.resolved()
    values = {key: resolved.value(key) for key in FIELDS if config.value(key) is None} | USUAL
    if config.rig.kind != "real" and Path(config.scene.source).suffix:
        values |= dict.fromkeys(("scan.rows", "scan.columns", "scan.fov_y_deg"))  # The file's own.
    blanks = {
        key: _blank(key) if values.get(key) is None else f"auto: {spell(key, values[key])}"
        for key in FIELDS
    }
    for key in required_settings(config):
        if config.rig.kind == "real":
            blanks[key] = "required"
        elif values.get(key) is None:
            blanks[key] = "real rig only"
    return blanks


def required_settings(config: Config) -> dict[str, str]:
    """The keys that these drivers need on a real rig, and what to give for each."""
    return missing_settings(Config(), **{role: getattr(config, role).backend for role in ROLES})
