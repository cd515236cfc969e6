"""The variables of MATLAB files up to version 7.2, through scipy."""

import contextlib
import mmap
import struct
from functools import partial
from pathlib import Path
from typing import Any

from scipy import sparse

from lidarctl.model.errors import InputError
from lidarctl.storage.files import parsing
from lidarctl.storage.formats.arrays.variables import Variable, Variables, flattened

_DATA_TAGS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # The format's types of numbers and text.
_MATRIX_TAG, _COMPRESSED_TAG = 14, 15
_ITEM_BYTES = {"double": 8, "single": 4, "cell": 8, "struct": 8, "logical": 1, "sparse": 0} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_OPAQUE = ("cell", "struct", "logical", "sparse")
"""What these hold shows only once they are read. A logical matrix may be sparse."""


def matlab_variables(path: Path) -> Variables:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Any:
        with parsing(path, "MATLAB"), path.open("rb") as stream:
            value = loadmat(stream, variable_names=[name])[name]
            if isinstance(value, str):  # How scipy reports a variable that it could not read.
                raise ValueError(value)
            if sparse.issparse(value):
                value.check_format()
            return value

    found: Variables = {}
    with parsing(path, "MATLAB"), path.open("rb") as stream:
        with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
            _check_elements(data, "<" if data[126:128] == b"IM" else ">", 128, len(data), True)
        for name, shape, kind in whosmat(stream):
            if kind not in _ITEM_BYTES:
                continue
            is_cells = kind in ("cell", "struct")
            unread = Variable(
                shape, is_cells, _ITEM_BYTES[kind], partial(load, name), is_minor=kind == "struct"
            )
            parts = {name: unread}
            if kind in _OPAQUE:
                # One that cannot be read matters only if it is chosen, and then fails again.
                with contextlib.suppress(InputError):
                    value = unread.read(name)
                    parts = flattened(name, value.astype(bool) if kind == "logical" else value)
            found |= parts
    return found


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
            # Classes 4 to 15 are text, sparse (5) and numbers. They have 4 parts, and sparse 6.
            is_plain, is_complex = 4 <= flags & 0xFF <= 15, flags >> 11 & 1
            parts = _check_elements(data, order, place + 8, stop, not is_plain)
            if is_plain and parts < (6 if flags & 0xFF == 5 else 4) + is_complex:
                raise ValueError(f"the array at byte {place:,} lacks its values")
        place, count = stop + (0 if kind == _COMPRESSED_TAG else -length % 8), count + 1
    return count
