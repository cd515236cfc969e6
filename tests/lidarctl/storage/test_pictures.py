import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

from lidarctl import InputError
from lidarctl.storage.pictures import ColourPicture, read_photo, read_picture

DEEP = np.random.default_rng(0).integers(1, 65_536, (5, 7)).astype(np.uint16)
GREY = (DEEP >> 8).astype(np.uint8)


def deep_colour_png(path, values):
    """Pillow cannot write these."""

    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    rows = b"".join(b"\0" + np.repeat(row, 3).astype(">u2").tobytes() for row in values)
    header = struct.pack(">IIBBBBB", *values.shape[::-1], 16, 2, 0, 0, 0)
    parts = chunk(b"IHDR", header), chunk(b"IDAT", zlib.compress(rows)), chunk(b"IEND", b"")
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))


def in_mode(mode, form="PNG", **options):
    def save(path, values):
        picture = Image.fromarray(values)
        (picture.convert(mode) if mode else picture).save(path, form, **options)

    return save


@pytest.mark.parametrize(
    ("values", "save"),
    [
        (DEEP, in_mode(None)),
        (DEEP, deep_colour_png),
        (DEEP, in_mode(None, "TIFF", compression="tiff_lzw")),
        (DEEP.astype(np.float32) / 7, in_mode(None, "TIFF", compression="tiff_lzw")),
        (DEEP, lambda path, v: tifffile.imwrite(path, np.stack([v] * 3), photometric="rgb")),
        (GREY, in_mode("RGB", "TIFF", compression="tiff_lzw")),
        *[(GREY, in_mode(mode)) for mode in ("L", "LA", "P", "RGB", "RGBA")],
    ],
)
def test_a_map_comes_back_exactly_whatever_it_is_called(tmp_path, values, save):
    save(tmp_path / "map.jpg", values)
    np.testing.assert_array_equal(read_picture(tmp_path / "map.jpg"), values)
    (tmp_path / "cut").write_bytes((tmp_path / "map.jpg").read_bytes()[:60])
    with pytest.raises(InputError, match="damaged"):
        read_picture(tmp_path / "cut")


def test_transparent_pixels_have_no_value_and_colour_is_refused(tmp_path):
    Image.fromarray(np.stack([GREY, GREY, GREY, GREY // 128 * 255], -1)).save(tmp_path / "a.png")
    np.testing.assert_array_equal(np.isnan(read_picture(tmp_path / "a.png")), GREY < 128)
    Image.fromarray(np.stack([GREY, GREY, ~GREY], -1)).save(tmp_path / "a.png")
    with pytest.raises(ColourPicture):
        read_picture(tmp_path / "a.png")


def test_a_photo_is_turned_upright_and_scaled(tmp_path):
    tags = Image.Exif()
    tags[0x0112] = 6
    Image.fromarray(np.rot90(DEEP // 16)).save(tmp_path / "a.png", exif=tags)
    upright = np.asarray(read_photo(tmp_path / "a.png"))
    np.testing.assert_allclose(upright[..., 1], DEEP / DEEP.max() * 255, atol=1.1)
