"""PicoQuant's 32-bit records, of every instrument. ptufile decodes them."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import ptufile
from ptufile import PtuRecordType

from lidarctl.model.arrays import Array
from lidarctl.model.errors import InputError
from lidarctl.storage.formats.events import stream
from lidarctl.storage.formats.events.stream import Events

_MAX_RECORDS = 2**31  # They fill 8 GB, the limit of an array.
_EMPTY_PTU = struct.pack("<8s8s32siI8x", b"PQTTTR", b"1.0.00", b"Header_End", -1, 0xFFFF0008)
_PHOTON_AT_ZERO = np.uint32(1 << 28)
"""A photon at time 0 in every type of record. Appended, it reads back the overflows before it."""
_MOST_BACKWARD, _LEAST_FORWARD = 0.02, 0.2  # Shares of the steps in time between real records.
_SAMPLE = 4096  # Records that are enough to tell their type by.


@dataclass(frozen=True)
class RecordFile:
    """A file's records: `count` of them, from byte `start`."""

    path: Path
    type: PtuRecordType
    start: int
    count: int

    @property
    def is_t3(self) -> bool:
        return self.type.name.endswith("T3")

    @property
    def is_picoharp(self) -> bool:
        return self.type in (PtuRecordType.PicoHarpT3, PtuRecordType.PicoHarpT2)

    @property
    def codes(self) -> int:
        return 1 << (12 if self.is_picoharp else 15)

    def words(self, first: int, most: int) -> Array:
        count = min(most, self.count - first)
        return np.fromfile(self.path, "<u4", count, offset=self.start + 4 * first)

    def events(self) -> Iterator[Events]:
        """Decode them. T3 channels count from 1. In T2, `pulse` is in ticks, and 0 is the sync."""
        decoder = ptufile.PtuFile(io.BytesIO(_EMPTY_PTU))
        decoder.tags.update(TTResultFormat_TTTRRecType=self.type, Measurement_Mode=2 + self.is_t3)
        elapsed = 0
        for first in range(0, self.count, stream.EVENTS_AT_ONCE):
            words = self.words(first, stream.EVENTS_AT_ONCE)
            decoded = decoder.decode_records(np.append(words, _PHOTON_AT_ZERO))
            time = decoded["time"][:-1].astype(np.int64) + elapsed
            elapsed, decoded = elapsed + int(decoded["time"][-1]), decoded[:-1]
            is_photon, is_marker = decoded["channel"] >= 0, decoded["marker"] > 0
            channel = decoded["channel"][is_photon] + self.is_t3
            if not self.is_t3 and not self.is_picoharp:
                channel += words[is_photon] >> 31 == 0  # ptufile calls sync and input 1 both 0.
            code = decoded["dtime"][is_photon] if self.is_t3 else np.empty(0, np.int16)
            markers = time[is_marker], decoded["marker"][is_marker]
            yield Events(time[is_photon], code, channel, *markers, int(time.max()))

    def look_real(self) -> bool:
        """Whether the first of them have the form of this type, and their time goes forward."""
        sample = replace(self, count=min(self.count, _SAMPLE))
        if not len(words := sample.words(0, _SAMPLE)):
            return False
        if self.is_picoharp:  # Four router channels, and 15 for overflows and markers.
            source = words >> 28
            valid = (source >= self.is_t3) & (source <= 4) | (source == 15)
        else:  # 64 channels, then the sync and 15 marker patterns, and 127 for overflows.
            source = words >> 25
            valid = (source < 64 + 16) | (source == 127)
        steps = np.diff(next(sample.events()).pulse)
        backward, forward = (steps < 0).sum(), (steps > 0).sum()
        rises = backward <= _MOST_BACKWARD * len(steps) and forward >= _LEAST_FORWARD * len(steps)
        return bool(valid.all() and rises)


def find_records(
    path: Path, kind: PtuRecordType, start: int, claimed: int
) -> tuple[RecordFile, list[str]]:
    """The records that are there, with a notice if the header has `claimed` more or fewer."""
    stored, broken = divmod(path.stat().st_size - start, 4)
    if (most := max(claimed, stored)) > _MAX_RECORDS:
        raise InputError(f"{path} claims {most:,} records, over the limit of {_MAX_RECORDS:,}.")
    if stored < 0 or (claimed > 0 and not stored):
        raise InputError(f"{path} is truncated: it ends before its first record. Copy it again.")
    records, notices = RecordFile(path, kind, start, stored), []
    if claimed > stored or (broken and claimed <= 0):
        cut = f"holds {stored:,} of {claimed:,} records" if claimed > 0 else "ends inside a record"
        notices = [f"The file is truncated: it {cut}. What is there was read."]
    elif 0 < claimed < stored:  # A count of 0 says nothing.
        surplus = f"The header counts {claimed:,} records, and {stored - claimed:,} more follow."
        if RecordFile(path, kind, start + 4 * (claimed - 1), stored - claimed + 1).look_real():
            notices = [f"{surplus} They were read too."]
        else:
            records = replace(records, count=claimed)
            notices = [f"{surplus} They do not look like records, and were left out."]
    return records, notices


def guess_t3_type(path: Path, start: int = 0) -> PtuRecordType | None:
    """The type of T3 records without a header. All later instruments share the HydraHarp's."""
    count = (path.stat().st_size - start) // 4
    for kind in (PtuRecordType.PicoHarpT3, PtuRecordType.HydraHarp2T3):
        records = RecordFile(path, kind, start, min(count, _SAMPLE))
        if not records.look_real():
            continue
        sample = next(records.events())
        # A table of slowly rising numbers would pass for HydraHarp records, but has no overflow.
        if len(sample.pulse) >= 8 and (records.is_picoharp or sample.last_pulse >= 1 << 10):
            return kind
    return None
