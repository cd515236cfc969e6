"""The counts of a sweep's strokes, packed. The journal keeps them so, and the belief sums them.

A visit is one pixel's part of one stroke. Its detections, the changes of its armed counts from bin
to bin that detections do not explain, and its gates are mostly zeros. So each other value is stored
as the number of zeros before it and itself, both in as many bytes of seven bits as they need.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lidarctl.inference.counting.counts import ARMED, DETECTIONS, Counted
from lidarctl.model.arrays import Array, Counts, Floats, Ints
from lidarctl.model.jit import inline, inner, kernel

_MOST_BYTES = 8  # For one value: three for its zeros, and five for itself.


@dataclass(frozen=True, eq=False)
class Visits:
    places: Ints
    """`[i, row | column]`."""
    exposure_s: Floats
    ends: Ints
    """Of each visit in `packed`."""
    packed: Array
    varying: bool = False
    """Whether the ambient light was known to change."""

    @classmethod
    def of(cls, strokes: Sequence[Counted], varying: bool = False) -> "Visits":
        places = np.concatenate([stroke.places for stroke in strokes])
        room = np.empty(_MOST_BYTES * sum(stroke.counts.size for stroke in strokes), np.uint8)
        ends, first, used = np.zeros(len(places), np.int64), 0, 0
        for stroke in strokes:
            used = _pack(stroke.counts, room, used, ends[first:])
            first += len(stroke.places)
        exposure_s = np.concatenate([stroke.exposure_s for stroke in strokes])
        return cls(places, exposure_s, ends, room[:used].copy(), varying)


@inline
def _put(packed: Array, at: int, value: int) -> int:
    while value > 127:
        packed[np.uintp(at)], at, value = value & 127 | 128, at + 1, value >> 7
    packed[np.uintp(at)] = value
    return at + 1


@inline
def _get(packed: Array, at: int) -> tuple[int, int]:
    value, shift = np.int64(packed[np.uintp(at)] & 127), 7
    while packed[np.uintp(at)] > 127:
        at += 1
        value, shift = value | np.int64(packed[np.uintp(at)] & 127) << shift, shift + 7
    return int(value), at + 1


@kernel
def _pack(counts: Counts, packed: Array, at: int, ends: Ints) -> int:
    bins = counts.shape[2]
    for visit in range(len(counts)):
        own, last = counts[visit], -1
        for kind in range(3):
            expected = 0
            for t in range(bins):
                value = int(np.int64(own[kind, t])) - expected
                if kind == ARMED:
                    expected = int(np.int64(own[ARMED, t]) - np.int64(own[DETECTIONS, t]))
                if value:
                    at = _put(packed, at, kind * bins + t - last - 1)
                    at, last = _put(packed, at, (value << 1) ^ (value >> 63)), kind * bins + t
        ends[visit] = at
    return at


@inner
def unpack(packed: Array, first: int, end: int, counts: Counts) -> None:
    """One visit, into `counts[DETECTIONS | ARMED | GATES, bin]`."""
    bins, kind, t = counts.shape[1], 0, -1
    for each in range(3):
        for i in range(bins):
            counts[each, i] = 0
    while first < end:
        zeros, first = _get(packed, first)
        value, first = _get(packed, first)
        t += zeros + 1
        while t >= bins and kind < 2:
            kind, t = kind + 1, t - bins
        if t < bins:
            counts[kind, t] = (value >> 1) ^ -(value & 1)  # A fall wraps round, and back below.
    expected = np.uint32(0)
    for i in range(bins):
        counts[ARMED, i] += expected
        expected = np.uint32(counts[ARMED, i] - counts[DETECTIONS, i])
