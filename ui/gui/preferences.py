"""What the window remembers from one day to the next."""

import time
from dataclasses import dataclass, field, fields
from pathlib import Path

from PyQt6.QtCore import QByteArray, QSettings

from lidarctl.model.config import Config
from lidarctl.storage.config_file import save_config
from ui.gui.model.station import Station
from ui.gui.theme import THEMES
from ui.gui.user_files import settings_path

_SETTLED_S = 2.0  # Settings are saved this long after the last edit, and not at every key.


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


class PreferenceStore:
    """Saves on the station's worker. Settings are saved as they change, so a crash loses none."""

    def __init__(self, path: Path) -> None:
        self._path, self.preferences = path, Preferences.load(path)
        self._saved: Config | None = None

    def save_preferences(self, station: Station) -> None:
        station.files.submit(
            lambda: self.preferences.save(self._path), lambda _: None, lambda _: None
        )

    def save_settings(self, station: Station, when_settled: bool) -> None:
        draft, path = station.draft, settings_path(self._path)
        config, typing = draft.config, time.perf_counter() - draft.edited_s < _SETTLED_S

        def save() -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            save_config(config.updated({"emulator.fault": None}), path)

        def fail(error: BaseException) -> None:
            station.messages.tell(f"The settings will not be remembered. {error}")

        if config is not self._saved and not (when_settled and (typing or not draft.version)):
            self._saved = config
            station.files.submit(save, lambda _: None, fail)
