"""Which row of the picture each line is, even if frames are short, unmarked or too long."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from lidarctl.model.arrays import Array, Ints
from lidarctl.storage.formats.events.lines import Lines, usual
from lidarctl.storage.formats.events.stream import StreamSummary
from lidarctl.storage.formats.options import ReadingOptions

SKIPPED, UNPLACED = -1, -2
"""Rows of lines that lie outside the picture, and of lines whose place is not known."""
_LATE_PITCHES = 1.5  # A line that starts this long after the last one follows a pause.
_WHOLE_PITCHES = 0.1  # A gap this near to a whole number of pitches is one of whole lines.
_MOST_LOST_LINES = 3  # In one gap, if the frame's size is unknown. A longer gap is a pause.
_DARK_SHARE = 0.1  # Lines with less than this share of the others' light are no part of a picture.


@dataclass(frozen=True, eq=False)
class LineRows:
    """A scan's lines, and the `row` of the picture that each belongs to."""

    lines: Lines
    row: Ints
    rows: int
    frames: int


@dataclass(frozen=True, eq=False)
class _Stretch:
    """The lines from one frame marker to the next."""

    lines: Lines
    opened: bool
    """Whether a marker precedes it."""
    closed_at: int | None

    def __len__(self) -> int:
        return len(self.lines.start)


def find_rows(
    summary: StreamSummary, lines: Lines, marker: int, stated: int, options: ReadingOptions
) -> tuple[LineRows, list[str]]:
    """The lines' rows, and notices. `marker` parts the frames, and the header has `stated` rows."""
    given, skip = options.rows, options.skip_lines
    rows, pitch = given or stated, lines.pitch
    boundaries = summary.marker(marker)
    if not len(boundaries):
        boundaries = _regular_pauses(lines, rows)
    stretches = _stretches(lines, boundaries)
    expected = rows and rows + (skip or 0)
    size = _lines_a_frame(stretches, expected) if len(boundaries) else expected
    stretches = [_with_lost_lines(stretch, size, pitch) for stretch in stretches]
    notices = []
    if lost := sum(map(len, stretches)) - len(lines.start):
        notices.append(f"Lines without any marker were filled in from the gaps left: {lost:,}.")
    if not size:
        size = len(stretches[0])
        notices.append(
            f"Nothing marks the frames, so each of the {size:,} lines became a row. If they are "
            "several frames, pass --rows N."
        )
    place, frames, remarks = _places(stretches, size, pitch)
    lines = Lines(
        np.concatenate([stretch.lines.start for stretch in stretches]),
        np.concatenate([stretch.lines.length for stretch in stretches]),
    )
    if rows and size != expected:
        if size < expected:
            rows, outcome = given or 0, "The markers were followed."
        elif skip is None:
            photons = summary.photons_between(lines.start, lines.start + lines.length)
            light = np.bincount(place[place >= 0], photons[place >= 0], size)
            rows, skip, outcome = _surplus(light, rows, bool(given))
        else:
            outcome = f"The last {size - expected:,} were left out."
        notices.append(f"Frames have {size:,} lines, where {expected:,} were expected. {outcome}")
    rows = rows or size - (skip or 0)
    row = place - (skip or 0)
    row = np.where(place < 0, UNPLACED, np.where((row < 0) | (row >= rows), SKIPPED, row))
    return LineRows(lines, row, rows, frames), notices + remarks


def _pauses(lines: Lines, pitch: int) -> Ints:
    """The lines that come late."""
    return np.flatnonzero(np.diff(lines.start) > _LATE_PITCHES * pitch) + 1


def _regular_pauses(lines: Lines, rows: int) -> Ints:
    """In place of frame markers: the times of pauses that always have as many lines between."""
    late = _pauses(lines, lines.pitch)
    apart = np.unique(np.diff(late))
    is_regular = len(apart) == 1 and apart[0] >= max(rows, late[0], len(lines.start) - late[-1])
    return lines.start[late] if is_regular else late[:0]


