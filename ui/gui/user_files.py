"""The settings as they were left. This needs no Qt, so the command line can read them."""

from pathlib import Path

import platformdirs


def default_path() -> Path:
    """Of the window's preferences."""
    return platformdirs.user_config_path("lidarctl", False) / "gui.ini"


def settings_path(preferences_path: Path) -> Path:
    """An ordinary configuration file, beside the preferences."""
    return preferences_path.with_name("gui-settings.toml")
