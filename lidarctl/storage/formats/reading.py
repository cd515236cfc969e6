"""Tells files apart by their contents, and reads or describes them."""

import codecs
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.config import Config
from lidarctl.model.config.model import differences
from lidarctl.model.errors import InputError
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.config_file import load_config
from lidarctl.storage.files import PathLike, read_start
from lidarctl.storage.formats import picoquant
from lidarctl.storage.formats.arrays.hdf5 import hdf5_variables
from lidarctl.storage.formats.arrays.histograms import checked_counts
from lidarctl.storage.formats.arrays.matlab import matlab_variables
from lidarctl.storage.formats.arrays.reader import array_recording
from lidarctl.storage.formats.arrays.variables import held, json_variables, numpy_variables
from lidarctl.storage.formats.curves import curve_recording
from lidarctl.storage.formats.events.records import guess_t3_type
from lidarctl.storage.formats.options import MissingOption, ReadingOptions
from lidarctl.storage.formats.photon_hdf5 import read_photon_hdf5
from lidarctl.storage.formats.picoquant_legacy import read_legacy
from lidarctl.storage.formats.recording import Recording
from lidarctl.storage.formats.text.columns import curves_of, image_of, unit_s_of
from lidarctl.storage.formats.text.table import Table
from lidarctl.storage.runs.hdf5 import RUN_FORMAT, is_run
from lidarctl.storage.runs.stored import StoredRun
from lidarctl.storage.runs.summary import summarise
from lidarctl.storage.toml_text import read_toml

_MAGICS = {
    b"PQTTTR": "ptu",
    b"PQHISTO": "phu",
    b"PicoHarp 300\0": "legacy",
    b"HydraHarp\0": "legacy",
    b"TimeHarp 200\0": "legacy",
    b"\x93NUMPY": "NumPy",
    b"PK\x03\x04": "NumPy",
    b"PK\x05\x06": "NumPy",
    b"MATLAB 7.3": "MATLAB 7.3",
    b"MATLAB": "MATLAB",
    b"\x89HDF": "HDF5",
}
_CONTAINERS = {
    "NumPy": numpy_variables,
    "MATLAB": matlab_variables,
    "MATLAB 7.3": hdf5_variables,
    "HDF5": hdf5_variables,
    "JSON": json_variables,
}
_ENDINGS_WITH_MAGIC = (
    ".ptu", ".pt3", ".pt2", ".ht3", ".ht2", ".phu", ".phd", ".npy", ".npz", ".mat", ".h5", ".hdf5",
)  # fmt: skip
ENDINGS = (*_ENDINGS_WITH_MAGIC, ".json", ".csv", ".txt", ".dat", ".out")
"""The endings that recordings usually have."""


def format_of(path: Path) -> str:
    """One of run, calibration, configuration, raw, JSON, text, or the values of `_MAGICS`."""
    head = read_start(path, 4096)
    if is_run(path):
        return "run"
    for magic, name in _MAGICS.items():
        if head.startswith(magic):
            return name
    if h5py.is_hdf5(path):
        return "HDF5"
    ending = path.suffix.lower()
    if ending == ".toml":
        return "calibration" if _is_calibration(read_toml(path)) else "configuration"
    is_text = _is_text(head)
    if ending in _ENDINGS_WITH_MAGIC:
        fix = "It is text: give it the ending .txt." if is_text else "Save or copy it again."
        raise InputError(
            f"{path} does not begin as a {ending} file does: it is truncated, damaged or of an "
            f"unsupported format. {fix}" + " In MATLAB, use save -v7." * (ending == ".mat")
        )
    if is_text:
        is_json = ending == ".json" or re.match(rb"[^\x21-\x7e]*(\{|\[\s*[\[{\d])", head)
        return "JSON" if is_json else "text"
    if guess_t3_type(path):
        return "raw"
    raise InputError(
        f"{path} is of an unsupported format. lidarctl reads its own runs, raw T3 records, and "
        f"{', '.join(ENDINGS[:-1])}. Read it with its maker's software or a library (sdtfile for "
        ".sdt, tttrlib for .spc), and save the counts with numpy.save or as a .mat file, as "
        "[row, column, bin]."
    )


