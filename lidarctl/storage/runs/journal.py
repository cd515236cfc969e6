"""The append-only file that holds a run's pixels until they are in its HDF5 file.

After a first line of magic, version and the token of its HDF5 file come entries:
`length (u32), CRC-32 (u32), payload`. A payload is a line of JSON, then the arrays it announces:
finished pixels, or from version 3 on the visits of a sweep's strokes, which add to their pixels.
Reading stops at the first entry that is cut short or fails its check.
"""

import contextlib
import json
import os
import re
import struct
import threading
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from lidarctl.inference.counting.visits import Visits
from lidarctl.inference.posterior.results import PIXEL, unscanned
from lidarctl.model.arrays import Array, Counts, Ints
from lidarctl.storage.files import write_at

_PREFIX = struct.Struct("<II")
_SYNC_INTERVAL_S = 0.5  # The most that a power cut loses. Shorter would keep the disk busy.
FORMAT_VERSION = 4
_FLOATS_1 = (
    "depth_m", "confidence", "entropy_bits", "signal_per_pulse", "ambient_per_ns", "exposure_s",
    "depth_sigma_m", "no_return",
)  # fmt: skip
_INTEGERS_1 = ("cycles", "<i8"), ("order", "<i4"), ("visits", "<i4")
_FLOATS_2 = "second_depth_m", "second_confidence", "second_signal_per_pulse"
_RECORD_1 = np.dtype([*((name, "<f8") for name in _FLOATS_1), *_INTEGERS_1])
_RECORD_2 = np.dtype([*_RECORD_1.descr, *((name, "<f8") for name in _FLOATS_2)])
_RECORDS = {1: _RECORD_1, 2: _RECORD_2, 3: _RECORD_2, 4: PIXEL}
"""A pixel's result in each version."""
_VISIT = np.dtype([("row", "<u2"), ("column", "<u2"), ("end", "<u4"), ("exposure_s", "<f8")])


def journal_path(run_path: Path) -> Path:
    return run_path.with_name(run_path.name + ".journal")


def _first_line(token: str, version: int = FORMAT_VERSION) -> bytes:
    return f"lidarctl journal {version} {token}\n".encode()


def _read_version(stream: IO[bytes], token: str) -> int:
    """The journal's format version. One without this token is as good as absent."""
    line = stream.readline(200)
    for version in _RECORDS:
        if line == _first_line(token, version):
            return version
    raise FileNotFoundError(stream.name)


@dataclass(frozen=True, eq=False)
class JournalEntry:
    """What one `append` wrote: changes to the run's account, and any finished pixels or visits."""

    changes: dict[str, Any]
    places: Ints
    results: Array
    planes: list[tuple[int, int]]
    """Where the detections, armed counts and gates begin in the file, and their item sizes."""
    end: int
    priors: Array | None = None
    """`[i, surface, code]`, for the pixels of a sweep."""
    visits: Visits | None = None
    start: int = 0
    """Of the payload in the file."""


def _parse(payload: bytes, start: int, bins: int, version: int = FORMAT_VERSION) -> JournalEntry:
    at = payload.index(b"\n") + 1
    head = json.loads(payload[:at])
    count, end = head["pixels"], start + len(payload)
    if "visits" in head:
        visits, none = _parse_visits(payload, at, head), np.zeros((0, 2), np.int64)
        return JournalEntry(head["changes"], none, unscanned((0,)), [], end, None, visits, start)
    places = np.frombuffer(payload, "<i8", 2 * count, at).reshape(count, 2)
    results = np.frombuffer(payload, _RECORDS[version], count, at + places.nbytes)
    at += places.nbytes + results.nbytes
    if results.dtype != PIXEL:
        old, results = results, unscanned((count,))
        results[list(old.dtype.names or ())] = old
    planes = []
    for size in head["item_sizes"]:
        planes.append((start + at, size))
        at += count * bins * size
    priors = None
    if "priors" in head:
        priors = np.frombuffer(payload, np.uint8, offset=at).reshape(count, *head["priors"])
    return JournalEntry(head["changes"], places, results, planes, end, priors)


def _parse_visits(payload: bytes, at: int, head: dict[str, Any]) -> Visits:
    table = np.frombuffer(payload, _VISIT, head["visits"], at)
    places = np.stack([table["row"], table["column"]], axis=1).astype(np.int64)
    packed = np.frombuffer(payload, np.uint8, offset=at + table.nbytes)
    ends = np.minimum(table["end"], len(packed)).astype(np.int64)
    return Visits(places, table["exposure_s"].astype(np.float64), ends, packed, head["varying"])


def token_of(path: Path) -> str | None:
    """None if the file is missing, or is no journal of a version that is known."""
    with contextlib.suppress(OSError), path.open("rb") as stream:
        match = re.fullmatch(rb"lidarctl journal (\d+) (\w+)\n", stream.readline(200))
        if match and int(match[1]) in _RECORDS:
            return match[2].decode()
    return None


def holds_pixels(path: Path) -> bool:
    """Whether a file is a journal with a pixel or a stroke. This needs no run file."""
    payloads = _payloads(path, token) if (token := token_of(path)) else ()
    with contextlib.suppress(FileNotFoundError):  # Its scan has ended just now.
        heads = (json.loads(data[: data.index(b"\n")]) for data, *_ in payloads)
        return any(head["pixels"] or "visits" in head for head in heads)
    return False


