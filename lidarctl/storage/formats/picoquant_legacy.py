"""PicoQuant's files with a fixed header: `.pt3`, `.pt2`, `.phd`, `.ht3` and `.ht2`.

Each field is read at its byte offset in the header, with its `struct` format.
"""

import struct
from pathlib import Path
from typing import IO, Any

from ptufile import PtuRecordType

from lidarctl.model.digits import rounded
from lidarctl.model.errors import InputError
from lidarctl.storage.files import parsing
from lidarctl.storage.formats.curves import Curve, curve_recording
from lidarctl.storage.formats.events.records import find_records
from lidarctl.storage.formats.events.stream import Layout, Stream
from lidarctl.storage.formats.options import ReadingOptions
from lidarctl.storage.formats.picoquant import (
    offset_s_of,
    period_of,
    read_counts,
    read_records,
    stated,
)
from lidarctl.storage.formats.recording import Recording

_HISTOGRAMS = 0  # The header's measurement mode. 2 is T2, and 3 is T3.
_RECORD_TYPES = {
    ("PicoHarp 300", "2.0", 2): PtuRecordType.PicoHarpT2,
    ("PicoHarp 300", "2.0", 3): PtuRecordType.PicoHarpT3,
    ("HydraHarp", "1.0", 2): PtuRecordType.HydraHarpT2,
    ("HydraHarp", "1.0", 3): PtuRecordType.HydraHarpT3,
    ("HydraHarp", "2.0", 2): PtuRecordType.HydraHarp2T2,
    ("HydraHarp", "2.0", 3): PtuRecordType.HydraHarp2T3,
}
_PICOHARP_HEADER_BYTES, _CURVE_HEADER_BYTES = 692, 172
_LASER_SCANNER = 3  # The second word of an image header says what scanned.


def _at(file: IO[bytes], place: int, form: str) -> tuple[Any, ...]:
    file.seek(place)
    return struct.unpack(form, file.read(struct.calcsize(form)))


def _seconds(single_ns: float) -> float | None:
    """A bin width, rounded: it is stored in single precision, which makes 16 ps 16.0000008."""
    return stated(single_ns) and rounded(single_ns / 1e9, 6)


def read_legacy(path: Path, options: ReadingOptions) -> Recording:
    with parsing(path, "PicoQuant"), path.open("rb") as file:
        name, version = (t.split(b"\0")[0].decode("latin-1").strip() for t in _at(file, 0, "16s6s"))
        is_picoharp = name == "PicoHarp 300"
        (mode,) = _at(file, 348 if is_picoharp else 340, "<i")
        if is_picoharp and (version, mode) == ("2.0", _HISTOGRAMS):
            return curve_recording(path, "PicoHarp histograms (.phd)", _curves(path, file), options)
        if not (kind := _RECORD_TYPES.get((name, version, mode))):
            raise InputError(
                f"{path} is an unsupported {name} file, of format {version} and mode {mode}. Open "
                "it in PicoQuant's software, and save it as .ptu or .phu, or its curves as text."
            )
        if is_picoharp:
            unit_s = _seconds(*_at(file, 584, "<f")) if mode == 3 else 4e-12
            rate_hz, claimed, image_words = _at(file, 704, "<i12xii")
        else:
            unit_s = stated(_at(file, 352, "<d")[0] / 1e12) if mode == 3 else 1e-12
            (inputs,) = _at(file, 664, "<i")
            rate_hz, image_words, claimed = _at(file, 696 + 20 * inputs, "<i8xiq")
        if image_words < 0:
            raise ValueError(f"its image header has {image_words} words")
        start = file.tell() + 4 * image_words
        layout = _layout(_at(file, file.tell(), f"<{min(image_words, 8)}i"))
        (offset_ns,) = _at(file, 360, "<i")
    records, notices = find_records(path, kind, start, claimed)
    stream = Stream(
        f"{name.split()[0]} T{mode} {{}} (.{name[0].lower()}t{mode})",
        records.events,
        records.codes,
        unit_s,
        period_of(rate_hz) if mode == 3 else None,
        layout=layout,
        notices=notices,
    )
    return read_records(records, stream, rate_hz, offset_s_of(offset_ns), options)


def _layout(words: tuple[int, ...]) -> Layout:
    """Only a laser scanner's image header is known. A piezo stage's gives no size."""
    if len(words) < 8 or words[0] < 2 or words[1] != _LASER_SCANNER:
        return Layout()
    frame, start, stop, pattern, columns, rows = (max(word, 0) for word in words[2:])
    return Layout(rows, columns, (start, stop, frame), two_way=pattern == 1)


def _curves(path: Path, file: IO[bytes]) -> list[Curve]:
    curves = []
    for number in range(_at(file, 328, "<i")[0]):
        place = _PICOHARP_HEADER_BYTES + number * _CURVE_HEADER_BYTES
        offset_ns, width_ns, bins, rate_hz, start = _at(file, place + 56, "<i32xfi12xi20xi")
        counts, offset_s = read_counts(path, start, bins), offset_s_of(offset_ns)
        curves.append(Curve(counts, _seconds(width_ns), period_of(rate_hz), offset_s=offset_s))
    return curves
