"""The clock, as drivers import it."""

from lidarctl.model.clock import Clock

__all__ = ["Clock"]
