"""Arrays of counts, dense or sparse, whatever the order of their axes."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from lidarctl.inference.counting.counts import MOST_COUNT
from lidarctl.model.arrays import Array, Ints
from lidarctl.model.config.model import MIN_BINS
from lidarctl.model.errors import InputError
from lidarctl.storage.formats.recording import MAX_FILE_BINS, Recording, RowPhotons, rows_of_sparse


def kept_axes(label: str, shape: tuple[int, ...], time_axis: int | None) -> list[int]:
    """The axes that are rows, columns and time, after dropping enough axes of length one.

    Axes 0 and 3 go first, as ptufile gives images as `[frame, row, column, channel, bin]`.
    """
    if time_axis is not None and not -len(shape) <= time_axis < len(shape):
        raise InputError(f"--time-axis {time_axis}: {label} has shape {shape}. Count from 0.")
    spare = [axis for axis, length in enumerate(shape) if length == 1]
    spare = [axis for axis in spare if time_axis is None or axis != time_axis % len(shape)]
    spare.sort(key=lambda axis: axis not in (0, 3))
    kept = [axis for axis in range(len(shape)) if axis not in spare[: max(len(shape) - 3, 0)]]
    if not 1 <= len(kept) <= 3:
        raise InputError(
            f"{label} has the unsupported shape {shape}. Histograms are [row, column, bin]: sum or "
            "pick any other axis first."
            + " A stack of fixed gates goes to: lidarctl scan --scene."
            * (len(shape) == 4)
        )
    return kept


def evident_time_axis(shape: tuple[int, ...], kept: list[int]) -> int | None:
    if math.prod(shape) == max(shape):
        return shape.index(max(shape))
    if len(kept) == 3:
        first, middle, last = (shape[axis] for axis in kept)
        if last > max(first, middle) or first == middle != last:
            return kept[2]
        if first >= 2 * max(middle, last) or first > middle == last:
            return kept[0]
    return None


def check_bins(label: str, shape: tuple[int, ...], bins: int) -> None:
    if not MIN_BINS <= bins <= MAX_FILE_BINS:
        raise InputError(
            f"{label} has shape {shape}, so {bins:,} bins; the limit is {MIN_BINS} to "
            f"{MAX_FILE_BINS:,}. If another axis is time, pass --time-axis; if these are arrival "
            "times, --values times."
        )


def checked_counts(label: str, array: Array) -> Array:
    if array.dtype.kind not in "fiub":
        raise InputError(f"{label} holds {array.dtype}, not real numbers.")
    for part in np.atleast_2d(array):  # In parts, as a copy of the whole may not fit.
        in_range = part.min(initial=0) >= 0 and float(part.max(initial=0)) <= MOST_COUNT
        if not in_range or (part.dtype.kind == "f" and (part != np.floor(part)).any()):
            raise InputError(
                f"{label} has negative, fractional, huge or invalid values. Save raw counts: "
                f"whole numbers from 0 to {MOST_COUNT:,}. If these are arrival times, pass "
                "--values times."
            )
    return array


def from_cube(label: str, cube: Array) -> Recording:
    checked_counts(label, cube)
    shape, bins = (cube.shape[0], cube.shape[1]), cube.shape[2]
    return _recording(shape, lambda row: RowPhotons.of_histograms(cube[row]), bins, cube)


def from_sparse(label: str, matrix: Any, pixels: Ints) -> Recording:
    """`pixels` is an image of the rows of `matrix`, which is `[pixel, bin]`."""
    counts = sparse.csr_array(matrix)[pixels.ravel()]
    checked_counts(label, counts.data)
    shape = pixels.shape[0], pixels.shape[1]
    return _recording(shape, rows_of_sparse(counts, shape[1]), counts.shape[1], counts.data)


def _recording(shape: tuple[int, int], row: Any, bins: int, counts: Array) -> Recording:
    facts = {"photons": int(counts.sum(dtype=np.float64)), "bins": bins}
    return Recording("histograms", shape, row, (0, bins), is_histogram=True, facts=facts)
