"""Validated settings, read from and written to TOML."""

from lidarctl.config.model import Config
from lidarctl.config.model import settled as settled
from lidarctl.config.toml import load_config, save_config

__all__ = ["Config", "load_config", "save_config"]
