"""The layout of a run file."""

import json
import math
import os
import uuid
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lidarctl.inference.belief import (
    ARMED,
    COUNT_NAMES,
    DETECTIONS,
    MAP_NAMES,
    SECOND_MAP_NAMES,
    unscanned,
)
from lidarctl.model.arrays import Array, Counts
from lidarctl.model.config.model import MAX_BINS
from lidarctl.model.config.scan import MAX_SIDE_PIXELS
from lidarctl.model.errors import InputError
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import Timing
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.config_file import from_toml, to_toml
from lidarctl.storage.files import MAX_ARRAY_BYTES, replacing, require_file
from lidarctl.storage.runs.contents import BLOCK, Account, Header, Labels, RecordedTiming, Source

FORMAT_VERSION = 1
_CHUNK_VALUES = 1 << 16
_RUN_DIGITS = 16  # A token's first digits stay the same through all sittings of a run.
_TOTALS = ("rig_time_s", "acquire_s", "second_pass_s")

RowOfCounts = Callable[[int], Counts | None]
"""`[column, detections | armed | gates, bin]` of a row, or None if it is empty."""


@dataclass(frozen=True, eq=False)
class EvenlyArmed:
    """Counts that are far quicker to write: few photons, and every pixel armed alike."""

    detections: Any
    """A sparse `[pixel, bin]`, with the pixels row after row."""
    armed: Array
    """By bin."""


def new_token(earlier: str = "") -> str:
    """For a new run, or for the next file of the run that had the `earlier` one."""
    kept = earlier[:_RUN_DIGITS]
    return kept + uuid.uuid4().hex[len(kept) :]


def write_run(
    path: Path,
    header: Header,
    account: Account,
    pixels: Array,
    row_of_counts: RowOfCounts | EvenlyArmed,
    earlier_token: str = "",
) -> str:
    """Write a whole run and put it in place atomically. Returns the token for its journal."""
    timing, token = header.timing, new_token(earlier_token)
    # Through a Python file, a full disk is an OSError; HDF5's own driver can crash on it.
    with replacing(path) as scratch, scratch.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(
            format="lidarctl run",
            format_version=FORMAT_VERSION,
            software=f"lidarctl {version('lidarctl')}",
            created=header.created,
            rig=header.rig,
            simulated=header.simulated,
            bin_width_s=timing.bin_width_s,
            period_s=timing.period_s,
            time_zero_s=timing.time_zero_s,
            configuration=to_toml(header.config),
            calibration=header.calibration.to_text() if header.calibration else "",
            status=account.status,
            devices=json.dumps(account.devices),
            journal_token=token,
            **{name: getattr(account, name) for name in _TOTALS},
        )
        if header.source and isinstance(timing, RecordedTiming):
            source = json.dumps(asdict(header.source))
            file.attrs.update(source=source, window_bins=timing.window, wraps=timing.wraps)
        set_labels(file, account.labels)
        notices = [json.dumps(notice) for notice in account.notices]
        file.create_dataset("notices", data=np.array(notices, dtype=h5py.string_dtype()))
        if account.blocks:
            file["blocks"] = np.array([tuple(row) for row in account.blocks], BLOCK)
        for name in MAP_NAMES:
            if name not in SECOND_MAP_NAMES or header.config.inference.surfaces > 1:
                file[name] = pixels[name]
        file["pulse"] = header.pulse.shares
        file["pulse"].attrs.update(step_s=header.pulse.step_s, start_s=header.pulse.start_s)
        if header.truth_depth_m is not None:
            file["truth_depth_m"] = header.truth_depth_m
        inputs = file.create_group("inputs")
        for name, array in header.inputs.items():
            inputs.create_dataset(name, data=array, compression=1 if array.size > 999 else None)
        _write_counts(file, (*pixels.shape, timing.bins), row_of_counts)
        _attach_scales(file, header)
    return token


def set_labels(file: Any, labels: Labels) -> None:
    for name, text in asdict(labels).items():  # HDF5 text is UTF-8, and ends at a NUL.
        file.attrs[name] = text.replace("\0", "").encode(errors="replace").decode()


def labels_of(file: Any) -> Labels:
    return Labels(*(str(file.attrs.get(field.name, "")) for field in fields(Labels)))


def _attach_scales(file: Any, header: Header) -> None:
    """Name the axes of every image and cube, for xarray, MATLAB and HDF5 viewers."""
    x_deg, y_deg = header.config.grid().angles_deg()
    scales = {"y_deg": y_deg, "x_deg": x_deg, "range_m": header.timing.bin_ranges_m()}
    for name, values in scales.items():
        file[name] = values
        file[name].make_scale(name)
        file[name].attrs["units"] = "m" if name == "range_m" else "degree"
    for name in (*MAP_NAMES, "truth_depth_m", *COUNT_NAMES):
        for axis, scale in zip(file[name].dims if name in file else (), scales, strict=False):
            axis.attach_scale(file[scale])


def _deflate(counts: Array) -> bytes:
    """HDF5's shuffle and gzip filters, outside h5py, which would hold the interpreter's lock."""
    shuffled = np.ascontiguousarray(counts.reshape(-1, 1).view(np.uint8).T)
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return packer.compress(shuffled.data) + packer.flush()


