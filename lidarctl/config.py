"""Settings, as drivers import them."""

from lidarctl.model.config import Config
from lidarctl.storage.config_file import load_config, save_config

__all__ = ["Config", "load_config", "save_config"]
