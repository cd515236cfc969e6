"""Pictures as arrays: grey ones that hold a map, and photos."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.errors import InputError
from lidarctl.storage.files import read_errors, read_start, require_file

_MAX_PIXELS = 1 << 26  # A small file can unpack to any size.
_START_BYTES = 26  # Up to a PNG's bit depth and colour type, which are the last two.
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_START = b"\x89PNG"
_PHOTO_STARTS = (b"\xff\xd8\xff", b"BM", b"RIFF", b"GIF8")
_DAMAGED = "is damaged, or not the picture it claims ({})."


class ColourPicture(InputError):
    """A picture shows a scene, or a map in false colours, where a map's values were expected."""


def is_picture(path: Path) -> bool:
    """Whether a file begins as a picture does, whatever it is called."""
    return read_start(path, _START_BYTES).startswith((*_TIFF_STARTS, _PNG_START, *_PHOTO_STARTS))


def _check_size(path: Path, pixels: int) -> None:
    if pixels > _MAX_PIXELS:
        raise InputError(f"{path} has over {_MAX_PIXELS:,} pixels. Scale it down.")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image  # Here, as it would slow the start of every scan.

    with Image.open(path) as picture:
        _check_size(path, picture.width * picture.height)
        yield picture


def _by_pillow(path: Path, deep_colour: bool) -> Array:
    """Pillow gives only the high byte of 16-bit colour, so the low one is decoded separately."""
    with _opened(path) as picture:
        values = np.asarray(picture.convert("RGBA") if picture.mode == "P" else picture)
    if not deep_colour:
        return values
    with _opened(path) as picture:
        if picture.format != "PNG" or picture.tile[0][3] not in ("RGB;16B", "RGBA;16B"):
            raise InputError(f"{path} has several 16-bit channels. Save it with one, as grey.")
        picture.tile = [(*tile[:3], tile[3].replace("16B", "16L")) for tile in picture.tile]
        return np.asarray(values.astype(np.uint16) << 8 | np.asarray(picture))


def _read_tiff(path: Path) -> Array:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, page = tiff.series[0], tiff.pages.first
        _check_size(path, series.size // page.samplesperpixel)
        if series.size != page.size:
            raise InputError(f"{path} is a stack of shape {series.shape}. Save one picture of it.")
        try:
            values = page.asarray()
        except (ValueError, ImportError, NotImplementedError):  # LZW wants another package.
            return _by_pillow(path, page.samplesperpixel > 1 and page.bitspersample > 8)
        return np.moveaxis(values, page.axes.index("S"), -1) if "S" in page.axes else values


def read_picture(path: Path) -> Array:
    """The values of a grey PNG or TIFF, even if saved as colour. Transparent pixels are NaN."""
    start = read_start(path, _START_BYTES)
    if start.startswith(_PHOTO_STARTS):
        raise ColourPicture(f"{path} is a photo, not a depth map.")
    with read_errors(path, _DAMAGED):
        if start.startswith(_TIFF_STARTS):
            values = _read_tiff(path)
        else:
            values = _by_pillow(path, start[24:] in (b"\x10\x02", b"\x10\x04", b"\x10\x06"))
    if values.ndim == 2:
        return values
    grey, has_alpha = values[..., 0], values.shape[2] in (2, 4)
    colours = values[..., :-1] if has_alpha else values
    if not np.array_equal(colours, np.broadcast_to(grey[..., None], colours.shape), equal_nan=True):
        raise ColourPicture(f"{path} is in colour, so it is no depth map.")
    is_clear = has_alpha & (values[..., -1] == 0)
    return np.where(is_clear, np.nan, grey) if is_clear.any() else grey


def read_photo(path: Path) -> Any:
    """A Pillow image in 8-bit RGB, upright as its orientation tag says."""
    from PIL import Image, ImageOps

    require_file(path)
    with read_errors(path, _DAMAGED), _opened(path) as stored:
        upright = ImageOps.exif_transpose(stored)
        if upright.mode.startswith(("I", "F")):  # A lab camera's; Pillow would clip it at 255.
            values = np.nan_to_num(np.asarray(upright, np.float64)).clip(0)
            upright = Image.fromarray((values * 255 / (values.max() or 1)).astype(np.uint8))
        return upright.convert("RGB")
