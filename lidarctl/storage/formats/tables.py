"""Numbers in text files: CSV and its kin, and the text export of PicoQuant's software."""

import re
from pathlib import Path

import numpy as np

from lidarctl.model.arrays import Floats
from lidarctl.model.errors import InputError
from lidarctl.storage.files import MAX_TEXT_BYTES, read_text
from lidarctl.storage.formats.curves import Curve

_FEWEST_NUMBERS = 3  # Any two numbers rise evenly, and a header may hold as many.
_ROUNDING_STEPS = 0.3  # How far printed times may lie off an even axis.
_UNITS_S = {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0}
_UNIT_WORDS = {"pico": "p", "nano": "n", "micro": "u", "milli": "m"}
_UNIT = re.compile(rf"(?<![^\W\d_])({'|'.join(_UNITS_S)})(?![^\W\d_])")
_STATED_WIDTH = re.compile(r"([pn]s) ?/ ?(?:channel|bin)\W*\n(.*)", re.IGNORECASE)
_NAMED_WIDTH = re.compile(
    r"(?:resolution|bin[ _]?(?:width|size))\D{0,12}?(\d[\d.,]*(?:e-?\d+)?) ?([pn]s\b)?",
    re.IGNORECASE,
)


class Table:
    """The longest block of numbers in a text, `values[line, column]`, and what is said above it."""

    def __init__(self, path: Path) -> None:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_TEXT_BYTES >> 20} MB for text. Load it with "
                "numpy.loadtxt, and save it with numpy.save."
            )
        self.path = path
        lines = [line.strip() for line in read_text(path).split("\n") if line.strip()]
        if not lines:
            raise self._no_table()
        self._separator = _separator(lines[len(lines) // 2 :][:200])
        rows = [self._numbers(line) for line in lines]
        blocks, first = [], 0
        for index, row in enumerate([*rows, []]):
            if index == len(rows) or len(row) != len(rows[first]):
                blocks.append(((index - first) * len(rows[first]), first, index))
                first = index
        size, first, last = max(blocks)
        if size < _FEWEST_NUMBERS:
            raise self._no_table()
        # A header may hold a few numbers, but a second block of them is part of the data.
        others = [(a, b) for n, a, b in blocks if n and a != first and (a > first or b - a > 2)]
        if others:
            odd = lines[last if others[0][0] > first else others[0][1]]
            raise InputError(
                f"The numbers in {path} are broken off at the line '{odd[:60]}'. Every line must "
                "have as many, with no gaps."
            )
        self.values: Floats = np.array(rows[first:last])
        self._header = lines[:first]

    def _no_table(self) -> InputError:
        return InputError(
            f"{self.path} is unsupported: it holds no table of numbers. Save a line for each bin, "
            "with its time and its counts, or its counts alone."
        )

    def _fields(self, line: str) -> list[str]:
        fields = line.rstrip(self._separator).split(self._separator)
        return [field.strip(" \"'") for field in fields]

    def _numbers(self, line: str) -> list[float]:
        """The line's numbers, or [] if it holds anything else. A comma in a field is decimal."""
        try:
            return [float(field.replace(",", ".")) for field in self._fields(line)]
        except ValueError:
            return []

    def unit_s(self) -> float | None:
        """The unit of time in the first column's heading, as in `time_ps` or `Time [ns]`."""
        for line in reversed(self._header[-2:]):  # Units may have a line of their own.
            fields = self._fields(line.lstrip("#%/ "))
            is_heading = len(fields) == self.values.shape[1]
            heading = fields[0] if is_heading else line if line is self._header[-1] else ""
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

    def _widths_s(self) -> list[float]:
        """The bin widths that the header states: one for all columns, or one for each."""
        header = "\n".join(self._header)
        if found := _STATED_WIDTH.search(header):
            return [width * _UNITS_S[found[1].lower()] for width in self._numbers(found[2])]
        if (found := _NAMED_WIDTH.search(header)) and (unit := _UNIT.search(found[0].lower())):
            return [width * _UNITS_S[unit[1]] for width in self._numbers(found[1].rstrip(","))]
        return []

    def curves(self) -> list[Curve] | None:
        """Its columns as histograms; None unless it has a column of times or a stated bin width."""
        columns, widths_s = self.values.T, [width for width in self._widths_s() if width > 0]
        if len(columns) == 2 < len(self.values) or len(self.values) > 2:
            step = _even_step(columns[0]) if len(columns) > 1 else None
        else:  # The times may be the first of two lines.
            step = _even_step(self.values[0]) if len(self.values) == 2 else None
            columns = self.values if step else columns
        if not step:
            if not widths_s or len(self.values) < _FEWEST_NUMBERS:
                return None
            widths_s = widths_s if len(widths_s) == len(columns) else widths_s[:1] * len(columns)
            return [Curve(*curve) for curve in zip(columns, widths_s, strict=True)]
        unit_s, start = self.unit_s(), float(columns[0][0] / step)
        # Bins are often given by their middles, or numbered from 1.
        if abs(start - 0.5) < 0.01 or (start == step == 1 and not unit_s):
            start = 0.0
        width_s = float(f"{step * unit_s:.6g}") if unit_s else next(iter(widths_s), None)
        return [Curve(counts, width_s, start=start) for counts in columns[1:]]


def _separator(lines: list[str]) -> str | None:
    """What parts the fields; None for blanks. A comma does only if nothing else does."""
    for separator in ";\t,":
        if sum(separator in line for line in lines) > len(lines) / 2:
            has_blanks = any(re.search(r"\d +[-\d]", line) for line in lines[: len(lines) // 2 + 1])
            return None if separator == "," and has_blanks else separator
    return None


def _even_step(times: Floats) -> float | None:
    """The step from one time to the next; None unless they rise evenly."""
    if len(times) < _FEWEST_NUMBERS or not np.isfinite(times).all():
        return None
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    return float(step) if step > 0 and np.abs(times - even).max() < _ROUNDING_STEPS * step else None
