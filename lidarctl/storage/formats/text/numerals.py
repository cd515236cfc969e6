"""Numbers as people and spreadsheets write them, with any decimal mark and thousands separator."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from lidarctl.model.arrays import Floats

NUMBER, GAP, TEXT = "n", "g", "t"
"""The kinds of field. A gap is empty, or says that there is no value."""

_OTHER_MARK = {".": ",", ",": "."}
# These can only part thousands: blank, no-break, narrow and thin space, apostrophes, underscore.
_SPACERS = " \u00a0\u202f\u2009'\u2019_"
_PLAIN = str.maketrans("\u2212", "-", _SPACERS)
_NUMBER = re.compile(
    rf"""[-+\u2212]? (?:
        (?: \d+ (?:[.,]\d+|\.)? | [.,]\d+ ) (?:e[-+\u2212]?\d+)?
        | [1-9]\d{{0,2}} (?P<thousands>[{_SPACERS}.,]) (?:\d{{2,3}}(?P=thousands))* \d{{3}}
          (?: (?!(?P=thousands)) [.,]\d+ )?
        | (?a: inf | infinity | nan )
    )""",
    re.VERBOSE | re.IGNORECASE,
)
_GAP = re.compile(r"|n[/.]?a\.?|null|none|--?|[\u2013\u2014?]|#n/?[av]|#[\w/]+[!?]", re.IGNORECASE)
_AMBIGUOUS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,])\d{3}")  # 1.149 may be 1149.


def kind_of(field: str) -> str:
    return NUMBER if _NUMBER.fullmatch(field) else GAP if _GAP.fullmatch(field) else TEXT


def value_of(field: str, decimal_mark: str | None = None) -> float:
    """A number, or NaN for a gap. `decimal_mark` settles only what could be read in two ways."""
    if not _NUMBER.fullmatch(field):
        return math.nan
    if mark := _evident_mark(field) or decimal_mark:
        field = field.replace(_OTHER_MARK[mark], "")
    return float(field.translate(_PLAIN).replace(",", "."))


def _evident_mark(number: str) -> str | None:
    """The decimal mark of whoever wrote this number, if the number shows it."""
    last = max(number.rfind("."), number.rfind(","))
    if last < 0 or _AMBIGUOUS.fullmatch(number):
        return None
    mark = number[last]
    return mark if number.count(mark) == 1 else _OTHER_MARK[mark]


def _only(marks: Iterable[str | None]) -> str | None:
    found = set(marks) - {None}
    return found.pop() if len(found) == 1 else None


class _Column:
    """What the numbers of one column show of their decimal mark."""

    def __init__(self, fields: Sequence[str]) -> None:
        self.fields, self.distinct = fields, dict.fromkeys(fields)
        self.ambiguous = next(filter(_AMBIGUOUS.fullmatch, self.distinct), None)
        self.largest_whole = max(map(float, filter(str.isdecimal, self.distinct)), default=0)
        self.decimal_mark = _only(map(_evident_mark, self.distinct))

    def guessed_mark(self, separator: str, holds_counts: bool, largest_whole: float) -> str | None:
        """The decimal mark where nothing in the table shows it. Counts are whole numbers.

        Nobody writes 980 with no decimals, and then every other number with exactly three.
        """
        if not self.ambiguous:
            return None
        mark = self.ambiguous[-4]
        if (mark, separator) == (".", ","):  # Who parts columns by commas has decimal points.
            return mark
        is_whole = 0 < largest_whole < 1000 or mark == separator
        is_whole = (holds_counts and is_whole) or 100 <= largest_whole < 1000
        return _OTHER_MARK[mark] if is_whole else mark

    def values(self, decimal_mark: str | None) -> Floats:
        known = {field: value_of(field, decimal_mark) for field in self.distinct}
        return np.array([known[field] for field in self.fields])


def read_columns(
    fields: Iterable[Sequence[str]], separator: str, holds_counts: bool
) -> tuple[Floats, list[str]]:
    """The values of `fields[column][line]` as `[line, column]`, and a notice of each guess.

    A number such as 1.149 is read as the others in its column are, else as those of the table.
    """
    columns = [_Column(column) for column in fields]
    of_table = _only(column.decimal_mark for column in columns)
    values, notices = [], dict[str, str]()
    for column in columns:
        shown = column.decimal_mark or of_table
        alike = [column] if holds_counts else columns  # An image's columns are of one kind.
        mark = shown or column.guessed_mark(
            separator, holds_counts, max(each.largest_whole for each in alike)
        )
        values.append(column.values(mark))
        if not (example := column.ambiguous):
            continue
        written = example[-4]
        if written != mark or (not shown and (written == "," or separator == ";")):
            role = "the decimal mark" if written == mark else "a separator for thousands"
            notices.setdefault(
                role,
                f"'{example}' was read as {value_of(example, mark):g}, with the "
                f"{'comma' if written == ',' else 'point'} as {role}. If that is wrong, save the "
                "numbers with decimal points and no separator for thousands.",
            )
    return np.stack(values, axis=1), list(notices.values())