def _write_counts(file: Any, shape: tuple[int, ...], source: RowOfCounts | EvenlyArmed) -> None:
    rows, columns, bins = shape
    width = -(-columns // -(-columns * bins // _CHUNK_VALUES))
    types, armed_chunk = [np.dtype("<u4")] * len(COUNT_NAMES), b""
    if isinstance(source, EvenlyArmed):
        types[DETECTIONS] = np.min_scalar_type(source.detections.max()).newbyteorder("<")
        armed_chunk = _deflate(np.tile(source.armed.astype("<u4"), width))
    datasets = [
        file.create_dataset(name, shape, kind, chunks=(1, width, bins), shuffle=True, compression=1)
        for name, kind in zip(COUNT_NAMES, types, strict=True)
    ]

    def pack(row: int) -> list[tuple[Any, tuple[int, int, int], bytes]]:
        if isinstance(source, EvenlyArmed):
            detections = source.detections[row * columns : (row + 1) * columns]
            planes = [detections.astype(types[DETECTIONS]).toarray()]
        else:
            counts = source(row)
            planes = [] if counts is None else list(counts.transpose(1, 0, 2))
        chunks = []
        for column in range(0, columns, width):
            for plane, dataset, kind in zip(planes, datasets, types, strict=False):
                part = plane[column : column + width]
                if part.any():
                    chunk = np.zeros((width, bins), kind)
                    chunk[: len(part)] = part
                    chunks.append((dataset, (row, column, 0), _deflate(chunk)))
            if armed_chunk:
                chunks.append((datasets[ARMED], (row, column, 0), armed_chunk))
        return chunks

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "run-file") as pool:
        for first in range(0, rows, 16):  # A few rows at a time bounds the memory.
            # All are read before any is written: h5py below 3.16 can crash if the two overlap.
            for chunks in list(pool.map(pack, range(first, min(first + 16, rows)))):
                for dataset, offset, data in chunks:
                    dataset.id.write_direct_chunk(offset, data)


@contextmanager
def opened(path: Path, token: str = "") -> Iterator[Any]:
    """A run file for reading, with any fault in it turned into a message.

    Given a token, it must still be the run that had it.
    """
    require_file(path)
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") != "lidarctl run":
                raise InputError(f"{path} is no lidarctl run. For other data, use reconstruct.")
            if (found := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path} has the newer format {found}. Upgrade lidarctl.")
            if token and file.attrs["journal_token"][:_RUN_DIGITS] != token[:_RUN_DIGITS]:
                raise InputError(f"{path} has been replaced by another run. Open it again.")
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a readable run file: it is truncated, damaged or not HDF5 ({error})."
        ) from error


def is_run(path: Path) -> bool:
    """Whether a file says that it is a run."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return bool(file.attrs.get("format") == "lidarctl run")
    except OSError:
        return False


def _check_size(path: Path, name: str, item: Any) -> None:
    """Of the datasets that are read whole."""
    whole = isinstance(item, h5py.Dataset) and name not in COUNT_NAMES
    if whole and math.prod(item.shape or ()) * item.dtype.itemsize > MAX_ARRAY_BYTES:
        raise InputError(
            f"'{name}' in {path} claims shape {item.shape}, over the limit of "
            f"{MAX_ARRAY_BYTES >> 30} GB."
        )


def read_run(path: Path) -> tuple[Header, Account, Array, str]:
    """Everything but the counts, and the token that the run's journal must carry."""
    with opened(path) as file:
        attributes, inputs = file.attrs, {}
        rows, columns, bins = file["detections"].shape
        if max(rows, columns) > MAX_SIDE_PIXELS:
            raise InputError(
                f"{path} claims {rows} × {columns} pixels; the limit is {MAX_SIDE_PIXELS} a side."
            )

        if bins > MAX_BINS:
            raise InputError(f"{path} claims {bins:,} bins a pixel; the limit is {MAX_BINS:,}.")
        file.visititems(lambda name, item: _check_size(path, name, item))

        def keep(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset):
                inputs[name] = item[()]

        file["inputs"].visititems(keep)
        pulse, calibration = file["pulse"], attributes["calibration"]
        axis = bins, float(attributes["bin_width_s"]), float(attributes["time_zero_s"])
        timing, source = Timing(*axis), None
        if "source" in attributes:
            source = Source(**json.loads(attributes["source"]))
            first, last = map(int, attributes["window_bins"])
            period_s, wraps = float(attributes["period_s"]), bool(attributes["wraps"])
            timing = RecordedTiming(*axis, period_s, (first, last), wraps)
        header = Header(
            config=from_toml(attributes["configuration"]),
            timing=timing,
            pulse=Pulse(pulse[()], float(pulse.attrs["step_s"]), float(pulse.attrs["start_s"])),
            rig=attributes["rig"],
            simulated=bool(attributes["simulated"]),
            calibration=Calibration.from_text(calibration) if calibration else None,
            inputs=inputs,
            truth_depth_m=file["truth_depth_m"][()] if "truth_depth_m" in file else None,
            created=attributes["created"],
            source=source,
        )
        account = Account(
            status=attributes["status"],
            devices=json.loads(attributes["devices"]),
            notices=[json.loads(text) for text in file["notices"][()]],
            labels=labels_of(file),
        )
        account.apply({name: float(attributes[name]) for name in _TOTALS})
        if "blocks" in file:
            account.apply({"blocks": file["blocks"][()].tolist()})
        pixels = unscanned((rows, columns))
        for name in MAP_NAMES:
            if name not in SECOND_MAP_NAMES or name in file:
                pixels[name] = file[name][()]
        return header, account, pixels, attributes["journal_token"]


def read_counts(path: Path, token: str, row: int, columns: slice) -> Counts:
    """`[column, kind, bin]` of part of a row."""
    with opened(path, token) as file:
        return np.stack([file[name][row, columns] for name in COUNT_NAMES], axis=1)


def read_detections(path: Path, token: str, row: int) -> Array:
    """`[column, bin]` of a row, in the type that it is stored in."""
    with opened(path, token) as file:
        return np.asarray(file["detections"][row])
