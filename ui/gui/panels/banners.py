"""The banners above the pages, and the log."""

import html
from collections.abc import Callable

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QShowEvent, QTextCursor
from PyQt6.QtWidgets import QFrame, QPlainTextEdit

from ui.gui.model.messages import LogEntry, Messages
from ui.gui.panels.widgets import across, button, label
from ui.gui.theme import Theme, current_theme, follow_theme

_LOG_LINES = 2000


def _colour(kind: str, theme: Theme) -> str:
    colours = {
        "info": theme.text,
        "error": theme.danger,
        "refusal": theme.danger,
        "waiting": theme.accent,
    }
    return colours.get(kind, theme.warning)


class HazardBanner(QFrame):
    """Warns that the rig did not reach its safe state. No other message displaces it."""

    def __init__(self, messages: Messages, park: Callable[[], object]) -> None:
        super().__init__()
        self._messages = messages
        self.text = label(wrap=True)
        self.again = button("Park again", park)
        self.acknowledge = button("I have made it safe", messages.acknowledge)
        self.setLayout(across((self.text, 1), self.again, self.acknowledge, margin=8))
        self.setObjectName("hazard")
        self.setStyleSheet(
            "#hazard { background: #b3171b } QLabel { color: white; font-weight: bold }"
        )
        self.hide()

    def refresh(self) -> None:
        self.text.setText(f"NOT SAFE. {self._messages.hazard} Block the beam, and check by hand.")
        self.setVisible(bool(self._messages.hazard))


class Banner(QFrame):
    """An error, a warning or a job at the bench. Unlike a dialog, it leaves Park within reach."""

    def __init__(self, messages: Messages) -> None:
        super().__init__()
        self._messages = messages
        self._shown: object = None
        self.text = label(wrap=True)
        self.text.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.done = button("Done", lambda: messages.answer(True), role="primary")
        self.cancel = button("Cancel", lambda: messages.answer(False))
        self.dismiss = button("Dismiss", self._dismiss)
        self.setLayout(across((self.text, 1), self.done, self.cancel, self.dismiss, margin=6))
        self.setObjectName("banner")
        self.hide()

    def _dismiss(self) -> None:
        self._messages.alert = None
        self.refresh()

    def refresh(self) -> None:
        request, alert, theme = self._messages.request, self._messages.alert, current_theme()
        if (request, alert, theme) == self._shown:
            return
        self._shown = request, alert, theme
        if shown := request or alert:
            colour = _colour(alert.kind, theme) if alert and not request else theme.accent
            self.text.setText(shown.message)
            self.setStyleSheet(
                f"#banner {{ border: 1px solid {colour}; border-left-width: 6px; "
                f"background: {theme.field} }}"
            )
            self.done.setVisible(request is not None)
            self.cancel.setVisible(request is not None)
            self.dismiss.setVisible(request is None)
        self.setVisible(shown is not None)


class LogPanel(QPlainTextEdit):
    def __init__(self, messages: Messages) -> None:
        super().__init__()
        self._messages = messages
        self.entries: list[LogEntry] = []
        self.setReadOnly(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setMaximumBlockCount(_LOG_LINES)
        self.setMinimumHeight(40)
        self._following = True
        if bar := self.verticalScrollBar():  # Qt's own following fails while the tab is hidden.
            bar.rangeChanged.connect(lambda _, end: bar.setValue(end) if self._following else None)
            bar.actionTriggered.connect(
                lambda: setattr(self, "_following", bar.sliderPosition() >= bar.maximum())
            )
        follow_theme(self, self._restyle)

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self._following = True
        self.moveCursor(QTextCursor.MoveOperation.End)

    def _restyle(self, theme: Theme) -> None:
        self.clear()
        for entry in self.entries:
            self._append(entry, theme)

    def _append(self, entry: LogEntry, theme: Theme) -> None:
        self.appendHtml(
            f"<span style='color:{theme.muted}'>{entry.time:%H:%M:%S}</span> "
            f"<span style='color:{_colour(entry.kind, theme)}'>{html.escape(entry.message)}</span>"
        )

    def refresh(self) -> None:
        while self._messages.unread:
            self.entries.append(self._messages.unread.popleft())
            self._append(self.entries[-1], current_theme())
        del self.entries[:-_LOG_LINES]
