"""The variables of HDF5 files, and of MATLAB 7.3 files, which are HDF5 with the axes reversed."""

import contextlib
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from lidarctl.model.errors import InputError
from lidarctl.storage.files import check_size, parsing
from lidarctl.storage.formats.arrays.variables import Variable, Variables, flattened, held
from lidarctl.storage.runs.hdf5 import read_only


def hdf5_variables(path: Path) -> Variables:
    """Datasets, and the numbers in attributes of the root, of groups and of datasets."""
    found: Variables = {}

    def load(name: str) -> Any:
        with parsing(path, "HDF5"), read_only(path) as file:
            return _ValueReader(file, f"'{name}' in {path}").value(file[name])

    def note(name: str, item: Any, parents: tuple[Any, ...]) -> None:
        found.update(_attributes(name, item))
        if "MATLAB_sparse" in item.attrs or _holds_cells(item):
            try:
                found.update(flattened(name, load(name)))
            except InputError:  # It matters only if it is chosen, and then fails again.
                found[name] = Variable((1, 1), True, 0, partial(load, name), is_minor=True)
        elif isinstance(item, h5py.Group) and item not in parents:
            for key in item:
                # MATLAB keeps every cell's contents in "#refs#", which would take long to list.
                if isinstance(item.get(key, getlink=True), h5py.HardLink) and key[0] != "#":
                    note(f"{name}/{key}".lstrip("/"), item[key], (*parents, item))
        elif _holds_numbers(item):
            shape = item.shape[::-1] if "MATLAB_class" in item.attrs else item.shape
            variable = Variable(shape, _is_ragged(item), item.dtype.itemsize, partial(load, name))
            is_logical = item.dtype.kind == "b" or item.attrs.get("MATLAB_class") == b"logical"
            found[name] = replace(variable, is_minor=is_logical)

    with parsing(path, "HDF5"), read_only(path) as file:
        note("", file, ())
    return found


def _attributes(name: str, item: Any) -> Variables:
    found = {}
    for key in item.attrs:
        with contextlib.suppress(OSError, TypeError):  # Of a type that NumPy lacks.
            value = np.asarray(item.attrs[key])
            if value.size == 1 and value.dtype.kind in "fiu" and not key.startswith("MATLAB_"):
                found[f"{name}/{key}".lstrip("/")] = held(value)
    return found


def _holds_cells(item: Any) -> bool:
    is_array = isinstance(item, h5py.Dataset) and item.shape is not None
    return is_array and h5py.check_ref_dtype(item.dtype) is not None


def _is_ragged(dataset: Any) -> bool:
    return isinstance(h5py.check_vlen_dtype(dataset.dtype), np.dtype)


def _holds_numbers(item: Any) -> bool:
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return False
    is_text = item.attrs.get("MATLAB_class") == b"char"
    return (item.dtype.kind in "fiub" and not is_text) or _is_ragged(item)


class _ValueReader:
    """Reads one variable as `flattened` takes it, and keeps count of its size."""

    def __init__(self, file: Any, label: str) -> None:
        self._file, self._label, self._bytes = file, label, 0

    def _array(self, dataset: Any) -> Any:
        self._bytes += math.prod(dataset.shape) * dataset.dtype.itemsize
        check_size(self._label, (self._bytes,), 1)
        array = np.empty(dataset.shape, dataset.dtype)
        dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, array)
        return array

    def value(self, item: Any) -> Any:
        if "MATLAB_sparse" in item.attrs:
            # A matrix of zeros has neither rows nor values.
            ends = self._array(item["jc"].id)
            parts = [self._array(item[n].id) if n in item else ends[:0] for n in ("data", "ir")]
            shape = int(item.attrs["MATLAB_sparse"]), len(ends) - 1
            matrix = sparse.csc_array((parts[0], parts[1].astype(int), ends.astype(int)), shape)
            matrix.check_format()
            return matrix
        if isinstance(item, h5py.Group):
            return {key: self.value(part) for key, part in item.items()}
        array = np.asarray(item[()]) if _is_ragged(item) else self._array(item.id)
        if _holds_cells(item):
            array = np.fromiter(map(self._cell, array.flat), object).reshape(array.shape)
        elif "MATLAB_empty" in item.attrs or not _holds_numbers(item):
            return np.empty(0)
        # The fields of an array of structs have no class of their own.
        is_matlab = "MATLAB_class" in item.attrs or "MATLAB_class" in item.parent.attrs
        return array.T if is_matlab else array

    def _cell(self, reference: Any) -> Any:
        dataset = h5py.h5r.dereference(reference, self._file.id)  # Thrice as quick as by `file[]`.
        if not isinstance(dataset, h5py.h5d.DatasetID) or dataset.dtype.kind not in "fiu":
            return self.value(self._file[reference])
        return np.empty(0) if h5py.h5a.exists(dataset, b"MATLAB_empty") else self._array(dataset).T
