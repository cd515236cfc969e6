"""Compares each pixel of an image with its neighbours, a whole image at a time."""

from collections.abc import Iterator

import numpy as np

from lidarctl.model.arrays import Floats
from lidarctl.storage.runs.contents import RecordedTiming


def steps_within(radius: int) -> list[tuple[int, int]]:
    """Rows down and columns across to each neighbour in a square."""
    side = range(-radius, radius + 1)
    return [(down, across) for down in side for across in side if down or across]


def around(image: Floats, radius: int, outside: float = np.nan) -> Iterator[Floats]:
    """Each pixel's neighbour at each of `steps_within`, as an image."""
    framed, (rows, columns) = np.pad(image, radius, constant_values=outside), image.shape
    for down, across in steps_within(radius):
        yield framed[radius + down :, radius + across :][:rows, :columns]


def apart(timing: RecordedTiming, difference: Floats) -> Floats:
    """A difference of positions, the short way round the period."""
    if timing.wraps:
        return np.asarray(difference - timing.bins * np.round(difference / timing.bins))
    return difference
