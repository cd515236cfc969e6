"""Photons and markers in the order of their arrival, whatever file they come from."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lidarctl.model.arrays import Array, Ints
from lidarctl.storage.formats.options import MARKER_INPUTS

EVENTS_AT_ONCE = 1 << 18
"""Few enough to stay in the processor's cache, so that a long file costs no more an event."""


def _none() -> Ints:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Events:
    """The photons and markers of one part of a stream. Pulses count from the start of the file."""

    pulse: Ints
    code: Array
    """Time since the pulse."""
    channel: Array
    marker_pulse: Ints = field(default_factory=_none)
    marker_mask: Array = field(default_factory=_none)
    """Marker n is bit n − 1."""
    last_pulse: int = -1
    """The latest pulse of any record, overflows included."""
    untimed: int = 0
    """Further photons, for which no laser pulse is known."""


@dataclass(frozen=True)
class Layout:
    """What a header says of a scan. Markers go by their numbers, and 0 is not stated."""

    rows: int = 0
    columns: int = 0
    markers: tuple[int, int, int] = (0, 0, 0)
    """Line start, line stop and frame."""
    two_way: bool = False
    pixel_s: float = 0.0
    sine_share: float = 0.0
    """The part of a resonant mirror's swing that a line covers."""


@dataclass(frozen=True, eq=False)
class Stream:
    """A file's events, and what its header says of them. What it does not say is None."""

    kind: str
    """The name of its format, with {} where "point" or "image" goes."""
    events: Callable[[], Iterator[Events]]
    codes: int
    """How many codes there are: every photon's is less."""
    unit_s: float | None = None
    period_s: float | None = None
    layout: Layout = field(default_factory=Layout)
    counts_pulses: bool = True
    """Whether the pulses of its events are the laser's."""
    facts: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class StreamSummary:
    """What one pass over a stream finds."""

    by_channel: dict[int, int]
    untimed: int
    pulses: int
    marker_pulse: Ints
    marker_mask: Array
    photons_by_marker: Ints
    """How many photons came before each."""

    @classmethod
    def of(cls, stream: Stream) -> "StreamSummary":
        by_channel: Counter[int] = Counter()
        untimed = pulses = 0
        markers = [(_none(), _none(), _none())]
        for part in stream.events():
            before = by_channel.total() + np.searchsorted(part.pulse, part.marker_pulse)
            markers.append((part.marker_pulse, part.marker_mask, before))
            by_channel += Counter(dict(enumerate(np.bincount(part.channel).tolist())))
            untimed, pulses = untimed + part.untimed, max(pulses, part.last_pulse + 1)
        pulse, mask, before = map(np.concatenate, zip(*markers, strict=True))
        order = np.argsort(pulse, kind="stable")
        counted = dict(sorted(by_channel.items()))
        return cls(counted, untimed, pulses, pulse[order], mask[order], np.sort(before))

    @property
    def photons(self) -> int:
        """How many photons are timed from a laser pulse."""
        return sum(self.by_channel.values())

    def marker(self, number: int) -> Ints:
        """The pulses at which it came; none for number 0."""
        if not 1 <= number <= MARKER_INPUTS:
            return _none()
        return np.asarray(self.marker_pulse[self.marker_mask >> (number - 1) & 1 == 1])

    def photons_between(self, first: Ints, last: Ints) -> Array:
        """How many photons came between pulses. Exact at markers, and interpolated elsewhere."""
        known = np.append(self.marker_pulse, self.pulses), [*self.photons_by_marker, self.photons]
        return np.asarray(np.interp(last, *known) - np.interp(first, *known))
