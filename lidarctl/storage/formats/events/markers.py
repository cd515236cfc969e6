"""Which marker means what. What a header says counts only if the markers' pattern agrees."""

import itertools

import numpy as np

from lidarctl.model.arrays import Ints
from lidarctl.storage.formats.events.stream import StreamSummary
from lidarctl.storage.formats.options import MARKER_INPUTS

MarkerRoles = tuple[int, int, int]
"""The numbers of the line-start, line-stop and frame markers; 0 if there is none."""
_PAIRED_SHARE = 0.75  # Line starts and stops are about as many: the fewer, at least this share.


def find_roles(summary: StreamSummary, stated: MarkerRoles) -> tuple[MarkerRoles, list[str]]:
    """The roles that the markers' pattern shows, with a notice if the header `stated` others."""
    counts = {n: count for n in range(1, MARKER_INPUTS + 1) if (count := len(summary.marker(n)))}
    start, stop = _line_markers(counts, stated)
    if start and stop and start != stop and _are_swapped(summary, start, stop):
        start, stop = stop, start
    lines = counts[start or stop]
    others = {
        n: count for n, count in counts.items() if n not in (start, stop) and count <= lines + 1
    }
    rare = [n for n, count in others.items() if count <= (lines + 1) // 2]
    frame = stated[2] if stated[2] in others else min(rare, key=counts.__getitem__, default=0)
    roles = start, stop, frame
    if all(found in (0, said) for found, said in zip(roles, stated, strict=True)):
        return roles, []
    purposes = zip(roles, ("start a line", "stop a line", "part the frames"), strict=True)
    guess = ", ".join(f"marker {number} to {purpose}" for number, purpose in purposes if number)
    fault = "The header's markers do not fit" if any(stated) else "The file names no markers"
    return roles, [
        f"{fault}. Their pattern shows {guess}. If not, pass --markers START,STOP,FRAME."
    ]


def _line_markers(counts: dict[int, int], stated: MarkerRoles) -> tuple[int, int]:
    """The start and stop markers: a pair that came about equally often, or else the commonest."""
    start, stop, frame = stated
    if counts.get(frame, 0) <= 2 and len(counts) > 1:  # Too few to be told from lines by count.
        counts = {n: count for n, count in counts.items() if n != frame or n in (start, stop)}
    pairs = [
        (one, other)
        for one, other in itertools.combinations(counts, 2)
        if min(counts[one], counts[other]) + 1 >= _PAIRED_SHARE * max(counts[one], counts[other])
    ]
    if (start, stop) in pairs or (stop, start) in pairs or (start == stop and start in counts):
        return start, stop
    if pairs and counts[(most := max(pairs, key=lambda pair: counts[pair[0]]))[0]] > 2:
        return most[::-1] if most[1] == start or most[0] == stop else most
    commonest = max(counts, key=lambda n: (counts[n], n == start))
    if commonest == stop:
        return start * (4 * counts.get(start, 0) >= counts[stop]), stop
    return commonest, stop * (4 * counts.get(stop, 0) >= counts[commonest])


def _are_swapped(summary: StreamSummary, start: int, stop: int) -> bool:
    """Whether the supposed stop comes first, and most photons would fall in the fly-back."""
    starts, stops = summary.marker(start), summary.marker(stop)
    if stops[0] >= starts[0]:
        return False
    return _photons_until(summary, stops, starts) > _photons_until(summary, starts, stops)


def _photons_until(summary: StreamSummary, first: Ints, then: Ints) -> float:
    """The photons that usually lie between one marker and the next of the other kind."""
    following = np.searchsorted(then, first)
    known = following < len(then)
    photons = summary.photons_between(first[known], then[following[known]])
    return float(photons.mean()) if len(photons) else 0.0
