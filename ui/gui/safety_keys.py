"""Esc and F12, whichever of the program's windows has the keyboard."""

from collections.abc import Iterable

from PyQt6.QtCore import QCoreApplication, QEvent, QObject, Qt
from PyQt6.QtGui import QAction, QGuiApplication, QKeyEvent, QKeySequence
from PyQt6.QtWidgets import QWidget


class SafetyKeys(QObject):
    """Filters each window's key events, as Qt ignores shortcuts behind a modal dialog or a menu.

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
