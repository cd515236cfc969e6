"""What the columns of a table mean: times and their histograms, or a depth map."""

import re

import numpy as np

from lidarctl.model.arrays import Floats
from lidarctl.model.config.model import MIN_BINS
from lidarctl.model.digits import rounded
from lidarctl.model.errors import InputError
from lidarctl.storage.formats.curves import Curve
from lidarctl.storage.formats.text.lines import split
from lidarctl.storage.formats.text.numerals import GAP, NUMBER, value_of
from lidarctl.storage.formats.text.table import FEWEST_NUMBERS, Table

_ROUNDING_STEPS = 0.3  # How far printed times may lie off an even axis.
_MOST_ODD_STEPS = 0.1  # A column with a larger share of uneven steps is not taken for times.
_UNITS_S = {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0}
_UNIT_WORDS = {"pico": "p", "nano": "n", "micro": "u", "milli": "m"}
_UNIT = re.compile(rf"(?<![^\W\d_])({'|'.join(_UNITS_S)})(?![^\W\d_])")
_STATED_WIDTH = re.compile(r"([pn]s) ?/ ?(?:channel|bin)\W*\n(.*)", re.IGNORECASE)
_NAMED_WIDTH = re.compile(
    r"(?:resolution|bin[ _]?(?:width|size))\D{0,12}?(\d[\d.,]*(?:e-?\d+)?) ?([pn]s\b)?",
    re.IGNORECASE,
)
_DEPTH_HEADING = re.compile(r"(depth|range|distance)[\W_]*([cm]?m\W?)?", re.IGNORECASE)


def unit_s_of(table: Table, column: int) -> float | None:
    """The unit of time in a column's heading, as in `time_ps` or `Time [ns]`."""
    for line in reversed(table.header[-2:]):  # Units may have a line of their own.
        if NUMBER in line.kinds:  # A setting and its value, such as an exposure.
            continue
        headings = table.headings(line)
        heading = headings[column] if headings else line.text * (line is table.header[-1])
        heading = re.sub(
            rf"({'|'.join(_UNIT_WORDS)})?sec(ond)?s?\b",
            lambda m: _UNIT_WORDS.get(m[1], "") + "s",
            heading.lower(),
        )
        if (found := _UNIT.search(heading)) and not re.search(
            r"/ ?(channel|bin)|counts? ?/|[=:] ?\d", heading
        ):
            return _UNITS_S[found[1]]
    return None


def _widths_s(table: Table) -> list[float]:
    """The bin widths that the header states: one for all columns, or one for each."""
    header, widths, unit = "\n".join(line.text.strip() for line in table.header), [], "s"
    if found := _STATED_WIDTH.search(header):
        widths, unit = split(found[2], table.separator), found[1].lower()
    elif (found := _NAMED_WIDTH.search(header)) and (named := _UNIT.search(found[0].lower())):
        widths, unit = [found[1].rstrip(",")], named[1]
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", widths[0]):
            table.notices.append(
                f"The bin width '{widths[0]}' was read as {value_of(widths[0]):g} {unit}, with the "
                "comma as the decimal mark. If that is wrong, pass --bin-ps."
            )
    return [width * _UNITS_S[unit] for width in map(value_of, widths) if width > 0]


