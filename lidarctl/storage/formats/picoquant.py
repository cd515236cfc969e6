"""PicoQuant's files: `.ptu` and `.phu` through ptufile, legacy `.pt3`, and raw T3 streams."""

import functools
import logging
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import ptufile

from lidarctl.model.arrays import Array
from lidarctl.model.errors import InputError
from lidarctl.storage.formats.recording import Photons, Recording, check_image_size
from lidarctl.storage.formats.t3 import CODES, T3Decoder
from lidarctl.storage.formats.variables import parsing

_MAX_RECORDS = 2**31
_RECORDS_AT_ONCE = 1 << 22
_STRIP_BINS = 1 << 26
_PT3_HEADER_BYTES = 728
_ROUTER_CHANNELS = 4

# Faults are reported here as errors, so its remarks on untidy headers need not reach the terminal.
logging.getLogger("ptufile").addHandler(logging.NullHandler())


def _check_records(path: Path, claimed: int, start: int) -> None:
    if claimed > _MAX_RECORDS:
        raise InputError(f"{path} claims {claimed:,} records, over the limit of {_MAX_RECORDS:,}.")
    stored = (path.stat().st_size - start) // 4
    if not 0 <= claimed <= stored:
        raise InputError(
            f"{path} is truncated: it claims {claimed:,} records and holds {max(stored, 0):,}. "
            "Copy it again."
        )


def _positive(value: float, name: str) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"its {name} is {value}")
    return float(value)


@contextmanager
def _opened_ptu(path: Path) -> Iterator[Any]:
    with parsing(path, "PTU"), path.open("rb") as stream:
        ptu = ptufile.PtuFile(stream)
        _check_records(path, ptu.number_records, ptu.record_offset)
        for tag in ("ImgHdr_LineStart", "ImgHdr_LineStop", "ImgHdr_Frame"):
            if not 0 <= ptu.tags.get(tag, 1) <= 32:
                raise ValueError(f"{tag} names marker {ptu.tags[tag]}")
        if ptu.is_image:
            check_image_size(path, ptu.tags["ImgHdr_PixY"], ptu.tags["ImgHdr_PixX"])
        yield ptu


def _ptu_facts(ptu: Any) -> dict[str, Any]:
    photons = int(ptu.number_photons) if ptu.number_records else 0
    return {
        "instrument": str(ptu.tags.get("HW_Type", "not stated")),
        "records": ptu.number_records,
        "photons": photons,
        "markers": int(ptu.number_markers) if ptu.number_records else 0,
        # T3 channels as the instrument's own software numbers them.
        "channels": [int(c) + ptu.is_t3 for c in ptu.active_channels] if photons else [],
        "duration_s": float(ptu.acquisition_time) if ptu.number_records else 0.0,
    }


def describe_t2(path: Path) -> dict[str, Any] | None:
    """None for a T3 file."""
    with _opened_ptu(path) as ptu:
        if ptu.is_t3:
            return None
        tick_s = _positive(ptu.global_resolution, "resolution")
        return {"kind": "PicoQuant T2 time tags (.ptu)", **_ptu_facts(ptu), "tick_s": tick_s}


def describe_phu(path: Path) -> dict[str, Any]:
    with parsing(path, "PHU"), path.open("rb") as stream:
        phu = ptufile.PhuFile(stream)
        lengths = phu.tags["HistResDscr_HistogramBins"]
        for start, bins in zip(phu.tags["HistResDscr_DataOffset"], lengths, strict=True):
            _check_records(path, bins, start)
        totals = [int(curve.sum(dtype=np.int64)) for curve in phu.histograms()]
        return {
            "kind": "PicoQuant histograms (.phu)",
            "instrument": str(phu.tags.get("HW_Type", "not stated")),
            "curves": len(totals),
            "bins": max(lengths),
            "bin_width_s": _positive(phu.tcspc_resolution, "resolution"),
            "photons": sum(totals),
            "markers": 0,
            "photons_by_curve": totals,
        }


def _check_channel(path: Path, channel: int | None, channels: list[int]) -> None:
    if channel is not None and channel not in channels:
        raise InputError(f"--channel {channel}: {path} has photons only on channels {channels}.")


def _point(kind: str, histogram: Array, codes: int, **fields: Any) -> Recording:
    photons = Photons.of_histograms(histogram[None])
    last = codes if fields.get("period_s") else int(photons.time.max(initial=0)) + 1
    return Recording(kind, (1, 1), lambda _: photons, (0, last), **fields)


def read_ptu(path: Path, channel: int | None) -> Recording:
    with _opened_ptu(path) as ptu:
        if not ptu.is_t3:
            raise InputError(
                f"{path} holds T2 time tags, which are not timed from a laser pulse. Record in T3 "
                "mode; lidarctl info describes this file."
            )
        facts, codes = _ptu_facts(ptu), ptu.number_bins_max
        _check_channel(path, channel, facts["channels"])
        fields = {
            "unit_s": _positive(ptu.tcspc_resolution, "resolution"),
            "period_s": _positive(ptu.global_resolution, "period"),
            "facts": facts,
        }
        if ptu.is_image and facts["photons"] and ptu.number_lines:
            return _ptu_image(path, ptu, channel, fields)
        histogram, records = np.zeros(codes, np.int64), ptu.read_records()
        for start in range(0, len(records), _RECORDS_AT_ONCE):
            events = ptu.decode_records(records[start : start + _RECORDS_AT_ONCE])
            kept = events["channel"] >= 0 if channel is None else events["channel"] == channel - 1
            histogram += np.bincount(events["dtime"][kept], minlength=codes)
        pulses = int(ptu.global_acquisition_time) + 1 if len(records) else None
        return _point("PicoQuant T3 point (.ptu)", histogram, codes, pulses=pulses, **fields)


