"""The named arrays in NumPy, HDF5 and MATLAB files. Sizes are checked before anything is read."""

import math
import mmap
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.errors import InputError
from lidarctl.storage.files import MAX_ARRAY_BYTES, read_arrays

_DATA_TAGS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX_TAG, _COMPRESSED_TAG = 14, 15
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
        with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
            _check_elements(data, "<" if data[126:128] == b"IM" else ">", 128, len(data), True)
        return {
            name: Variable(shape, kind == "cell", _MATLAB_BYTES[kind], partial(load, name))
            for name, shape, kind in whosmat(stream)
            if kind in _MATLAB_BYTES
        }


def _check_elements(data: mmap.mmap, order: str, place: int, end: int, nested: bool) -> int:
    """Walk over a MATLAB file's tags and count them. scipy crashes on an impossible one."""
    count = 0
    while place < end:
        kind, length = struct.unpack_from(f"{order}II", data, place)
        if kind >> 16:  # Up to four bytes are kept inside the tag.
            kind, length = kind & 0xFFFF, 0
        if kind not in _DATA_TAGS and not (nested and kind in (_MATRIX_TAG, _COMPRESSED_TAG)):
            raise ValueError(f"byte {place:,} begins no valid element")
        stop = place + 8 + length
        if stop > end:
            raise ValueError(f"the element at byte {place:,} is cut short")
        if kind == _MATRIX_TAG and length:
            (flags,) = struct.unpack_from(f"{order}I", data, place + 16)
            is_plain, is_complex = 4 <= flags & 0xFF <= 15, flags >> 11 & 1
            parts = _check_elements(data, order, place + 8, stop, not is_plain)
            if is_plain and parts < (6 if flags & 0xFF == 5 else 4) + is_complex:
                raise ValueError(f"the array at byte {place:,} lacks its values")
        place, count = stop + (0 if kind == _COMPRESSED_TAG else -length % 8), count + 1
    return count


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
