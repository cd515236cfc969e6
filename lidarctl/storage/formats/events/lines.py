"""When each line of a scan began and how long it lasted, even if markers are lost or doubled."""

from dataclasses import dataclass

import numpy as np

from lidarctl.model.arrays import Ints
from lidarctl.storage.formats.events.markers import MarkerRoles
from lidarctl.storage.formats.events.stream import Stream, StreamSummary

SLACK = 0.02  # Times that differ by this share are taken to be the same.
_JITTER_PULSES = 3  # Markers this close together may come in either order, or be one that rang.
_LIT_SHARES = 0.5, 0.97  # Of the pitch: photons that end in between are taken to show a fly-back.


@dataclass(frozen=True, eq=False)
class Lines:
    """The lines of a scan, in order of time. All times are in laser pulses."""

    start: Ints
    length: Ints

    @property
    def pitch(self) -> int:
        """The usual time from one start to the next; 0 for a single line."""
        return usual(np.diff(self.start))


def usual(values: Ints) -> int:
    """A median that is one of the values. Faults lengthen times, so a tie goes to the shorter."""
    return int(np.quantile(values, 0.5, method="lower")) if len(values) else 0


def find_lines(
    stream: Stream,
    summary: StreamSummary,
    roles: MarkerRoles,
    given_pulses: int | None,
    columns: int,
) -> tuple[Lines, list[str]]:
    """The lines, and notices.

    Their length comes from `given_pulses`, else their markers, else the header, else the photons.
    """
    header_pulses = round(min(columns * stream.layout.pixel_s / (stream.period_s or np.inf), 1e12))
    marked = summary.marker(roles[0]), summary.marker(roles[1])
    starts, stops = _without_doubles(*marked)
    if roles[0] == roles[1]:
        starts, stops = _starts_and_stops(summary, starts)
        marked = starts, stops
    pitch = usual(np.diff(starts if len(starts) >= len(stops) else stops))
    ends = _ends(starts, stops, pitch)
    if length := usual((ends - starts)[ends >= 0]):
        starts, stops = _without_strays(starts, stops, length)
        ends = _ends(starts, stops, pitch)
        if pitch:  # A line that lost its stop, and the next its start, look like one.
            ends[ends - starts > length + 0.75 * pitch] = -1
    notices = []
    if extra := sum(map(len, marked)) - len(starts) - len(stops):
        notices.append(f"Line markers that were doubled or out of place were ignored: {extra:,}.")
    lone_stops = np.setdiff1d(stops, ends)
    if length:
        notices += _remarks(starts, ends, len(lone_stops), length, summary.pulses)
        if header_pulses and not given_pulses and abs(header_pulses - length) > length * SLACK / 2:
            notices.append(
                f"The markers make a line {length:,} pulses long, and the header's pixel time "
                f"{header_pulses:,}. The markers were followed; else pass --line-pulses N."
            )
    elif not given_pulses:
        length, remark = _unmarked_length(stream, summary, starts, pitch, header_pulses)
        notices.append(
            f"Lines have no {'stop' if len(starts) else 'start'} marker, so their length is not "
            f"known. {length:,} pulses were taken, {remark}. If that is wrong, so are the columns: "
            "pass --line-pulses N."
        )
    length = length or given_pulses or 0
    start = np.concatenate([starts, lone_stops - length])
    lengths = np.append(np.where(ends >= 0, ends - starts, length), [length] * len(lone_stops))
    order = np.argsort(start, kind="stable")
    lengths = np.full(len(start), given_pulses) if given_pulses else lengths[order]
    return Lines(start[order], lengths.astype(np.int64)), notices