def curves_of(table: Table) -> list[Curve] | None:
    """Its columns as histograms; None unless it has a column of times or a stated bin width."""
    columns, widths_s = table.values.T, _widths_s(table)
    if len(table.values) == 2 and _even_step(table.values[0]):  # The first line is the times.
        return [_curve(table.values[0], table.values[1], unit_s_of(table, 0), widths_s)]
    # In a short table, counts may rise evenly by chance.
    tried = columns if len(table.values) >= MIN_BINS else columns[:1]
    axes = [n for n, column in enumerate(tried) if _even_step(np.sort(column))]
    units_s = {n: unit_s for n in axes if (unit_s := unit_s_of(table, n))}
    axes = [n for n in axes if n in units_s or _is_monotonic(columns[n])]
    if len(axes) == len(columns):
        axes = (list(units_s) or axes)[: len(columns) > 1]
    if not axes:
        _refuse_uneven_times(table)
        if not widths_s or len(table.values) < FEWEST_NUMBERS:
            return None
        widths_s = widths_s if len(widths_s) == len(columns) else widths_s[:1] * len(columns)
        return [Curve(*curve) for curve in zip(columns, widths_s, strict=True)]
    timed = [n for n in axes if n in units_s] or axes[:1]
    # Each curve may have its own column of times before it.
    axis_of = {
        n: max((axis for axis in timed if axis < n), default=timed[0])
        for n in range(len(columns))
        if n not in axes
    }
    numbers = [column + 1 for column in table.columns]
    if timed[0] and not units_s:
        table.notices.append(f"Column {numbers[timed[0]]} rises evenly, so it was taken for time.")
    table.notices += [
        f"Column {numbers[n]} rises evenly, so it is no histogram, and was left out."
        for n in axes
        if n not in axis_of.values()
    ]
    return [_curve(columns[t], columns[n], units_s.get(t), widths_s) for n, t in axis_of.items()]


def _curve(times: Floats, counts: Floats, unit_s: float | None, widths_s: list[float]) -> Curve:
    order = np.argsort(times)
    step = _even_step(times[order])
    assert step
    start = float(times.min() / step)
    # Bins are often given by their middles, or numbered from 1.
    if abs(start - 0.5) < 0.01 or (start == step == 1 and not unit_s):
        start = 0.0
    width_s = rounded(step * unit_s, 6) if unit_s else next(iter(widths_s), None)
    return Curve(counts[order], width_s, start=start)


def _refuse_uneven_times(table: Table) -> None:
    """Name the line at which a column of times that is even elsewhere skips or repeats a bin."""
    if table.values.shape[1] < 2 or len(table.values) < MIN_BINS:
        return
    times = table.values[:, 0]
    steps = np.diff(np.where(np.isfinite(times), times, np.nan))
    usual = np.median(np.nan_to_num(steps))
    is_odd = ~(np.abs(steps - usual) <= _ROUNDING_STEPS * usual)
    if usual > 0 and 0 < is_odd.mean() < _MOST_ODD_STEPS:
        raise InputError(
            f"The times in {table.path} do not rise evenly up to {table.lines[is_odd.argmax() + 1]}"
            ". Give every bin one line, with 0 for no photons."
        )


def _is_monotonic(values: Floats) -> bool:
    return bool(np.ptp(np.sign(np.diff(values))) == 0)


def _even_step(times: Floats) -> float | None:
    """The step from one time to the next; None unless they rise evenly."""
    if len(times) < FEWEST_NUMBERS or not np.isfinite(times).all():
        return None
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    return float(step) if step > 0 and np.abs(times - even).max() < _ROUNDING_STEPS * step else None


def image_of(table: Table) -> Floats:
    """The table as a depth map, without any numbering of its rows and columns."""
    image, lines = table.values, table.lines
    headings = (table.headings(table.header[-1]) if table.header else None) or []
    if 0 < sum(bool(_DEPTH_HEADING.fullmatch(heading)) for heading in headings) < len(headings):
        raise InputError(
            f"{table.path} lists pixels, in the columns {', '.join(headings)}. Save the depths as "
            "an image: a line for each row, and a field for each column."
        )
    # As pandas and spreadsheets save a table with its index, the corner is empty.
    if lines[0].fields[0] == "" and _is_numbering(image[0, 1:]) and _is_numbering(image[1:, 0]):
        image, lines = image[1:, 1:], lines[1:]
        table.notices.append("The first line and column only count, so they were left out.")
    elif headings[:1] == [""] and _is_numbering(image[:, 0]):
        image = image[:, 1:]
        table.notices.append("The first column only counts the rows, so it was left out.")
    elif len(image) > 1 and image[0, 0] == 0 != image[1, 0] and _is_numbering(image[0]):
        image, lines = image[1:], lines[1:]
        table.notices.append("The first line only counts the columns, so it was left out.")
    if gaps := [line for line in lines if any(line.kinds[n] == GAP for n in table.columns)]:
        table.notices.append(
            f"Fields with no number were taken for pixels with no value. The first is in {gaps[0]}."
        )
    return image


def _is_numbering(values: Floats) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
