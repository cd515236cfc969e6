"""The layout of a run file."""

import json
import math
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lidarctl.inference.counting.counts import COUNT_NAMES
from lidarctl.inference.posterior.results import (
    MAP_NAMES,
    SECOND_MAP_NAMES,
    SINCE_FORMAT_4,
    unscanned,
)
from lidarctl.inference.priors.coded import CODES_BEFORE_CELLS
from lidarctl.model.arrays import Array, Counts
from lidarctl.model.config.model import MAX_BINS, Config
from lidarctl.model.config.scan import MAX_SIDE_PIXELS
from lidarctl.model.errors import InputError
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import Timing
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.config_file import from_toml, to_toml
from lidarctl.storage.files import MAX_ARRAY_BYTES, read_errors, replacing, require_file, writing
from lidarctl.storage.runs.contents import (
    BLOCK,
    Account,
    Header,
    Labels,
    RecordedTiming,
    RecordingSource,
)
from lidarctl.storage.runs.cubes import EvenlyArmed, RowOfCounts, write_counts
from lidarctl.storage.runs.lock import RunLock

RUN_FORMAT, FORMAT_VERSION = "lidarctl run", 4
PRIOR_CODES = "prior_codes"
_RUN_DIGITS = 16  # A token's first digits name the run, and stay when it is resumed.
_IMAGES = (*MAP_NAMES, "truth_depth_m")
_TOTALS = ("rig_time_s", "acquire_s", "second_pass_s")


def run_id(token: str) -> str:
    return token[:_RUN_DIGITS]


def new_token(earlier: str = "") -> str:
    """A random name that ties a run file to its journal. Each rewrite of a run gets a new one."""
    kept = run_id(earlier)
    return kept + uuid.uuid4().hex[len(kept) :]


