"""Finds the histograms, or the lists of arrival times, among a file's variables."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.config.model import MIN_BINS
from lidarctl.model.errors import InputError
from lidarctl.storage.formats.recording import (
    MAX_COUNT,
    MissingOption,
    Photons,
    Recording,
    Selection,
    check_image_size,
)
from lidarctl.storage.formats.variables import Variable

_MAX_HISTOGRAM_BINS = 2**24
_UNITS_S = {"bin_width_s": 1.0, "bin_ps": 1e-12}
_PERIODS_S = {"period_s": 1.0, "period_ns": 1e-9}


def array_recording(
    path: Path, container: str, variables: dict[str, Variable], selection: Selection
) -> Recording:
    name = _choose(path, variables, selection)
    variable, label = variables[name], f"'{name}' in {path}" if name else str(path)
    fields: dict[str, Any]
    if variable.is_cells:
        kind, fields = "arrival times", _arrival_times(path, label, variable)
    else:
        kind, fields = "histograms", _histograms(path, label, variable, selection.time_axis)
        if "armed" in variables and name != "armed":
            if variables["armed"].shape != variable.shape:
                raise InputError(f"'armed' in {path} must have the shape of '{name}'.")
            armed_label = f"'armed' in {path}"
            fields["armed"] = _cube(path, armed_label, variables["armed"], selection.time_axis)
    if "cycles" in variables:
        cycles = _counts(f"'cycles' in {path}", variables["cycles"].read(f"'cycles' in {path}"))
        if cycles.size != 1 and cycles.shape != fields["shape"]:
            raise InputError(f"'cycles' in {path} must be one number, or one for each pixel.")
        fields["cycles"] = np.broadcast_to(
            cycles.item() if cycles.size == 1 else cycles, fields["shape"]
        ).astype(np.int64)
    fields["facts"] = ({"variable": name} if name else {}) | fields["facts"]
    return Recording(
        f"{kind} in {container}",
        unit_s=_seconds(path, variables, _UNITS_S),
        period_s=_seconds(path, variables, _PERIODS_S),
        **fields,
    )


def _seconds(path: Path, variables: dict[str, Variable], units: dict[str, float]) -> float | None:
    for name, unit_s in units.items():
        if name in variables and math.prod(variables[name].shape) == 1:
            value = variables[name].read(name).item()
            if not isinstance(value, int | float) or not 0 < value < math.inf:
                raise InputError(f"'{name}' in {path} is {value}. It must be a positive number.")
            return value * unit_s
    return None


def _choose(path: Path, variables: dict[str, Variable], selection: Selection) -> str:
    listing = ", ".join(f"{name} {item.shape}".strip() for name, item in variables.items())
    if selection.variable is not None:
        if selection.variable not in variables:
            raise InputError(f"{path} has no variable '{selection.variable}', only: {listing}.")
        return selection.variable
    if not variables:
        raise InputError(f"{path} holds no array of numbers. Save histograms or arrival times.")
    large = {
        name: item
        for name, item in variables.items()
        if name not in ("armed", "cycles") and (item.is_cells or math.prod(item.shape) >= MIN_BINS)
    }
    images = [name for name, item in large.items() if item.is_cells or len(item.shape) == 3]
    plausible = ["detections"] if "detections" in large else images or list(large)
    if not plausible:
        raise InputError(
            f"{path} holds no histogram of {MIN_BINS} bins or more, and no cell array of arrival "
            f"times, only: {listing}."
        )
    if len(plausible) > 1:
        raise MissingOption(
            f"{path} is ambiguous: {' and '.join(plausible)} could each be the photons. "
            "Choose with --variable NAME.",
            "variable",
            plausible,
        )
    return plausible[0]


def _time_axis(label: str, shape: tuple[int, ...], chosen: int | None) -> int:
    if not 1 <= len(shape) <= 3:
        hint = " A stack of fixed gates goes to: lidarctl scan --scene." if len(shape) == 4 else ""
        raise InputError(
            f"{label} has the unsupported shape {shape}. Histograms are [row, column, bin].{hint}"
        )
    if chosen is not None:
        if not -len(shape) <= chosen < len(shape):
            raise InputError(f"--time-axis {chosen}: {label} has shape {shape}. Count from 0.")
        return chosen % len(shape)
    if math.prod(shape) == max(shape):
        return shape.index(max(shape))
    if len(shape) == 3:
        first, middle, last = shape
        if last > max(first, middle) or first == middle != last:
            return 2
        if first >= 2 * max(middle, last) or first > middle == last:
            return 0
    raise MissingOption(
        f"{label} has the ambiguous shape {shape}: it does not tell which axis is time. "
        "If it holds histograms, say which with --time-axis N, counting from 0.",
        "time_axis",
        range(len(shape)),
    )


def _counts(label: str, array: Array) -> Array:
    if array.dtype.kind not in "fiu":
        raise InputError(f"{label} holds {array.dtype}, not real numbers.")
    for part in np.atleast_2d(array):  # In parts, as a copy of the whole may not fit.
        in_range = part.min(initial=0) >= 0 and float(part.max(initial=0)) <= MAX_COUNT
        if not in_range or (part.dtype.kind == "f" and (part != np.floor(part)).any()):
            raise InputError(
                f"{label} has negative, fractional, huge or invalid values. Save raw counts: "
                f"whole numbers from 0 to {MAX_COUNT:,}."
            )
    return array


def _cube(path: Path, label: str, variable: Variable, chosen_axis: int | None) -> Array:
    axis = _time_axis(label, variable.shape, chosen_axis)
    *_, rows, columns = 1, 1, *(n for i, n in enumerate(variable.shape) if i != axis)
    check_image_size(path, rows, columns)
    if not MIN_BINS <= (bins := variable.shape[axis]) <= _MAX_HISTOGRAM_BINS:
        raise InputError(
            f"{label} has shape {variable.shape}, so {bins:,} bins; the limit is {MIN_BINS} to "
            f"{_MAX_HISTOGRAM_BINS:,}. If another axis is time, pass --time-axis."
        )
    array = _counts(label, variable.read(label))
    return np.moveaxis(array, axis, -1).reshape(rows, columns, bins)


def _histograms(path: Path, label: str, variable: Variable, axis: int | None) -> dict[str, Any]:
    cube = _cube(path, label, variable, axis)
    return {
        "shape": cube.shape[:2],
        "row": lambda row: Photons.of_histograms(cube[row]),
        "span": (0, cube.shape[2]),
        "is_histogram": True,
        "facts": {"photons": int(cube.sum(dtype=np.float64)), "bins": cube.shape[2]},
    }


def _arrival_times(path: Path, label: str, variable: Variable) -> dict[str, Any]:
    if len(variable.shape) != 2:
        raise InputError(f"{label} has shape {variable.shape}. Cells must be rows by columns.")
    rows, columns = variable.shape
    check_image_size(path, rows, columns)
    cells = variable.read(label).ravel()
    lists = [cell.ravel() for cell in cells if isinstance(cell, np.ndarray) and cell.size]
    if any(not isinstance(cell, np.ndarray) for cell in cells) or any(
        times.dtype.kind not in "fiu" for times in lists
    ):
        raise InputError(f"The cells of {label} must each hold a list of numbers.")
    if not lists:
        raise InputError(f"{label} holds no photons: every cell is empty.")
    sizes, times = np.array([cell.size for cell in cells]), np.concatenate(lists)
    if not 0 <= times.min() <= float(times.max()) < 2**53:
        raise InputError(f"{label} has negative, huge or invalid arrival times. Remove them.")
    whole = bool((times == np.floor(times)).all())
    times = times.astype(np.int64 if whole else np.float64)
    sizes = sizes.reshape(rows, columns)
    by_row = np.split(times, np.cumsum(sizes.sum(axis=1))[:-1])

    def row(index: int) -> Photons:
        column = np.repeat(np.arange(columns), sizes[index])
        return Photons(column, by_row[index], np.ones(len(column), np.int64))

    return {
        "shape": (rows, columns),
        "row": row,
        "span": _observed_span(times),
        "facts": {
            "photons": len(times),
            "empty_pixels": int((sizes == 0).sum()),
            "first_time": times.min().item(),
            "last_time": times.max().item(),
        },
    }


def _observed_span(times: Array) -> tuple[float, float]:
    """Ambient light that ends abruptly marks a window's edge. Else allow as much room again."""
    first, last = float(times.min()), float(times.max()) + (times.dtype.kind != "f")
    room = (last - first) or last or 1.0
    slices = np.histogram(times, int(np.clip(room, 1, 50)) if room >= 1 else 50)[0]
    level = np.quantile(slices, 0.25) if len(slices) >= MIN_BINS else 0
    abrupt_start, abrupt_end = (level > 0 and count >= level / 3 for count in slices[[0, -1]])
    return first if abrupt_start else max(first - room, 0.0), last if abrupt_end else last + room
