"""Carries pause and stop from a controller to the rig that it runs, and events back."""

import threading
import time
from collections.abc import Callable

from lidarctl.acquisition.events import Event, Notice
from lidarctl.inference.view import PixelView
from lidarctl.model.errors import Cancelled

_VIEW_INTERVAL_S = 1 / 30
_POLL_S = 0.1  # On Windows, Ctrl+C cannot interrupt an endless wait.


class PixelAbandoned(Exception):
    """Leave the pixel in progress, but keep the rig open."""


class Control:
    """Thread-safe. Rigs call `checkpoint` every few milliseconds, also inside a pixel."""

    def __init__(self, emit: Callable[[Event], None] = lambda event: None) -> None:
        self.emit = emit
        self.send_views = False
        self._paused = False
        self._stopping = False
        self._abandoning = False
        self._paused_s = 0.0
        self._paused_since_s = 0.0
        self._last_view_s = 0.0
        self._changed = threading.Condition()

    def set_paused(self, paused: bool) -> None:
        with self._changed:
            if paused and not self._paused:
                self._paused_since_s = time.perf_counter()
            elif self._paused and not paused:
                self._paused_s += time.perf_counter() - self._paused_since_s
            self._paused = paused
            self._changed.notify_all()

    def request_stop(self) -> None:
        self._stopping = True
        self.set_paused(False)

    def abandon_pixel(self) -> None:
        self._abandoning = True

    def stopping(self) -> bool:
        return self._stopping

    def raise_if_stopping(self) -> None:
        if self._stopping:
            raise Cancelled("Stopped by the operator.")

    def pausing(self) -> bool:
        return self._paused

    def active_s(self) -> float:
        """A wall clock that stands still during pauses."""
        with self._changed:
            return (self._paused_since_s if self._paused else time.perf_counter()) - self._paused_s

    def checkpoint(self, wait_s: float = 0.0) -> None:
        """Wait as long as asked, and while paused. Raises `Cancelled` once a stop is requested."""
        if wait_s > 0 or self._paused:
            until_s = time.perf_counter() + wait_s
            with self._changed:
                while not self._stopping and (self._paused or time.perf_counter() < until_s):
                    left_s = _POLL_S if self._paused else until_s - time.perf_counter()
                    self._changed.wait(min(left_s, _POLL_S))
        self.raise_if_stopping()
        if self._abandoning:
            self._abandoning = False
            raise PixelAbandoned

    def offer_view(self, make: Callable[[], PixelView]) -> None:
        """Show the pixel in progress, if anybody watches and it is time to."""
        if self.send_views and time.perf_counter() - self._last_view_s >= _VIEW_INTERVAL_S:
            self._last_view_s = time.perf_counter()
            self.emit(make())

    def notify(self, message: str, kind: str = "warning") -> None:
        self.emit(Notice(message, kind))
