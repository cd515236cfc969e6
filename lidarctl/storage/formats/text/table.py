"""Finds the table of numbers in a text file, and accounts for every line and column beside it."""

import itertools
import re
from collections import Counter
from pathlib import Path

import numpy as np

from lidarctl.model.arrays import Floats
from lidarctl.model.errors import InputError
from lidarctl.storage.files import MAX_TEXT_BYTES, read_text
from lidarctl.storage.formats.text.lines import Line, read_lines, split
from lidarctl.storage.formats.text.numerals import GAP, NUMBER, TEXT, read_columns

FEWEST_NUMBERS = 3  # Any two numbers rise evenly, and a header may hold as many.
_MOST_HEADER_LINES = 2  # Of numbers alone, in a row. More are a part of the data.
_SETTING = re.compile(r"resolution|bin[ _]?(width|size)", re.IGNORECASE)
_NO_COUNT = re.compile(r"ovf|over(flow|range)?|err(or)?|sat(urated)?|#+|\*+", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+ ?[pnuµμmc]?[sm]")


class Table:
    """The longest block of numbers in a text, as `values[line, column]` with NaN for a gap.

    In an image an empty line or column of fields is a part of the picture. In a table of counts or
    times it is only layout.
    """

    def __init__(self, path: Path, *, is_image: bool = False) -> None:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_TEXT_BYTES >> 20} MB for text. Load it with "
                "numpy.loadtxt, and save it with numpy.save."
            )
        self.path, self._is_image = path, is_image
        self.notices: list[str] = []
        lines, self.separator = read_lines(read_text(path))
        lines = [line for line in lines if not self._is_layout(line)]
        self.lines = self._block(lines)
        self.header = [line for line in lines if line.number < self.lines[0].number]
        self._account_for(self.header, [n for n in lines if n.number > self.lines[-1].number])
        self._leave_out_remarks()
        self._refuse_split_thousands()
        fields = ([_field(line, column) for line in self.lines] for column in self.columns)
        self.values: Floats
        self.values, guesses = read_columns(fields, self.separator, holds_counts=not is_image)
        self.notices += guesses

    def _is_layout(self, line: Line) -> bool:
        """Whether a line holds nothing. A lone pair of quotes is how one column shows a gap."""
        is_row = self._is_image and len(line.fields) > 1
        return not (any(line.fields) or is_row or line.text == '""')

    def _block(self, lines: list[Line]) -> list[Line]:
        """The table's lines. Sets `columns` and `_remarks`, the places of numbers and of text."""
        runs = [list(run) for is_data, run in itertools.groupby(lines, _may_be_data) if is_data]
        run = max(runs, key=lambda run: sum(n.kinds.count(NUMBER) for n in run), default=[])
        patterns = Counter(line.kinds for line in run)
        self.columns, self._remarks = self._sort_columns(patterns, run)
        fitting = {kinds for kinds in patterns if self._fits(kinds)}
        places = [place for place, line in enumerate(run) if line.kinds in fitting]
        if self._is_image:  # Spreadsheets add empty rows at the end, and under a title.
            filled = [place for place in places if any(run[place].fields)]
            is_titled = bool(filled) and lines[0] is not run[places[0]]
            first = filled[0] if is_titled else 0
            places = [place for place in places if filled and first <= place <= filled[-1]]
        block = run[places[0] : places[-1] + 1] if places else []
        if len(block) * len(self.columns) < FEWEST_NUMBERS:
            raise InputError(
                f"{self.path} is unsupported: it holds no table of numbers. Save a line for each "
                "bin, with its time and its counts, or its counts alone."
            )
        if odd := next((line for line in block if line.kinds not in fitting), None):
            raise self._broken_off(odd)
        return block

    def _sort_columns(self, patterns: Counter[str], run: list[Line]) -> tuple[list[int], list[int]]:
        """The columns of numbers, which most lines have, and those that hold mostly text."""
        tallies = [Counter[str]() for _ in range(max(map(len, patterns), default=0))]
        for kinds, count in patterns.items():
            for tally, kind in zip(tallies, kinds, strict=False):
                tally[kind] += count
        remarks = [n for n, tally in enumerate(tallies) if tally[TEXT] > tally[NUMBER]]
        usual = [n for n, tally in enumerate(tallies) if 2 * tally.total() > len(run)]
        columns = [n for n in usual if n not in remarks and (self._is_image or tallies[n][NUMBER])]
        if columns and not any(_field(line, columns[-1]) for line in run):
            self.notices.append("Every line ends with a separator, which was taken for no column.")
            columns.pop()
        return columns, remarks

    def _fits(self, kinds: str) -> bool:
        """Whether a line has a number or a gap in each column, and no stray number."""
        own = [kinds[column : column + 1] for column in self.columns]
        in_remarks = sum(kinds[column : column + 1] == NUMBER for column in self._remarks)
        return set(own) <= {NUMBER, GAP} and kinds.count(NUMBER) == own.count(NUMBER) + in_remarks

    def _is_sound_row(self, line: Line) -> bool:
        """Whether a line outside this table could be of another."""
        return _is_only_numbers(line) or (NUMBER in line.kinds and self._fits(line.kinds))

    def _broken_off(self, line: Line) -> InputError:
        fix = "Every line must have as many, with no gaps."
        if self.separator in ", ":
            name = "commas" if self.separator == "," else "blanks"
            fix += f" The columns are parted by {name}, so these cannot also part thousands."
        return InputError(
            f"The numbers in {self.path} are broken off at the line '{line.text.strip()[:60]}' "
            f"(line {line.number}). {fix}"
        )

    def _account_for(self, above: list[Line], below: list[Line]) -> None:
        """Refuse a second block of numbers, and tell of any other line that may have been data."""
        for is_data, group in itertools.groupby(above, self._is_sound_row):
            if is_data and len(block := list(group)) > _MOST_HEADER_LINES:
                raise self._broken_off(next(n for n in above + self.lines if n > block[-1]))
        if any(map(self._is_sound_row, below)):
            raise self._broken_off(next(line for line in below if any(line.fields)))
        # TCSPC software writes a setting's name as a comment, and its value on the next line.
        settings = {
            value.number
            for name, value in itertools.pairwise(above)
            if name.text.startswith("#") and _is_only_numbers(value)
        } - {line.number for line in above[-1:]}
        settings |= {line.number for line in above if _SETTING.search(line.text)}
        left_out = [n for n in above + below if n.number not in settings and _may_be_row(n)]
        left_out += [n for n in above[1:][-1:] if _NO_COUNT.fullmatch(n.text.strip())]
        if left_out:
            more = f", and {len(left_out) - 1:,} more" * (len(left_out) > 1)
            self.notices.append(f"Left out, as no part of the table: {left_out[0]}{more}.")
        blank = self.lines[-1].number - self.lines[0].number + 1 - len(self.lines)
        if blank and blank % max(len(self.lines) - 1, 1):  # Else the file is only double-spaced.
            self.notices.append(f"Empty lines within the table were skipped: {blank:,}.")

    def _leave_out_remarks(self) -> None:
        for column in self._remarks:
            remarks = [field for line in self.lines if (field := _field(line, column))]
            if len(remarks) == len(self.lines) and all(map(_WITH_UNIT.fullmatch, remarks)):
                raise InputError(
                    f"The numbers in {self.path} have units, as in '{remarks[0]}'. Write the unit "
                    "in the column's heading only."
                )
            if remarks:
                self.notices.append(
                    f"Column {column + 1} holds text ('{remarks[0][:40]}'), and was left out."
                )

    def _refuse_split_thousands(self) -> None:
        """`100,2,215` under two headings is a count of 2,215, and no two histograms."""
        named = len(self.header[-1].fields) if self.header else 0
        if self.separator == "," and 1 < named < len(self.columns):
            groups = (_field(line, self.columns[-1]) for line in self.lines)
            if all(len(group) == 3 and group.isdecimal() for group in groups):
                raise self._broken_off(self.lines[0])

    def headings(self, line: Line) -> list[str] | None:
        """What a line of the header says above each column; None if it has too few or many."""
        fields = split(line.text.lstrip("#%/ "), self.separator)
        widest = max(self.columns + self._remarks) + 2  # A column of remarks may be nearly empty.
        is_heading = self.columns[-1] < len(fields) and not any(fields[widest:])
        if self.separator == " ":  # A heading of two words would shift the others.
            fields = re.findall(r"\S+(?: [(\[]\S+[)\]])?", " ".join(fields))
            is_heading = self.columns[-1] < len(fields) < widest
        return [fields[column] for column in self.columns] if is_heading else None

    def require_no_gaps(self) -> None:
        """Refuse a missing count. Leaving its line out would shift the bins behind it."""
        for row in np.flatnonzero(np.isnan(self.values).any(axis=1)):
            line = self.lines[row]
            if any(line.kinds[column] == GAP for column in self.columns):
                raise InputError(
                    f"{self.path} lacks a number at the line '{line.text.strip()[:60]}' (line "
                    f"{line.number}). Fill it in, with 0 for no photons, or delete the line if it "
                    "is the first or the last."
                )


def _field(line: Line, column: int) -> str:
    return line.fields[column] if column < len(line.fields) else ""


def _may_be_data(line: Line) -> bool:
    return NUMBER in line.kinds or TEXT not in line.kinds


def _is_only_numbers(line: Line) -> bool:
    return NUMBER in line.kinds and TEXT not in line.kinds


def _may_be_row(line: Line) -> bool:
    """Whether a line could be a damaged one of the table."""
    return _may_be_data(line) or line.fields[0][:1].isdigit()