def _stretches(lines: Lines, boundaries: Ints) -> list[_Stretch]:
    # By a line's middle, as a frame marker may come just inside the first or last line.
    number = np.searchsorted(boundaries, lines.start + lines.length // 2, "right")
    numbers, firsts = np.unique(number, return_index=True)
    parts = zip(numbers, *(np.split(x, firsts[1:]) for x in vars(lines).values()), strict=True)
    return [
        _Stretch(Lines(start, length), n > 0, int(boundaries[n]) if n < len(boundaries) else None)
        for n, start, length in parts
    ]


def _lines_a_frame(stretches: list[_Stretch], expected: int) -> int:
    """The lines of a frame: those `expected`, unless the frames agree on another number."""
    closed = [len(stretch) for stretch in stretches if stretch.closed_at is not None]
    if len(closed) > 1 and len(set(closed)) == 1 and len(stretches[-1]) <= closed[0] > 1:
        return closed[0]
    sizes = closed + [len(last) for last in stretches[len(closed) :] if len(last) > expected]
    if expected and (not sizes or any(size % expected == 0 for size in closed or sizes)):
        return expected
    votes = Counter(size for size in sizes if size >= expected)
    if not votes:
        return expected
    # A tie goes to the longer frame, unless that is just two without their marker.
    single = [size for size in votes if not any(n > 1 and size in (2 * n, 3 * n) for n in votes)]
    return max(single, key=lambda size: (votes[size], size))


def _with_lost_lines(stretch: _Stretch, size: int, pitch: int) -> _Stretch:
    """Fill a short frame's gaps of whole lines, which held lines whose markers were lost."""
    if size and len(stretch) % size == 0:
        return stretch
    start, length = stretch.lines.start, stretch.lines.length
    places: list[int] = []
    starts: list[int] = []
    for late in _pauses(stretch.lines, pitch):
        gap = int(start[late] - start[late - 1])
        steps = round(gap / max(pitch, 1))
        room = -(late + len(places)) % size if size else _MOST_LOST_LINES
        if abs(gap - steps * pitch) < _WHOLE_PITCHES * pitch and steps - 1 <= room:
            places += [late] * (steps - 1)
            starts += [start[late - 1] + gap * step // steps for step in range(1, steps)]
    if not places:
        return stretch
    lines = Lines(np.insert(start, places, starts), np.insert(length, places, usual(length)))
    return _Stretch(lines, stretch.opened, stretch.closed_at)


def _places(stretches: list[_Stretch], size: int, pitch: int) -> tuple[Ints, int, list[str]]:
    """Each line's number in its frame, or −1; the number of frames; and notices."""
    whole = [stretch for stretch in stretches if len(stretch) % size == 0]
    waits = [s.closed_at - s.lines.start[-1] for s in whole if s.closed_at is not None]
    wait = usual(np.array(waits)) if waits and pitch else None
    longest = max(stretches, key=len)
    places, frames, unmarked, paused, short = [], 0, 0, 0, []
    for stretch in stretches:
        lacking, first = -len(stretch) % size, 0
        # Without a longer frame, nothing suggests that this one lacks its first lines.
        is_from_top = stretch is longest and len(stretch) < size and stretch.lines.start[0] >= 0
        if lacking and stretch.closed_at is not None and (whole or not is_from_top):
            first = _first_place(stretch, lacking, wait, pitch, bool(whole))
        place = np.arange(len(stretch)) + first
        if lacking:
            short.append(_describe_short_frame(size - lacking, first))
        if first < 0:
            places.append(np.full(len(stretch), -1))
            continue
        places.append(place % size)
        frames, unmarked = frames + place[-1] // size + 1, unmarked + place[-1] // size
        if stretch.closed_at is None or len(stretch) != size:
            paused += int(places[-1][_pauses(stretch.lines, pitch)].any())
    notices = []
    if short:
        descriptions = "; ".join(short[:4]) + f"; and {len(short) - 4:,} more" * (len(short) > 4)
        notices.append(f"Not every frame has all {size:,} lines: {descriptions}.")
    if unmarked:
        notices.append(
            f"Frames that no marker parts from the one before were found by counting {size:,} "
            f"lines: {unmarked:,} of {frames:,}. If they have other lines too, pass --skip-lines N."
        )
    if paused:
        notices.append(
            "The scan pauses inside a frame that no markers confirm. If lines or a frame ended "
            "there unmarked, the rows after it are misplaced."
        )
    return np.concatenate(places), int(frames), notices


def _first_place(
    stretch: _Stretch, lacking: int, wait: int | None, pitch: int, can_be_spared: bool
) -> int:
    """The number of the first line of a frame that lacks some; −1 to leave the frame out.

    `wait` is the usual time from a frame's last line to its marker.
    """
    assert stretch.closed_at is not None
    if wait is not None:
        lost_at_end = (stretch.closed_at - stretch.lines.start[-1] - wait) / pitch
        steps = round(float(lost_at_end))
        is_timed = abs(lost_at_end - steps) < _WHOLE_PITCHES and 0 <= steps <= lacking
        if is_timed and not len(_pauses(stretch.lines, pitch)):
            # A scan that is stopped may mark its frame's end early, so it looks as if begun late.
            return -1 if stretch.opened and not steps and lacking > 1 else lacking - steps
    if not stretch.opened:  # The recording began inside it.
        return lacking
    return -1 if can_be_spared else 0


def _describe_short_frame(lines: int, first: int) -> str:
    if first < 0:
        return f"one with {lines:,} could not be placed"
    return f"one has {lines:,}, taken as " + (
        f"those after the first {first:,}" if first else "the first"
    )


def _surplus(light: Array, rows: int, rows_are_sure: bool) -> tuple[int, int, str]:
    """For frames of too many lines, each with this `light`: the rows, lines to skip, and why."""
    size, extra = len(light), len(light) - rows
    advice = "Choose with --skip-lines N."
    if light[:extra].mean() < _DARK_SHARE * light[extra:].mean():
        return rows, extra, f"The first {extra:,} are dark, and were skipped as settling. {advice}"
    if rows_are_sure or light[rows:].mean() < _DARK_SHARE * light[:rows].mean():
        return rows, 0, f"The last {extra:,} were left out. {advice}"
    return size, 0, f"All became rows. If the first are for settling, pass --skip-lines {extra}."
