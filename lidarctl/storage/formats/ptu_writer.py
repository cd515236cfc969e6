"""Writes raw PicoHarp T3 records as a PicoQuant `.ptu`, one measurement after another."""

import contextlib
import struct
import uuid
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path

import numpy as np

from lidarctl.model.arrays import Counts
from lidarctl.model.errors import InputError
from lidarctl.storage.files import write_at
from lidarctl.storage.formats.t3 import PULSES_PER_OVERFLOW

_MAGIC = struct.pack("8s8s", b"PQTTTR", b"1.0.00")
_PICOHARP_T3 = 0x00010303
_OVERFLOW = 0xF0000000
_EMPTY, _INTEGER, _REAL, _DATE, _TEXT = 0xFFFF0008, 0x10000008, 0x20000008, 0x21000008, 0x4001FFFF
_DAY_ZERO = datetime(1899, 12, 30)

_Value = int | float | str | datetime | None


def _tag(name: str, value: _Value) -> bytes:
    head = struct.pack("<32si", name.encode(), -1)
    if isinstance(value, str):
        text = value.encode("ascii", "replace")
        text += bytes(8 - len(text) % 8)
        return head + struct.pack("<Iq", _TEXT, len(text)) + text
    if isinstance(value, datetime):
        return head + struct.pack("<Id", _DATE, (value - _DAY_ZERO) / timedelta(days=1))
    if isinstance(value, float):
        return head + struct.pack("<Id", _REAL, value)
    return head + struct.pack("<Iq", _EMPTY if value is None else _INTEGER, value or 0)


class PtuWriter:
    """Writes a new file, and never replaces one. Faults of the disk are raised as `OSError`.

    Until `close`, the header counts 0 records, which tells readers to go on to the end of the file.
    """

    def __init__(
        self, path: Path, *, period_s: float, resolution_s: float, serial: str = ""
    ) -> None:
        self._period_s = period_s
        self._tags: dict[str, _Value] = {
            "File_GUID": f"{{{uuid.uuid4()}}}",
            "File_CreatingTime": datetime.now(),
            "CreatorSW_Name": "lidarctl",
            "CreatorSW_Version": version("lidarctl"),
            "HW_Type": "PicoHarp 300",
            "HW_SerialNo": serial,
            "Measurement_Mode": 3,
            "Measurement_SubMode": 1,
            "MeasDesc_Resolution": float(resolution_s),
            "MeasDesc_GlobalResolution": float(period_s),
            "TTResult_SyncRate": round(1 / period_s),
            "TTResultFormat_TTTRRecType": _PICOHARP_T3,
            "TTResultFormat_BitsPerRecord": 32,
        }
        self._records = self._overflows = 0
        self._measuring = False
        try:
            self._stream = Path(path).open("xb", buffering=0)  # noqa: SIM115
        except FileExistsError:
            raise InputError(f"{path} exists already. Choose another name.") from None
        header = self._header()
        self._start = len(header)
        try:
            write_at(self._stream, 0, header)
        except OSError:
            self._stream.close()
            raise

    def _header(self) -> bytes:
        duration_s = self._overflows * PULSES_PER_OVERFLOW * self._period_s
        tags = self._tags | {
            "MeasDesc_AcquisitionTime": round(duration_s * 1e3),
            "TTResult_NumberOfRecords": self._records,
            "Header_End": None,
        }
        return _MAGIC + b"".join(_tag(*item) for item in tags.items())

    def begin_measurement(self) -> tuple[int, int]:
        """Start the next measurement. Returns the number of its first record, and of its pulse 0.

        The instrument counts pulses from 0 in every measurement, so an overflow record follows
        each one, and time in the file never steps back.
        """
        self._end_measurement()
        self._measuring = True
        return self._records, self._overflows * PULSES_PER_OVERFLOW

    def extend(self, records: Counts) -> None:
        words = records.astype("<u4", copy=False)
        write_at(self._stream, self._start + 4 * self._records, words.tobytes())
        self._records += len(words)
        self._overflows += int(np.count_nonzero(words >> 16 == _OVERFLOW >> 16))

    def _end_measurement(self) -> None:
        if self._measuring:
            self.extend(np.array([_OVERFLOW], np.uint32))
        self._measuring = False

    def close(self) -> None:
        if not self._stream.closed:
            with self._stream:
                with contextlib.suppress(OSError):  # On a full disk the header still matters.
                    self._end_measurement()
                self._stream.truncate(self._start + 4 * self._records)
                write_at(self._stream, 0, self._header())
