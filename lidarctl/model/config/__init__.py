"""Validated settings."""

from lidarctl.model.config.model import Config
from lidarctl.model.config.model import settled as settled

__all__ = ["Config"]
