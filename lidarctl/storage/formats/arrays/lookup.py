"""Which of a file's variables holds the photons, and what the others say about them."""

import math
import re
from pathlib import Path

from lidarctl.model.config.model import MIN_BINS
from lidarctl.model.errors import InputError
from lidarctl.storage.formats.arrays.variables import Variable, Variables
from lidarctl.storage.formats.options import MissingOption, ReadingOptions

_TELLING_NAMES = re.compile(r"counts?|hist(ogram)?s?", re.IGNORECASE)
_MOST_LISTED = 20  # Variables named in a message.


def _path_of(name: str) -> list[str]:
    """MATLAB's `scan.hist` is `scan/hist` in version 7.3."""
    return re.split(r"[./]", name.strip("/"))


def choose(path: Path, variables: Variables, options: ReadingOptions) -> str:
    """The name of the variable that holds the photons."""
    wanted, fewest = options.variable, 2 if options.values == "times" else MIN_BINS
    shown = [f"{name} {item.shape}".strip() for name, item in variables.items()]
    listing = ", ".join(shown[:_MOST_LISTED]) + ", …" * (len(shown) > _MOST_LISTED)
    if not variables:
        raise InputError(
            f"{path} holds no array of numbers. Save histograms or arrival times as plain arrays; "
            "in MATLAB, turn a table into one with table2array."
        )
    if wanted is not None:
        if wanted in variables:
            return wanted
        steps = _path_of(wanted)
        inside = {n: v for n, v in variables.items() if _path_of(n)[: len(steps)] == steps}
        if not inside:
            raise InputError(f"{path} has no array of numbers named '{wanted}', only: {listing}.")
        variables = inside
    large = {
        name: item
        for name, item in variables.items()
        if _path_of(name)[-1] not in ("armed", "cycles")
        and (item.is_cells or math.prod(item.shape) >= fewest)
    }
    if not large:
        raise InputError(
            f"{path} holds no histogram of {MIN_BINS} bins or more, and no cell array of arrival "
            f"times, only: {listing}."
        )
    plausible = list(large)
    for is_likelier in (
        lambda name: name == "detections",
        lambda name: _is_image(large[name]),
        lambda name: not large[name].is_minor,
        lambda name: not large[name].is_sparse,
        lambda name: _TELLING_NAMES.fullmatch(_path_of(name)[-1]),
    ):
        plausible = list(filter(is_likelier, plausible)) or plausible
    if len(plausible) > 1:
        raise MissingOption(
            f"{path} is ambiguous: {' and '.join(plausible[:_MOST_LISTED])} could each be the "
            "photons. Choose with --variable NAME.",
            "variable",
            plausible,
        )
    return plausible[0]


def _is_image(variable: Variable) -> bool:
    if variable.is_cells or variable.is_sparse:
        return True
    return len(variable.shape) == 3 or sum(length > 1 for length in variable.shape) == 3


def beside(variables: Variables, name: str, other: str) -> str | None:
    """The variable called `other` that is nearest: an attribute, a sibling, or further out."""
    by_path = {tuple(_path_of(key)): key for key in variables if key != name}
    steps = _path_of(name)
    places = ((*steps[:depth], other) for depth in reversed(range(len(steps) + 1)))
    return next((by_path[place] for place in places if place in by_path), None)


def seconds_beside(
    path: Path, variables: Variables, name: str, units_s: dict[str, float]
) -> float | None:
    """A time, from the first variable of `units_s` that lies beside `name`, in that one's unit."""
    for other, unit_s in units_s.items():
        if (key := beside(variables, name, other)) and math.prod(variables[key].shape) == 1:
            value = variables[key].read(key).item()
            if not isinstance(value, int | float) or not 0 < value < math.inf:
                raise InputError(f"'{key}' in {path} is {value}. It must be a positive number.")
            return value * unit_s
    return None
