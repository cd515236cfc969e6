"""The findings of `lidarctl doctor`, in a window that blocks nothing."""

import html

from PyQt6.QtWidgets import QWidget

from lidarctl.acquisition.bench.doctor import Check
from ui.gui.panels.widgets import TextDialog
from ui.gui.theme import Theme, current_theme, follow_theme, set_role

STATUS_ROLES = {"failed": "danger", "warning": "warning", "ok": "good"}
_WORST_FIRST = tuple(STATUS_ROLES)


class ChecksDialog(TextDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent, "Checks", width=720)
        self.checks: list[Check] = []
        follow_theme(self, self._draw)

    def show_checks(self, checks: list[Check]) -> None:
        self.checks = sorted(checks, key=lambda check: _WORST_FIRST.index(check.status))
        failed, warned, passed = (sum(c.status == each for c in checks) for each in _WORST_FIRST)
        self.footer.setText(f"{passed} passed, {warned} with a warning, {failed} failed")
        set_role(self.footer, STATUS_ROLES[self.checks[0].status])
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
        self.text.setHtml(f"<table cellpadding=4>{rows}</table>")
