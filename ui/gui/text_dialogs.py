"""Windows of text that block nothing: the help, and the findings of `lidarctl doctor`."""

import html
from importlib.metadata import version

from PyQt6.QtWidgets import QDialog, QWidget

from lidarctl.acquisition.bench.doctor import Check
from ui.gui.commands import COMMANDS
from ui.gui.model.messages import COMPILING
from ui.gui.model.setting_names import in_window_words
from ui.gui.panels.widgets import STRETCH, across, button, down, label, text_box
from ui.gui.theme import Theme, current_theme, follow_theme, set_role

_GUIDE = {
    "Stop and Park": "Esc and F12 work in every window. Neither switches the laser off. A red "
    "NOT SAFE banner means that a device did not confirm its rest.",
    "Set up": "Choose the rig, fill in the fields marked *, test each device, and save.",
    "Align": "Aim by typed angles or the arrow keys, and tune for the most signal.",
    "Calibrate": "Go through the wizard, apply its advice, and finish.",
    "Scan": "Choose a Method and where to stop, and press Start. Keep going gives a sweep "
    "more time.",
    "The map": "Click a pixel to inspect it, drag a region to rescan it, scroll to zoom, and "
    "right-drag to pan. Hatched pixels are not scanned, black ones have no return, and grey ones "
    "are not sure.",
    "Compare": "Scan once with each method, and open Compare. Zoom and cursor are linked.",
    "Files": "Every scan is saved. Drop a run, a recording or settings on the window to open it.",
    "Settings": "An empty field shows in grey what it stands for. Rest the mouse on any field "
    "for its meaning and limits.",
}
STATUS_ROLES = {"failed": "danger", "warning": "warning", "ok": "good"}
_WORST_FIRST = tuple(STATUS_ROLES)


class TextDialog(QDialog):
    """A page of HTML above a footer and a Close button."""

    def __init__(self, parent: QWidget, title: str, width: int) -> None:
        super().__init__(parent)
        self.text, self.footer = text_box(), label()
        foot = across(self.footer, STRETCH, button("Close", self.accept))
        self.setLayout(down(self.text, foot, margin=8))
        self.setWindowTitle(title)
        self.resize(width, 480)


class HelpDialog(TextDialog):
    """A short guide to a day's work, and every keyboard shortcut."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent, "Help", width=680)
        keys = {keys: tip or text.replace("&", "") for text, keys, tip in COMMANDS.values() if keys}
        self.text.setHtml(_table("The day", _GUIDE) + _table("Keys", keys))
        guide = "The full guide is docs/tasks/window.md."
        self.footer.setText(f"lidarctl {version('lidarctl')}. {guide}")
        set_role(self.footer, "muted")


def _table(title: str, rows: dict[str, str]) -> str:
    cells = "".join(
        f"<tr><td style='white-space:nowrap'><b>{name}</b></td><td>{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    return f"<h3>{title}</h3><table cellpadding=3>{cells}</table>"


class ChecksDialog(TextDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent, "Checks", width=720)
        self.checks: list[Check] = []
        follow_theme(self, self._draw)

    def show_waiting(self, compiling: bool) -> None:
        self.checks = []
        self._draw(current_theme())
        more = f" The program is still compiling. {COMPILING}" * compiling
        self.text.setPlaceholderText(f"Checking this computer and each instrument…{more}")
        self.footer.setText("Checking…")
        set_role(self.footer, "muted")
        self.show()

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
            f"<td>{html.escape(in_window_words(check.message))}</td></tr>"
            for check in self.checks
        )
        self.text.setHtml(f"<table cellpadding=4>{rows}</table>" if rows else "")
