"""Where a sweep's light has just gone, as a fading overlay for the map."""

import time

import numpy as np

from lidarctl.model.arrays import Ints

_MOST_SIDE = 256  # Larger frames share the overlay's pixels, so that fading it stays cheap.
_FADE_S, _OPACITY = 0.3, 0.6


class RecentLight:
    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = np.array(shape)
        self._lit_at_s = np.full(np.minimum(shape, _MOST_SIDE), -np.inf)
        self.argb = np.zeros(self._lit_at_s.shape, np.uint32)
        """White, with premultiplied opacity."""
        self.showing = False

    def add(self, places: Ints) -> None:
        rows, columns = (places * self.argb.shape // self._shape).T
        self._lit_at_s[rows, columns], self.showing = time.perf_counter(), True

    def fade(self) -> bool:
        """Bring `argb` up to date, and return whether it has changed."""
        if not self.showing:
            return False
        left = np.maximum(1 - (time.perf_counter() - self._lit_at_s) / _FADE_S, 0)
        self.argb[:] = (255 * _OPACITY * left).astype(np.uint32) * np.uint32(0x01010101)
        self.showing = bool(left.any())
        return True
