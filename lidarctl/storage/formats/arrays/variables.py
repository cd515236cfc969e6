"""The named arrays in a file, however it nests them. Sizes are checked before anything is read."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lidarctl.storage.files import check_size, parsing, read_arrays

_MOST_NAMED_CELLS = 256  # More cells than this are taken for pixels, not for separate variables.


@dataclass(frozen=True)
class Variable:
    """An array of numbers, a sparse matrix, or MATLAB cells that each hold a list."""

    shape: tuple[int, ...]
    is_cells: bool
    item_bytes: int
    load: Callable[[], Any]
    is_sparse: bool = False
    is_minor: bool = False
    """Nested or logical: taken for the photons only if nothing plainer could be."""
    time_axis: int | None = None
    """Known only where the file's structure gives it, as in a JSON list of objects."""

    def read(self, name: str) -> Any:
        check_size(name, self.shape, self.item_bytes)
        return self.load()


Variables = dict[str, Variable]


def held(array: Any) -> Variable:
    """The variable for an array that is in memory already."""
    if sparse.issparse(array):
        array.check_format()  # Indices outside the matrix would crash scipy later.
        return Variable(array.shape, False, 0, lambda: array, is_sparse=True)
    kind = array.dtype.kind
    return Variable(array.shape, kind == "O", array.itemsize, lambda: array, is_minor=kind == "b")


def flattened(name: str, value: Any) -> Variables:
    """The arrays in MATLAB's structs and cells, named as there: `scan.hist`, `scans{2}`.

    A struct is a dict or a record array, and cells are an array of objects.
    """
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = _fields(value) or {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        return _nested({f"{name}.{field}": part for field, part in value.items()})
    if not hasattr(value, "dtype") or value.dtype.kind not in "fiubO":
        return {}
    if value.dtype.kind != "O" or all(map(_is_list, value.flat)):
        return {name: held(value)}
    structs = [_fields(cell) for cell in value.flat]
    only_structs = (s or not np.size(c) for s, c in zip(structs, value.flat, strict=True))
    if value.size > 1 and any(structs) and all(only_structs):
        return flattened(name, _by_field(structs, value.shape))
    if value.size == 1:
        return flattened(name, value.item())
    if value.size > _MOST_NAMED_CELLS:
        return {name: held(value)}
    return _nested({f"{name}{{{n}}}": cell for n, cell in enumerate(value.T.flat, 1)})


def _nested(parts: dict[str, Any]) -> Variables:
    found: Variables = {}
    for name, part in parts.items():
        found |= flattened(name, _packed(part))
    return {name: replace(variable, is_minor=True) for name, variable in found.items()}


def _packed(value: Any) -> Any:
    """A field that is one number in each of an array of structs, as an array of numbers."""
    is_cells = isinstance(value, np.ndarray) and value.dtype.kind == "O"
    if is_cells and all(
        isinstance(c, np.ndarray) and c.size == 1 and _is_list(c) for c in value.flat
    ):
        return np.array([cell.item() for cell in value.flat]).reshape(value.shape)
    return value


def _is_list(cell: Any) -> bool:
    if not hasattr(cell, "dtype"):
        return False
    size = math.prod(cell.shape)
    return not size or (cell.dtype.kind in "fiub" and size == max(cell.shape, default=1))


def _fields(cell: Any) -> dict[str, Any]:
    """The fields of a cell that holds a single struct; else none."""
    if isinstance(cell, np.ndarray) and cell.dtype.names and cell.size == 1:
        return {field: cell[field].item() for field in cell.dtype.names}
    return cell if isinstance(cell, dict) else {}


def _by_field(structs: list[dict[str, Any]], shape: tuple[int, ...]) -> dict[str, Any]:
    return {
        field: np.fromiter((s.get(field, np.empty(0)) for s in structs), object).reshape(shape)
        for field in max(structs, key=len)
    }


def numpy_variables(path: Path) -> Variables:
    with parsing(path, "NumPy"):
        arrays = read_arrays(path)
        if {"format", "shape", "data"} <= set(arrays) and arrays["format"].dtype.kind in "SU":
            matrix = sparse.load_npz(path)
            return {"": held(matrix if matrix.format in ("csr", "csc") else matrix.tocsr())}
    return {name: held(array) for name, array in arrays.items() if array.dtype.kind in "fiub"}


def json_variables(path: Path) -> Variables:
    """A JSON file's arrays, with nested keys joined by dots. A list of objects is a first axis."""

    def arrays(name: str, value: Any, is_listed: bool) -> Iterator[tuple[str, Variable]]:
        if isinstance(value, dict):
            for key, part in value.items():
                yield from arrays(f"{name}.{key}".lstrip("."), part, is_listed)
        elif (keys := _keys(value)) is not None:
            yield from arrays(name, {key: _picked(value, key) for key in keys}, True)
        else:
            try:
                array = np.array(value)
            except ValueError:  # Lists of unequal length.
                return
            if array.dtype.kind in "fiu":
                yield name, replace(held(array), time_axis=-1 if is_listed else None)

    with parsing(path, "JSON"):
        return dict(arrays("", json.loads(path.read_bytes()), False))


def _keys(value: Any) -> list[str] | None:
    """The keys of the first object in nested lists; None if they hold no objects."""
    while isinstance(value, list) and value:
        value = value[0]
    return list(value) if isinstance(value, dict) else None


def _picked(value: Any, key: str) -> Any:
    if isinstance(value, list):
        return [_picked(item, key) for item in value]
    return value.get(key) if isinstance(value, dict) else None
