"""The named arrays in NumPy, HDF5 and MATLAB files. Sizes are checked before anything is read."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lidarctl.arrays import Array
from lidarctl.errors import InputError
from lidarctl.files import MAX_ARRAY_BYTES, read_arrays

_MATLAB_BYTES = {"double": 8, "single": 4, "cell": 8} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class Variable:
    """An array of numbers, or MATLAB cells that each hold one."""

    shape: tuple[int, ...]
    is_cells: bool
    item_bytes: int
    load: Callable[[], Array]

    def read(self, name: str) -> Array:
        _check_size(name, self.shape, self.item_bytes)
        return self.load()


def _check_size(name: str, shape: tuple[int, ...], item_bytes: int) -> None:
    if math.prod(shape) * item_bytes > MAX_ARRAY_BYTES:
        raise InputError(
            f"{name} claims shape {shape}, over the limit of {MAX_ARRAY_BYTES >> 30} GB. Crop it."
        )


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Other people's parsers raise almost anything on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{path} is damaged, or too large for this computer's memory. Crop it or copy it again."
        ) from None
    except Exception as error:
        raise InputError(
            f"{path} is a truncated or damaged {kind} file ({error}). Copy it again."
        ) from error


def _held(array: Array) -> Variable:
    return Variable(array.shape, False, array.itemsize, lambda: array)


def numpy_variables(path: Path) -> dict[str, Variable]:
    with parsing(path, "NumPy"):
        arrays = read_arrays(path)
    return {name: _held(array) for name, array in arrays.items() if array.dtype.kind in "fiu"}


def matlab_variables(path: Path) -> dict[str, Variable]:
    """Of a file up to version 7.2."""
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Array:
        with parsing(path, "MATLAB"), path.open("rb") as stream:
            array = loadmat(stream, variable_names=[name])[name]
            if isinstance(array, str):  # How scipy reports a variable that it could not read.
                raise ValueError(array)
            return np.asarray(array)

    with parsing(path, "MATLAB"), path.open("rb") as stream:
        _require_whole(stream, path.stat().st_size)
        return {
            name: Variable(shape, kind == "cell", _MATLAB_BYTES[kind], partial(load, name))
            for name, shape, kind in whosmat(stream)
            if kind in _MATLAB_BYTES
        }


def _require_whole(stream: Any, size: int) -> None:
    """Step through the variables' lengths, which must end where the file does."""
    order: Any = "little" if stream.read(128)[126:] == b"IM" else "big"
    place = 128
    while place < size:
        stream.seek(place + 4)
        place += 8 + int.from_bytes(stream.read(4), order)
    if place != size:
        raise ValueError(f"it needs {place:,} bytes and has {size:,}")
    stream.seek(0)


def hdf5_variables(path: Path) -> dict[str, Variable]:
    """Datasets, and numbers in the root's attributes. MATLAB 7.3 files are HDF5, transposed."""
    found: dict[str, Variable] = {}

    def load(name: str) -> Array:
        with parsing(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
            dataset = file[name]
            array = np.asarray(dataset[()])
            if array.dtype.hasobject:
                array = _follow(file, array, f"'{name}' in {path}")
            return array.T if "MATLAB_class" in dataset.attrs else array

    def note(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        is_cells = h5py.check_ref_dtype(item.dtype) is not None
        if (is_cells or item.dtype.kind in "fiu") and item.attrs.get("MATLAB_class") != b"char":
            shape = item.shape[::-1] if "MATLAB_class" in item.attrs else item.shape
            found[name] = Variable(shape, is_cells, item.dtype.itemsize, partial(load, name))

    with parsing(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        for name, value in file.attrs.items():
            if np.size(value) == 1 and np.asarray(value).dtype.kind in "fiu":
                found[name] = _held(np.asarray(value))
        for name in file:
            # MATLAB keeps every cell's contents in "#refs#", which would take long to list.
            if isinstance(file.get(name, getlink=True), h5py.HardLink) and name != "#refs#":
                note(name, item := file[name])
                if isinstance(item, h5py.Group):
                    item.visititems(lambda inner, part, top=name: note(f"{top}/{inner}", part))
    return found


def _follow(file: Any, references: Array, name: str) -> Array:
    cells, total_bytes = np.empty(references.shape, object), 0
    for place, reference in np.ndenumerate(references):
        dataset = h5py.h5r.dereference(reference, file.id)  # Thrice as quick as `file[reference]`.
        if not isinstance(dataset, h5py.h5d.DatasetID) or dataset.dtype.kind not in "fiu":
            raise InputError(f"The cells of {name} must each hold a list of numbers.")
        cell = np.empty(0)
        if not h5py.h5a.exists(dataset, b"MATLAB_empty"):
            total_bytes += math.prod(dataset.shape) * dataset.dtype.itemsize
            _check_size(name, (total_bytes,), 1)
            cell = np.empty(dataset.shape, dataset.dtype)
            dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, cell)
        cells[place] = cell
    return cells
