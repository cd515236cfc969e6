"""What the window remembers from one day to the next."""

import time
from pathlib import Path

from PyQt6.QtCore import QByteArray, QSettings

from lidarctl.model.config import Config
from lidarctl.storage.config_file import save_config
from ui.gui.model.station import Station
from ui.gui.theme import THEMES
from ui.gui.user_files import settings_path

_SETTLED_S = 2.0  # Settings are saved this long after the last edit, and not at every key.


class Preferences:
    """Saves on the station's worker. Settings are saved as they change, so a crash loses none."""

    def __init__(self, path: Path) -> None:
        """Anything that is missing or damaged takes its default."""
        stored = QSettings(str(path), QSettings.Format.IniFormat)
        theme, folder = str(stored.value("theme")), str(stored.value("folder", ""))
        self.theme = theme if theme in THEMES else "dark"
        self.folder = folder if Path(folder).is_dir() else ""
        """Where runs go, if the operator has chosen; otherwise the working directory."""
        self.geometry, self.layout = (
            value if isinstance(value, QByteArray) else QByteArray()
            for value in map(stored.value, ("geometry", "layout"))
        )
        self._path = path
        self._saved: Config | None = None

    def save(self, station: Station) -> None:
        def write() -> None:
            stored = QSettings(str(self._path), QSettings.Format.IniFormat)
            for name in ("theme", "folder", "geometry", "layout"):
                stored.setValue(name, getattr(self, name))
            stored.sync()

        station.files.submit(write)
        self.save_settings(station, when_settled=False)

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
            station.files.submit(save, failed=fail)
