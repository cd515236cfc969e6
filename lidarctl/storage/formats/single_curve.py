"""The one histogram in a file, such as an instrument's response."""

from pathlib import Path

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.errors import InputError
from lidarctl.storage.formats.options import MissingOption, ReadingOptions
from lidarctl.storage.formats.reading import CONTAINERS, format_of, named_arrays, read_recording
from lidarctl.storage.formats.tables import Table


def read_curve(path: Path) -> tuple[Array, float | None]:
    """Its values, which need not be whole numbers, and its bin width in seconds if it is stated."""
    name = format_of(path)
    curves: list[tuple[Array, float | None]]
    if name == "text" and (columns := Table(path).curves()):
        curves = [(curve.counts, curve.bin_s) for curve in columns]
    elif name == "text" or name in CONTAINERS:
        arrays = [np.squeeze(array) for array in named_arrays(path).values() if array.size > 1]
        # An axis of times may be saved beside it.
        curves = [(array, None) for array in arrays if not (np.diff(array) > 0).all()]
    else:
        curves = _recorded(path)
    curves = [curve for curve in curves if curve[0].any()]
    if len(curves) != 1 or curves[0][0].ndim != 1:
        raise InputError(
            f"{path} does not hold exactly one curve. Save the pulse alone, as one column of "
            "counts with or without a column of times."
        )
    return curves[0]


def _recorded(path: Path) -> list[tuple[Array, float | None]]:
    """The curves of a counter's file; none if it holds a picture or leaves a choice open."""
    try:
        recording = read_recording(path, ReadingOptions())
    except MissingOption:
        return []
    if recording.shape[0] > 1:
        return []
    photons = recording.row(0)
    owns = (photons.column == column for column in range(recording.shape[1]))
    return [(np.bincount(photons.time[own], photons.count[own]), recording.unit_s) for own in owns]
