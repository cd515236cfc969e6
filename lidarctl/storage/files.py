"""Reading files as people save them, and writing so that nothing is lost."""

import codecs
import contextlib
import math
import os
import time
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from lidarctl.model.arrays import Array, Floats
from lidarctl.model.errors import InputError

_MAX_TEXT_BYTES = 16 << 20
MAX_ARRAY_BYTES = 8 << 30


def require_file(path: Path) -> None:
    """Refuse a path that is missing, a folder or empty."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the name and the folder.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Save or copy it again.")


def read_text(path: Path) -> str:
    """Decode by byte-order mark, else as UTF-8, else as Western Windows; line ends become LF."""
    require_file(path)
    if path.stat().st_size > _MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {_MAX_TEXT_BYTES >> 20} MB, so it is no settings file.")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 0 in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "mbcs" if os.name == "nt" else "cp1252", "latin-1"]
    for encoding in encodings:
        with contextlib.suppress(UnicodeError):
            text = data.decode(encoding)
            if "\0" not in text:
                return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")


def _read_npy(stream: IO[bytes], stored_bytes: int, name: str) -> Array:
    """Check what the header claims before anything is allocated."""
    major, _ = np.lib.format.read_magic(stream)
    read_header = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which are never loaded. Save numbers.")
    claimed = math.prod(shape) * dtype.itemsize
    if claimed > MAX_ARRAY_BYTES:
        raise InputError(
            f"{name} claims shape {shape}, over the limit of {MAX_ARRAY_BYTES >> 30} GB. Crop it."
        )
    if claimed > stored_bytes - stream.tell():
        raise InputError(f"{name} is truncated: shape {shape} needs more bytes. Copy it again.")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read_arrays(path: Path) -> dict[str, Array]:
    """Every array of a `.npz`, or the one of a `.npy` under the name ''. Never unpickles."""
    require_file(path)
    try:
        with path.open("rb") as stream:
            magic = stream.read(6)
            stream.seek(0)
            if magic == b"\x93NUMPY":
                return {"": _read_npy(stream, path.stat().st_size, str(path))}
            if not magic.startswith(b"PK"):
                raise InputError(f"{path} is no NumPy file. Save it with numpy.save or savez.")
            arrays = {}
            with zipfile.ZipFile(stream) as archive:
                for entry in archive.infolist():
                    name = entry.filename.removesuffix(".npy")
                    with archive.open(entry) as member:
                        arrays[name] = _read_npy(member, entry.file_size, f"'{name}' in {path}")
            return arrays
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged or truncated ({error}). Copy it again.") from error


def require_new(path: Path, overwrite: bool = False) -> None:
    """Refuse an output that exists already, or whose folder cannot be made."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --overwrite.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {path.parent}: {error.strerror}. Choose another."
        ) from error


def unused_path(path: Path) -> Path:
    """The path itself, or the first of `name-2`, `name-3`... that is free."""
    candidate, number = path, 1
    while candidate.exists():
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes `path`'s place only once it is whole and on the disk."""
    scratch = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        # On Windows a reader or a virus scanner can hold the old file for a moment.
        for attempts_left in reversed(range(20)):
            try:
                scratch.replace(path)
                break
            except PermissionError:
                if not attempts_left:
                    raise
                time.sleep(0.1)
    finally:
        scratch.unlink(missing_ok=True)


def as_image(array: Array, name: str, shape: tuple[int, ...] | None = None) -> Floats:
    """A 2-D array of numbers; given a shape, one of that shape or a single number."""
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} holds {array.dtype}, not real numbers.")
    if shape and array.size == 1:
        return np.full(shape, array.item(), np.float64)
    image = array if array.ndim == 2 else np.squeeze(array)
    if image.ndim != 2 or image.size == 0 or image.shape != (shape or image.shape):
        wanted = f"shape {shape}, or be one number" if shape else "rows and columns"
        raise InputError(f"{name} has shape {array.shape}. It must have {wanted}.")
    return image.astype(np.float64)