def _is_calibration(tables: dict[str, Any]) -> bool:
    """By a key of its own, so that one which lacks others is still refused as a calibration."""
    return not tables.keys().isdisjoint(Calibration.model_fields.keys() - {"format_version"})


def _is_text(head: bytes) -> bool:
    """Whether a file's first bytes are text, in any encoding that Windows saves."""
    has_mark = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if has_mark or head[1::2].count(0) == len(head) // 2:
        head = head.replace(b"\0", b"")
    return bool(head) and not re.search(rb"[\x00-\x08\x0e-\x19]", head)


def _text_recording(path: Path, options: ReadingOptions) -> Recording:
    table = Table(path)
    if options.values != "times":  # Among arrival times, a gap is only no photon.
        table.require_no_gaps()
    is_plain = options.time_axis is not None or options.values == "times"
    if not is_plain and (curves := curves_of(table)):
        for curve in curves:
            checked_counts(str(path), curve.counts)
        options = replace(options, values=None)
        recording = curve_recording(path, "histograms in a text file", curves, options)
    else:
        recording = array_recording(path, "a text file", {"": held(table.values)}, options)
        if not recording.is_histogram:
            recording = replace(recording, unit_s=unit_s_of(table, 0))
    return replace(recording, notices=table.notices + recording.notices)


def _tell(table: Table, notify: Callable[[str], None]) -> None:
    """Pass a table's notices on, under its name: a scan may read several files."""
    for notice in table.notices:
        notify(f"{table.path.name}: {notice}")


def _read(path: Path, options: ReadingOptions) -> Recording:
    name = format_of(path)
    if name == "HDF5" and (photons := read_photon_hdf5(path, options)):
        return photons
    if name in _CONTAINERS:
        return array_recording(path, f"a {name} file", _CONTAINERS[name](path), options)
    readers = {
        "ptu": picoquant.read_ptu,
        "phu": picoquant.read_phu,
        "raw": picoquant.read_raw_t3,
        "legacy": read_legacy,
        "text": _text_recording,
    }
    if name not in readers:
        raise InputError(
            f"{path} is a {name} file, which is unsupported here: it holds no recording. "
            "lidarctl info describes it."
        )
    return readers[name](path, options)


def read_recording(path: Path, options: ReadingOptions) -> Recording:
    """The photons in any file but a run."""
    recording = _read(path, options)
    if recording.question:
        raise recording.question
    return recording


def named_arrays(path: Path, notify: Callable[[str], None]) -> dict[str, Array]:
    """The plain arrays of a NumPy, MATLAB, HDF5 or JSON file, or the image in a text file."""
    name = format_of(path)
    if name == "text":
        table = Table(path, is_image=True)
        image = image_of(table)
        _tell(table, notify)
        return {"": image}
    if name not in _CONTAINERS:
        raise InputError(f"{path} holds no arrays. Use a .npy, .npz, .mat or HDF5 file.")
    variables = _CONTAINERS[name](path).items()
    plain = {key: item for key, item in variables if not (item.is_cells or item.is_sparse)}
    return {key: item.read(f"'{key}' in {path}") for key, item in plain.items()}


def read_curve(path: Path, notify: Callable[[str], None]) -> tuple[Array, float | None]:
    """A file's one histogram, whole numbers or not, and its bin width in seconds if stated."""
    name = format_of(path)
    curves: list[tuple[Array, float | None]]
    if name == "text":
        table = Table(path)
        table.require_no_gaps()
        found = curves_of(table)
        curves = [(c.counts, c.bin_s) for c in found] if found else _bare_curves([table.values])
        _tell(table, notify)
    elif name in _CONTAINERS:
        curves = _bare_curves(named_arrays(path, notify).values())
    else:
        curves = _recorded_curves(path)
    curves = [curve for curve in curves if curve[0].any()]
    if len(curves) != 1 or curves[0][0].ndim != 1:
        raise InputError(
            f"{path} does not hold exactly one curve. Save the pulse alone, as one column of "
            "counts with or without a column of evenly spaced times."
        )
    return curves[0]