def _without_doubles(starts: Ints, stops: Ints) -> list[Ints]:
    """Drop markers that come right after their like: an edge that rings sets its marker twice."""
    gaps = np.diff(np.sort(np.concatenate([starts, stops])))
    scale = usual(gaps[gaps > _JITTER_PULSES])
    soonest = max(SLACK * scale, min(_JITTER_PULSES, scale // 4))
    return [np.delete(p, np.flatnonzero(np.diff(p) <= soonest) + 1) for p in (starts, stops)]


def _starts_and_stops(summary: StreamSummary, pulses: Ints) -> tuple[Ints, Ints]:
    """Starts and stops, where one marker is named for both. It may come only at the starts."""
    gaps = np.diff(pulses)
    if len(gaps) < 3 or np.median(np.abs(np.diff(gaps))) <= 5 * SLACK * usual(gaps):
        return pulses, pulses[:0]
    order = np.argsort(gaps)
    photons = np.cumsum(summary.photons_between(pulses[:-1], pulses[1:])[order])
    length = gaps[order][np.searchsorted(photons, photons[-1] / 2)]
    is_line = np.abs(gaps - length) <= 2 * SLACK * length
    return pulses[:-1][is_line], pulses[1:][is_line]


def _ends(starts: Ints, stops: Ints, pitch: int) -> Ints:
    """For each start, the stop before the next start, or −1."""
    jitter = min(_JITTER_PULSES, pitch // 20)  # Without a fly-back, the two come in either order.
    ends = np.append(stops, -1)[np.searchsorted(stops, starts + jitter, "right")]
    ends[:-1][ends[:-1] > starts[1:] + jitter] = -1
    return ends


def _without_strays(starts: Ints, stops: Ints, length: int) -> tuple[Ints, Ints]:
    """Drop the markers that lie inside a line of the usual length."""
    slack = int(SLACK * length)
    margin = slack + _JITTER_PULSES
    ends = np.append(stops, -1)[np.searchsorted(stops, starts + length - slack)]
    sound = starts[(ends >= 0) & (ends <= starts + length + slack)]
    if len(sound) <= len(starts) / 2:  # The lines have no usual length.
        return starts, stops

    def outside(pulses: Ints) -> Ints:
        since = pulses - sound[np.maximum(np.searchsorted(sound, pulses, "right") - 1, 0)]
        return pulses[(since <= margin) | (since >= length - margin)]

    return outside(starts), outside(stops)


def _remarks(starts: Ints, ends: Ints, lone_stops: int, length: int, pulses: int) -> list[str]:
    notices = []
    is_cut = bool(ends[-1] < 0 and starts[-1] + length > pulses)
    if is_cut:
        notices.append(f"The file ends {(pulses - starts[-1]) / length:.0%} into its last line.")
    if mended := int((ends < 0).sum()) - is_cut + lone_stops:
        notices.append(
            f"Lines that lack their start or stop marker were given the usual {length:,} pulses: "
            f"{mended:,} of {len(starts) + lone_stops:,}."
        )
    lengths = (ends - starts)[ends >= 0]
    if np.abs(lengths - length).max() > max(0.1 * length, 1):
        notices.append(
            f"Lines last from {lengths.min():,} to {lengths.max():,} pulses. Each was divided "
            "evenly between its own markers."
        )
    return notices


def _unmarked_length(
    stream: Stream, summary: StreamSummary, starts: Ints, pitch: int, header: int
) -> tuple[int, str]:
    """The pulses of a line that has only one of its markers, and where that number comes from."""
    if header and header <= (pitch or header) * (1 + SLACK):
        return header, "from the header's pixel time"
    pitch = pitch or max(summary.pulses - int(starts.max(initial=0)), 1)
    lit = photons = 0
    for part in stream.events() if len(starts) else ():
        since = part.pulse - starts[np.maximum(np.searchsorted(starts, part.pulse, "right") - 1, 0)]
        since = since[(since >= 0) & (since < pitch)]
        lit, photons = max(lit, int(since.max(initial=0)) + 1), photons + len(since)
    by_chance = (lit / pitch) ** photons  # That photons from the whole pitch all come so early.
    if _LIT_SHARES[0] < lit / pitch < _LIT_SHARES[1] and by_chance < 1e-6:
        return lit, f"after which no photons come until the next line, at {pitch:,}"
    return pitch, "the time from line to line, which includes any fly-back"