def _ptu_image(path: Path, ptu: Any, channel: int | None, fields: dict[str, Any]) -> Recording:
    """All frames summed. A strip at a time, as the whole cube can take many gigabytes."""
    frames, rows, columns, _, bins = ptu.shape
    height = max(_STRIP_BINS // (columns * bins), 1)
    index = -1 if channel is None else channel - fields["facts"]["channels"][0]
    fields["facts"]["frames"] = frames

    @functools.lru_cache(1)
    def strip(first: int) -> Array:
        with _opened_ptu(path) as again:
            lines = slice(first, min(first + height, rows))
            cube = again.decode_image([None, lines], frame=-1, channel=index, dtype=np.uint32)
            return np.asarray(cube[0, :, :, 0])

    return Recording(
        "PicoQuant T3 image (.ptu)",
        (rows, columns),
        lambda row: Photons.of_histograms(strip(row - row % height)[row % height]),
        (0, ptu.number_bins_max),
        pulses=frames * ptu.global_pixel_time,
        **fields,
    )


def _read_records(
    path: Path, kind: str, start: int, count: int, channel: int | None, **fields: Any
) -> Recording:
    _check_records(path, count, start)
    decoder, histograms = T3Decoder(), np.zeros(16 * CODES, np.int64)
    markers = pulses = 0
    for first in range(0, count, _RECORDS_AT_ONCE):
        size = min(_RECORDS_AT_ONCE, count - first)
        events = decoder.decode(np.fromfile(path, "<u4", size, offset=start + 4 * first))
        places = events.channel.astype(np.int64) * CODES + events.code
        histograms += np.bincount(places, minlength=len(histograms))
        markers += len(events.marker_pulse)
        pulses = max(pulses, int(events.pulse.max(initial=-1)) + 1)
    by_channel = histograms.reshape(16, CODES)
    facts = {
        "records": count,
        "photons": int(histograms.sum()),
        "markers": markers,
        "overflows": decoder.overflows,
        "channels": np.flatnonzero(by_channel.any(axis=1)).tolist(),
    }
    if period_s := fields.get("period_s"):
        facts["duration_s"] = pulses * period_s
    _check_channel(path, channel, np.flatnonzero(by_channel.any(axis=1)).tolist())
    histogram = by_channel.sum(axis=0) if channel is None else by_channel[channel]
    return _point(kind, histogram, CODES, pulses=pulses or None, facts=facts, **fields)


def read_pt3(path: Path, channel: int | None) -> Recording:
    """Format 2.0, as one point."""
    with path.open("rb") as stream:
        header = stream.read(_PT3_HEADER_BYTES)
    with parsing(path, "PT3"):
        (mode,) = struct.unpack_from("<i", header, 348)
        if header[16:19] != b"2.0" or mode != 3:
            raise InputError(
                f"{path} is an unsupported legacy PicoHarp file: only T3 records (.pt3) of format "
                "2.0 are read. Convert it to .ptu or .phu with PicoQuant's software."
            )
        (resolution_ns,) = struct.unpack_from("<f", header, 584)
        rate_hz, count, image_words = struct.unpack_from("<i12xii", header, 704)
        if image_words < 0:
            raise ValueError(f"its image header has {image_words} words")
        # Stored in single precision, which would make 16 ps 16.0000008.
        unit_s = _positive(float(f"{resolution_ns:.6g}e-9"), "resolution")
        period_s = 1 / _positive(rate_hz, "sync rate")
    start = _PT3_HEADER_BYTES + 4 * image_words
    kind = "PicoHarp T3 point (.pt3)"
    return _read_records(path, kind, start, count, channel, unit_s=unit_s, period_s=period_s)


def looks_like_raw_t3(path: Path) -> bool:
    """A raw stream has no header, but its channels are few and its time goes forward."""
    words = np.fromfile(path, "<u4", 4096)
    source = words >> 28
    is_photon = (source >= 1) & (source <= _ROUTER_CHANNELS)
    if not (is_photon | (words >> 20 == 0xF00)).all() or is_photon.sum() < 8:
        return False
    pulses = (np.cumsum(words >> 16 == 0xF000) << 16) + (words & 0xFFFF)
    steps = np.diff(pulses[is_photon])
    return bool(np.mean(steps < 0) < 0.02 and np.mean(steps > 0) > 0.2)


def read_raw_t3(path: Path, channel: int | None) -> Recording:
    count, left = divmod(path.stat().st_size, 4)
    if left:
        raise InputError(f"{path} is truncated: it ends inside a 4-byte T3 record. Copy it again.")
    return _read_records(path, "raw PicoHarp T3 records", 0, count, channel)