def _bare_curves(arrays: Iterable[Array]) -> list[tuple[Array, float | None]]:
    """The arrays that could be a curve. An axis of times may be saved beside it."""
    squeezed = [np.squeeze(array) for array in arrays if array.size > 1]
    return [(array, None) for array in squeezed if not (np.diff(array) > 0).all()]


def _recorded_curves(path: Path) -> list[tuple[Array, float | None]]:
    """The curves of a counter's file; none if it holds a picture or leaves a choice open."""
    try:
        recording = read_recording(path, ReadingOptions())
    except MissingOption:
        return []
    if recording.shape[0] > 1:
        return []
    photons = recording.row(0)
    owns = (photons.column == column for column in range(recording.shape[1]))
    return [(np.bincount(photons.time[own], photons.count[own]), recording.unit_s) for own in owns]


def info(
    path: PathLike,
    *,
    variable: str | None = None,
    time_axis: int | None = None,
    **reading: Any,
) -> dict[str, Any]:
    """What a run, calibration, configuration or recording holds. What it does not say is None.

    Args:
        path: The file.
        variable: Which array holds the photons, if several could.
        time_axis: Which of its axes is time, counting from 0.
        reading: Any other keyword of `reconstruct` that says how to read a file, from `channel` to
            `lag_pulses`.

    Returns:
        Facts by name. A recording's include `notices`, of guesses and of photons left out, and
        `unstated`, the keywords of `reconstruct` that it leaves open.
    """
    path, options = Path(path), ReadingOptions(variable, time_axis, **reading)
    name = format_of(path)
    if name == "run":
        facts = _describe_run(path)
    elif name == "calibration":
        facts = _describe_calibration(Calibration.load(path))
    elif name == "configuration":
        facts = _describe_configuration(load_config(path))
    else:
        facts = _describe_recording(_read(path, options))
    return {"file": str(path), **facts}


def _describe_recording(recording: Recording) -> dict[str, Any]:
    question = recording.question
    has_cycles = recording.cycles is not None or recording.armed is not None
    is_open = {
        "bin_ps": not recording.unit_s,
        "unit_ps": not (recording.unit_s or recording.is_histogram),
        "period_ns": not recording.period_s,
        "cycles": not has_cycles and recording.pulses is None,
        "dead_time_ns": not has_cycles and recording.pulses is not None,
    }
    unstated = [name for name in is_open if is_open[name]]
    unstated += [*recording.offers, *([question.option] if question else [])]
    return {
        "kind": recording.kind,
        "rows": recording.shape[0],
        "columns": recording.shape[1],
        **recording.facts,
        "markers": recording.facts.get("markers", 0),
        "bin_width_s": recording.unit_s,
        "period_s": recording.period_s,
        "unstated": list(dict.fromkeys(unstated)),
        "notices": recording.notices + ([str(question)] if question else []),
    }


def _describe_run(path: Path) -> dict[str, Any]:
    run = StoredRun.open(path)
    return {
        "kind": RUN_FORMAT,
        **summarise(run),
        "created": run.header.created,
        "photons": run.photons(),
        "markers": 0,
        "bins": run.timing.bins,
        "bin_width_s": run.timing.bin_width_s,
        "period_s": run.timing.period_s,
        "calibrated": run.header.calibration is not None,
        "devices": run.account.devices,
        "raw_blocks": len(run.account.blocks),
    }


def _describe_configuration(config: Config) -> dict[str, Any]:
    changes = differences(Config(), config)
    return {
        "kind": "lidarctl configuration",
        "rig": config.rig.kind,
        "changed": json.loads(json.dumps(changes, default=str)),  # Paths become text.
    }


def _describe_calibration(calibration: Calibration) -> dict[str, Any]:
    pulse = calibration.pulse
    return {
        "kind": "lidarctl calibration",
        **calibration.model_dump(
            mode="json", exclude={"pulse", "steps", "settings", "format_version"}
        ),
        "pulse_fwhm_ps": pulse.pulse().fwhm_s * 1e12 if pulse else None,
        "steps": list(calibration.steps),
    }
