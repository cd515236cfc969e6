"""The findings of `lidarctl doctor`, in a window that blocks nothing."""

import html

from PyQt6.QtWidgets import QDialog, QFrame, QTextBrowser, QWidget

from lidarctl.acquisition.bench.doctor import Check
from ui.gui.panels.widgets import STRETCH, across, button, down, label
from ui.gui.theme import Theme, current_theme, follow_theme, set_role

_ORDER = ("failed", "warning", "ok")
STATUS_ROLES = {"failed": "danger", "warning": "warning", "ok": "good"}


class ChecksDialog(QDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.checks: list[Check] = []
        self.verdict = label()
        self._table = QTextBrowser()
        self._table.setFrameShape(QFrame.Shape.NoFrame)
        foot = across(self.verdict, STRETCH, button("Close", self.accept))
        self.setLayout(down(self._table, foot, margin=8))
        self.setWindowTitle("Checks")
        self.resize(720, 480)
        follow_theme(self, self._draw)

    def show_checks(self, checks: list[Check]) -> None:
        """The worst first."""
        self.checks = sorted(checks, key=lambda check: _ORDER.index(check.status))
        failed, warned, passed = (sum(c.status == status for c in checks) for status in _ORDER)
        self.verdict.setText(f"{passed} passed, {warned} with a warning, {failed} failed")
        set_role(self.verdict, STATUS_ROLES[self.checks[0].status])
        self._draw(current_theme())
        self.show()
        self.raise_()

    def _draw(self, theme: Theme) -> None:
        rows = "".join(
            f"<tr><td style='color:{getattr(theme, STATUS_ROLES[check.status])}'>"
            f"<b>{check.status}</b></td>"
            f"<td style='white-space:nowrap'>{html.escape(check.name)}</td>"
            f"<td>{html.escape(check.message)}</td></tr>"
            for check in self.checks
        )
        self._table.setHtml(f"<table cellpadding=4>{rows}</table>")
