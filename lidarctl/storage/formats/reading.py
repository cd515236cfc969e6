"""Tells files apart by their contents, and reads or describes them."""

import os
from pathlib import Path
from typing import Any

import h5py

from lidarctl.model.errors import InputError
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.files import require_file
from lidarctl.storage.formats import picoquant, variables
from lidarctl.storage.formats.array_recordings import array_recording
from lidarctl.storage.formats.recording import Recording, Selection
from lidarctl.storage.runs.hdf5 import is_run
from lidarctl.storage.runs.stored import StoredRun

RUN = "lidarctl run"
_MAGICS = {
    b"PQTTTR": "ptu",
    b"PQHISTO": "phu",
    b"PicoHarp 300": "pt3",
    b"\x93NUMPY": "NumPy",
    b"PK\x03\x04": "NumPy",
    b"PK\x05\x06": "NumPy",
    b"MATLAB 7.3": "MATLAB 7.3",
    b"MATLAB": "MATLAB",
    b"\x89HDF": "HDF5",
}
_CONTAINERS = {
    "NumPy": variables.numpy_variables,
    "MATLAB": variables.matlab_variables,
    "MATLAB 7.3": variables.hdf5_variables,
    "HDF5": variables.hdf5_variables,
}
_ENDINGS_WITH_MAGIC = (".ptu", ".phu", ".pt3", ".npy", ".npz", ".mat", ".h5", ".hdf5")


def format_of(path: Path) -> str:
    """run, calibration, raw, or a value of `_MAGICS`."""
    require_file(path)
    try:
        with path.open("rb") as stream:
            head = stream.read(16)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if is_run(path):
        return "run"
    for magic, name in _MAGICS.items():
        if head.startswith(magic):
            return name
    if h5py.is_hdf5(path):
        return "HDF5"
    ending = path.suffix.lower()
    if ending == ".toml":
        return "calibration"
    if ending in _ENDINGS_WITH_MAGIC:
        raise InputError(
            f"{path} does not begin as a {ending} file does: it is truncated, damaged or of an "
            "unsupported format. Save or copy it again."
        )
    if picoquant.looks_like_raw_t3(path):
        return "raw"
    raise InputError(
        f"{path} is of an unsupported format. lidarctl reads its own runs, "
        f"{', '.join(_ENDINGS_WITH_MAGIC)}, and raw PicoHarp T3 records."
    )


def read_recording(path: Path, selection: Selection) -> Recording:
    """The photons in any file but a run."""
    name = format_of(path)
    if name in _CONTAINERS:
        if selection.channel is not None:
            raise InputError(f"--channel is for T3 records, and {path} has none. Leave it out.")
        return array_recording(path, f"a {name} file", _CONTAINERS[name](path), selection)
    readers = {"ptu": picoquant.read_ptu, "pt3": picoquant.read_pt3, "raw": picoquant.read_raw_t3}
    if name not in readers:
        raise InputError(
            f"{path} is a {'.phu' if name == 'phu' else name} file, which is unsupported here: it "
            "holds no scan. lidarctl info describes it."
        )
    if selection.variable is not None or selection.time_axis is not None:
        raise InputError(f"--variable and --time-axis are for arrays, and {path} has none.")
    return readers[name](path, selection.channel)


def info(
    path: str | os.PathLike[str], *, variable: str | None = None, time_axis: int | None = None
) -> dict[str, Any]:
    """What a run, a calibration or a recording holds. What the file does not say is None."""
    path = Path(path)
    name, facts = format_of(path), None
    if name == "run":
        facts = _describe_run(path)
    elif name == "calibration":
        facts = _describe_calibration(Calibration.load(path))
    elif name == "phu":
        facts = picoquant.describe_phu(path)
    elif name == "ptu":
        facts = picoquant.describe_t2(path)
    if facts is None:
        recording = read_recording(path, Selection(variable, time_axis))
        facts = {
            "kind": recording.kind,
            "rows": recording.shape[0],
            "columns": recording.shape[1],
            **recording.facts,
            "markers": recording.facts.get("markers", 0),
            "bin_width_s": recording.unit_s,
            "period_s": recording.period_s,
        }
    return {"file": str(path), **facts}


def _describe_run(path: Path) -> dict[str, Any]:
    run = StoredRun.open(path)
    return {
        "kind": RUN,
        **run.summary(),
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


def _describe_calibration(calibration: Calibration) -> dict[str, Any]:
    pulse = calibration.pulse
    return {
        "kind": "lidarctl calibration",
        **calibration.model_dump(mode="json", exclude={"pulse", "steps", "format_version"}),
        "pulse_fwhm_ps": pulse.pulse().fwhm_s * 1e12 if pulse else None,
        "steps": list(calibration.steps),
    }
