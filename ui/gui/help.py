"""The help window: a short guide to a day's work, and every keyboard shortcut."""

import html
from importlib.metadata import version

from PyQt6.QtWidgets import QWidget

from ui.gui.commands import COMMANDS
from ui.gui.panels.widgets import TextDialog
from ui.gui.theme import set_role

_GUIDE = {
    "Stop and Park": "Esc and F12 work in every window. Neither switches the laser off. A red "
    "NOT SAFE banner means that a device did not confirm its rest.",
    "Set up": "Choose the rig, fill in the fields marked *, test each device, and save.",
    "Align": "Aim by typed angles or the arrow keys, and tune for the most signal.",
    "Calibrate": "Go through the wizard, apply its advice, and finish.",
    "Scan": "Press Start. Under the settings stand the method in force and the expected time.",
    "The map": "Click a pixel to inspect it, drag a region to rescan it, scroll to zoom, and "
    "right-drag to pan. Hatched pixels are not scanned; grey ones are not sure.",
    "Compare": "Choose two runs. Zoom and cursor are linked.",
    "Files": "Every scan is saved. Drop a run, a recording or settings on the window to open it.",
    "Settings": "An empty field is automatic. Rest the mouse on one for its meaning and limits.",
}


class HelpDialog(TextDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent, "Help", width=680)
        keys = {keys: tip or text.replace("&", "") for text, keys, tip in COMMANDS.values() if keys}
        self.text.setHtml(_table("The day", _GUIDE) + _table("Keys", keys))
        self.footer.setText(f"lidarctl {version('lidarctl')}. The full guide is docs/operator.md.")
        set_role(self.footer, "muted")


def _table(title: str, rows: dict[str, str]) -> str:
    cells = "".join(
        f"<tr><td style='white-space:nowrap'><b>{name}</b></td><td>{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    return f"<h3>{title}</h3><table cellpadding=3>{cells}</table>"
