"""Where the window keeps its preferences and last settings. The command line reads them too."""

from pathlib import Path

import platformdirs


def default_path() -> Path:
    """The file of the window's preferences."""
    return platformdirs.user_config_path("lidarctl", False) / "gui.ini"


def hazard_path(preferences_path: Path) -> Path:
    """It exists while the rig is not known to be safe."""
    return preferences_path.with_name("not-safe.json")


def settings_path(preferences_path: Path) -> Path:
    """The last settings: an ordinary configuration file, beside the preferences."""
    return preferences_path.with_name("gui-settings.toml")