def write_run(
    path: Path,
    header: Header,
    account: Account,
    pixels: Array,
    row_of_counts: RowOfCounts | EvenlyArmed,
    *,
    earlier_token: str = "",
    row_of_priors: Callable[[int], Array | None] = lambda row: None,
) -> str:
    """Write a whole run and put it in place atomically. Returns the token for its journal."""
    timing, token = header.timing, new_token(earlier_token)
    # Through a Python file, a full disk is an OSError; HDF5's own driver can crash on it.
    with replacing(path) as scratch, scratch.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(
            format=RUN_FORMAT,
            format_version=FORMAT_VERSION,
            software=header.software,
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
            file.attrs["source"] = json.dumps(asdict(header.source))
            file.attrs.update(window_bins=(timing.first_bin, timing.bins), wraps=timing.wraps)
        if header.automatic is not None:
            file.attrs["automatic"] = json.dumps(header.automatic)
        if header.laser_rate_hz:
            file.attrs["laser_rate_hz"] = header.laser_rate_hz
        _set_labels(file, account.labels)
        notices = [json.dumps(notice) for notice in account.notices]
        file.create_dataset("notices", data=np.array(notices, dtype=h5py.string_dtype()))
        if account.began:
            file.attrs.update(began=account.began, series=json.dumps(account.series))
        if account.raw_files:
            file.attrs["raw_files"] = json.dumps(account.raw_files)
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
        write_counts(file, (*pixels.shape, timing.bins), row_of_counts)
        _write_priors(file, len(pixels), row_of_priors)
        _attach_scales(file, header)
    return token


def _write_priors(file: Any, rows: int, row_of_priors: Callable[[int], Array | None]) -> None:
    for row in range(rows):
        if (codes := row_of_priors(row)) is not None:
            shape, chunks = (rows, *codes.shape), (1, *codes.shape)
            dataset = file.require_dataset(PRIOR_CODES, shape, "u1", chunks=chunks, compression=1)
            dataset[row] = codes


def _set_labels(file: Any, labels: Labels) -> None:
    for name, text in asdict(labels).items():  # HDF5 text is UTF-8, and ends at a NUL.
        file.attrs[name] = text.replace("\0", "").encode(errors="replace").decode()


def _labels_of(file: Any) -> Labels:
    return Labels(*(str(file.attrs.get(field.name, "")) for field in fields(Labels)))


def write_labels(path: Path, **changes: str) -> Labels:
    """Change the `name`, `notes` or `parent` of a run that no scan is writing.

    The change is made in a copy, which then takes the file's place. A journal stays valid.
    """
    read_stamp(path)  # No lock is left beside a file that is no run.
    lock = RunLock(path)
    try:
        with writing(path), replacing(path) as scratch:
            shutil.copyfile(path, scratch)
            with scratch.open("r+b") as stream, h5py.File(stream, "r+") as file:
                labels = replace(_labels_of(file), **changes)
                _set_labels(file, labels)
    finally:
        lock.release()
    return labels


def _attach_scales(file: Any, header: Header) -> None:
    """Name the axes of every image and cube, for xarray, MATLAB and HDF5 viewers."""
    x_deg, y_deg = header.config.grid().angles_deg()
    scales = {"y_deg": y_deg, "x_deg": x_deg, "range_m": header.timing.bin_ranges_m()}
    for name, values in scales.items():
        file[name] = values
        file[name].make_scale(name)
        file[name].attrs["units"] = "m" if name == "range_m" else "degree"
    for name in (*_IMAGES, *COUNT_NAMES):
        for axis, scale in zip(file[name].dims if name in file else (), scales, strict=False):
            axis.attach_scale(file[scale])


def read_only(path: Path) -> Any:
    """Open an HDF5 file without its lock, which network drives often refuse."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # This process has it open in h5py already, with the lock.


@contextmanager
def opened(path: Path, token: str = "") -> Iterator[Any]:
    """A run file for reading, with any fault in it turned into a message.

    With a `token`, a file that another run has replaced since is refused.
    """
    require_file(path)
    fault = "is not a readable run file: it is truncated, damaged or not HDF5 ({})."
    with read_errors(path, fault), read_only(path) as file:
        if file.attrs.get("format") != RUN_FORMAT:
            raise InputError(f"{path} is no lidarctl run. For other data, use reconstruct.")
        if (found := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path} has the newer format {found}. Upgrade lidarctl.")
        if token and run_id(file.attrs["journal_token"]) != run_id(token):
            raise InputError(f"{path} has been replaced by another run. Open it again.")
        yield file


def is_run(path: Path) -> bool:
    """Whether a file says that it is a run."""
    try:
        with read_only(path) as file:
            return bool(file.attrs.get("format") == RUN_FORMAT)
    except OSError:
        return False


def read_stamp(path: Path) -> tuple[int, str, str]:
    """A run file's format version, token and status."""
    with opened(path) as file:
        return int(file.attrs["format_version"]), file.attrs["journal_token"], file.attrs["status"]


def _datasets(group: Any) -> dict[str, Any]:
    """Every dataset in a group and its subgroups, by its path from there."""
    names: list[str] = []
    group.visit(names.append)
    return {name: item for name in names if isinstance(item := group[name], h5py.Dataset)}


def _check_sizes(path: Path, file: Any, config: Config) -> None:
    """Refuse arrays that exceed the limits or disagree with the settings, before any is read."""
    rows, columns, bins = shape = file["detections"].shape
    if max(rows, columns) > MAX_SIDE_PIXELS:
        raise InputError(
            f"{path} claims {rows} × {columns} pixels; the limit is {MAX_SIDE_PIXELS} a side."
        )
    if bins > MAX_BINS:
        raise InputError(f"{path} claims {bins:,} bins a pixel; the limit is {MAX_BINS:,}.")
    read_whole = {
        name: math.prod(item.shape or ()) * item.dtype.itemsize
        for name, item in _datasets(file).items()
        if name not in (*COUNT_NAMES, PRIOR_CODES)
    }
    if sum(read_whole.values()) > MAX_ARRAY_BYTES:
        name = max(read_whole, key=read_whole.__getitem__)
        raise InputError(
            f"'{name}' in {path} claims shape {file[name].shape}, which puts the run over the "
            f"limit of {MAX_ARRAY_BYTES >> 30} GB."
        )
    # A recording's bins are its own.
    set_bins = bins if "source" in file.attrs else config.timing().bins
    claims = {"its configuration": (*config.grid().shape, set_bins)}
    claims |= {f"'{name}'": file[name].shape for name in COUNT_NAMES}
    claims |= {f"'{name}'": (*file[name].shape, bins) for name in _IMAGES if name in file}
    for name, claim in claims.items():
        if claim != shape:
            raise InputError(
                f"{path} has been edited or damaged: by {name} it has {claim} rows, columns and "
                f"bins, but by 'detections' {shape}. Use a copy that lidarctl wrote."
            )


def read_run(path: Path) -> tuple[Header, Account, Array, str]:
    """Everything but the counts, and the token that the run's journal must carry."""
    with opened(path) as file:
        attributes = file.attrs
        try:
            config = from_toml(attributes["configuration"])
        except InputError as error:
            raise InputError(f"The configuration in {path} will not do. {error}") from None
        _check_sizes(path, file, config)
        rows, columns, bins = file["detections"].shape
        pulse, calibration = file["pulse"], attributes["calibration"]
        axis = bins, float(attributes["bin_width_s"]), float(attributes["time_zero_s"])
        timing, source = Timing(*axis), None
        if "source" in attributes:
            source = RecordingSource(**json.loads(attributes["source"]))
            period_s, wraps = float(attributes["period_s"]), bool(attributes["wraps"])
            timing = RecordedTiming(*axis, period_s, int(attributes["window_bins"][0]), wraps)
        header = Header(
            config=config,
            timing=timing,
            pulse=Pulse(pulse[()], float(pulse.attrs["step_s"]), float(pulse.attrs["start_s"])),
            rig=attributes["rig"],
            simulated=bool(attributes["simulated"]),
            calibration=Calibration.from_text(calibration) if calibration else None,
            inputs={name: item[()] for name, item in _datasets(file["inputs"]).items()},
            truth_depth_m=file["truth_depth_m"][()] if "truth_depth_m" in file else None,
            created=attributes["created"],
            source=source,
            software=attributes["software"],
            automatic=json.loads(attributes.get("automatic", "null")),
            laser_rate_hz=float(attributes.get("laser_rate_hz", 0)) or None,
        )
        account = Account(
            status=attributes["status"],
            devices=json.loads(attributes["devices"]),
            notices=[json.loads(text) for text in file["notices"][()]],
            labels=_labels_of(file),
            began=attributes.get("began", ""),
            series=json.loads(attributes.get("series", "{}")),
            raw_files=json.loads(attributes.get("raw_files", "{}")),
        )
        account.apply({name: float(attributes[name]) for name in _TOTALS})
        if "blocks" in file:
            account.apply({"blocks": file["blocks"][()].tolist()})
        pixels = unscanned((rows, columns))
        for name in MAP_NAMES:
            if name not in (*SECOND_MAP_NAMES, *SINCE_FORMAT_4) or name in file:
                pixels[name] = file[name][()]
        return header, account, pixels, attributes["journal_token"]


def read_counts(path: Path, token: str, row: int, columns: slice) -> Counts:
    """`[column, kind, bin]` of part of a row."""
    with opened(path, token) as file:
        return np.stack([file[name][row, columns] for name in COUNT_NAMES], axis=1)


def read_priors(path: Path, token: str, row: int) -> Array | None:
    """`[column, surface, code]` of a row. None if the run has none that fit its counts."""
    with opened(path, token) as file:
        if (codes := file.get(PRIOR_CODES)) is None or codes.ndim != 4:
            return None
        *image, bins = file["detections"].shape
        fits = list(codes.shape[:2]) == image and codes.shape[2] in (1, 2)
        fits &= 0 < codes.shape[3] - CODES_BEFORE_CELLS <= bins
        return np.asarray(codes[row], np.uint8) if fits else None


def read_detections(path: Path, token: str, row: int) -> Array:
    """`[column, bin]` of a row, in the type that it is stored in."""
    with opened(path, token) as file:
        return np.asarray(file["detections"][row])