def read_entries(path: Path, token: str, bins: int) -> Iterator[JournalEntry]:
    """The sound entries. Raises `FileNotFoundError` if there is no journal with this token."""
    for payload, start, version in _payloads(path, token):
        yield _parse(payload, start, bins, version)


def _payloads(path: Path, token: str) -> Iterator[tuple[bytes, int, int]]:
    """Each sound payload, its place in the file, and the journal's version."""
    with path.open("rb") as stream:
        size = os.fstat(stream.fileno()).st_size
        version = _read_version(stream, token)
        while len(prefix := stream.read(_PREFIX.size)) == _PREFIX.size:
            length, checksum = _PREFIX.unpack(prefix)
            start = stream.tell()
            if not 0 < length <= size - start:
                return
            payload = stream.read(length)
            if zlib.crc32(payload) != checksum:
                return
            yield payload, start, version


def read_counts(
    path: Path, token: str, planes: list[tuple[int, int]], places: Array, bins: int
) -> Counts:
    """`[pixel, kind, bin]` of the pixels at these places in one entry.

    Raises `FileNotFoundError` if the journal with this token is gone.
    """
    first, last = int(places.min()), int(places.max())
    counts = np.empty((len(places), len(planes), bins), np.uint32)
    with path.open("rb") as stream:
        _read_version(stream, token)
        for kind, (start, size) in enumerate(planes):
            stream.seek(start + first * bins * size)
            data = stream.read((last - first + 1) * bins * size)
            counts[:, kind] = np.frombuffer(data, f"<u{size}").reshape(-1, bins)[places - first]
    return counts


def read_visits(path: Path, token: str, spans: Sequence[tuple[int, int]]) -> Iterator[Visits]:
    """Of the entries with these starts and ends. Raises `FileNotFoundError` likewise."""
    with path.open("rb") as stream:
        _read_version(stream, token)
        for start, end in spans:
            stream.seek(start)
            if visits := _parse(stream.read(end - start), start, 0).visits:
                yield visits


class JournalWriter:
    """Hands each entry to the system at once, which survives a kill.

    A thread pushes it to the disk twice a second, which survives a power cut.
    """

    def __init__(self, path: Path, token: str, bins: int, sound_bytes: int = 0) -> None:
        self._bins = bins
        self._stream = path.open("r+b" if sound_bytes else "wb", buffering=0)
        self._end = sound_bytes
        self._closed = threading.Event()
        self._failure: OSError | None = None
        try:
            self._stream.truncate(sound_bytes)
            if not sound_bytes:
                self._write(_first_line(token))
        except OSError:
            self._stream.close()
            raise
        self._syncer = threading.Thread(target=self._keep_syncing, name="journal", daemon=True)
        self._syncer.start()

    def _keep_syncing(self) -> None:
        synced = 0
        while not self._closed.wait(_SYNC_INTERVAL_S):
            if synced != self._end:
                synced = self._end
                try:
                    os.fsync(self._stream.fileno())
                except OSError as error:
                    self._failure = error

    def _write(self, *parts: bytes) -> None:
        end = self._end
        for part in parts:
            write_at(self._stream, end, part)
            end += len(part)
        self._end = end  # Only once all is written.

    def append(self, changes: dict[str, Any], *finished: Array) -> JournalEntry:
        """Write changes to the account, and any `finished` pixels' places, results and counts.

        The pixels of a sweep also have their coded priors.
        """
        head: dict[str, Any] = {"changes": changes, "pixels": 0, "item_sizes": []}
        if not finished:
            return self._append(head, [])
        places, results, counts, *priors = finished
        planes = [
            plane.astype(np.min_scalar_type(plane.max()).newbyteorder("<"))
            for plane in counts.transpose(1, 0, 2)
        ]
        head |= {"pixels": len(places), "item_sizes": [plane.itemsize for plane in planes]}
        head |= {"priors": priors[0].shape[1:]} if priors else {}
        return self._append(head, [places.astype("<i8"), results, *planes, *priors])

    def append_visits(self, changes: dict[str, Any], visits: Visits) -> JournalEntry:
        table = np.zeros(len(visits.places), _VISIT)
        table["row"], table["column"] = visits.places.T
        table["end"], table["exposure_s"] = visits.ends, visits.exposure_s
        head = {"changes": changes, "pixels": 0, "visits": len(table), "varying": visits.varying}
        return self._append(head, [table, visits.packed])

    def _append(self, head: dict[str, Any], arrays: list[Array]) -> JournalEntry:
        if self._failure:
            failure, self._failure = self._failure, None
            raise failure
        line = json.dumps(head).encode() + b"\n"
        payload = b"".join([line, *(np.ascontiguousarray(array).data for array in arrays)])
        start = self._end + _PREFIX.size
        self._write(_PREFIX.pack(len(payload), zlib.crc32(payload)), payload)
        return _parse(payload, start, self._bins)

    def close(self) -> None:
        self._closed.set()
        self._syncer.join()
        self._stream.close()
