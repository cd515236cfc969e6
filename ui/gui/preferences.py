"""What the window remembers from one day to the next."""

from dataclasses import dataclass, field, fields
from pathlib import Path

import platformdirs
from PyQt6.QtCore import QByteArray, QSettings

from ui.gui.theme import THEMES


def default_path() -> Path:
    return platformdirs.user_config_path("lidarctl", False) / "gui.ini"


@dataclass
class Preferences:
    theme: str = "dark"
    folder: str = ""
    """Where runs go, if the operator has chosen; otherwise the working directory."""
    geometry: QByteArray = field(default_factory=QByteArray)
    layout: QByteArray = field(default_factory=QByteArray)

    @classmethod
    def load(cls, path: Path) -> "Preferences":
        """Anything that is missing or damaged keeps its default."""
        stored, loaded = QSettings(str(path), QSettings.Format.IniFormat), cls()
        for name in (each.name for each in fields(cls)):
            if isinstance(value := stored.value(name), type(getattr(loaded, name))):
                setattr(loaded, name, value)
        if loaded.theme not in THEMES:
            loaded.theme = cls.theme
        if not Path(loaded.folder).is_dir():
            loaded.folder = ""
        return loaded

    def save(self, path: Path) -> None:
        stored = QSettings(str(path), QSettings.Format.IniFormat)
        for name, value in vars(self).items():
            stored.setValue(name, value)
        stored.sync()
