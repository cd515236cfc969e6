"""A run in the formats that other software reads."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.errors import InputError, RunError
from lidarctl.storage.config_file import to_toml
from lidarctl.storage.files import replacing, require_new
from lidarctl.storage.runs.stored import StoredRun

EXPORT_FORMATS = {
    ".ply": "Point cloud with colour, confidence and signal",
    ".tif": "Depth in metres as a 32-bit float image",
    ".tiff": "Depth in metres as a 32-bit float image",
    ".csv": "Table with a line for each pixel",
    ".npz": "NumPy arrays of every map",
    ".mat": "MATLAB arrays of every map",
    ".png": "Figure",
    ".pdf": "Figure",
    ".svg": "Figure",
}
_CLOUD_MIN_CONFIDENCE = 0.5

_OTHER_MAPS = (
    "confidence", "depth_sigma_m", "no_return", "entropy_bits", "signal_per_pulse",
    "ambient_per_ns", "exposure_s",
)  # fmt: skip
_PLY_TYPES = {"<f4": "float", "<f8": "double", "|u1": "uchar"}
_FAR_M = 1000.0  # Beyond this, single precision would round to a tenth of a millimetre or more.


def export(
    run: StoredRun | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    min_confidence: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a run, finished or not, in the format that the ending of `out` names.

    Depths of less than `min_confidence` are left out, or become NaN. By default that is 0.5 for
    point clouds and figures, and 0 for the rest.
    """
    out = Path(out)
    write = _WRITERS.get(ending_of(out), _write_figure)
    if min_confidence is None:
        min_confidence = _CLOUD_MIN_CONFIDENCE if write in (_write_ply, _write_figure) else 0.0
    if not 0 <= min_confidence <= 1:
        raise InputError(f"The least confidence must be from 0 to 1, not {min_confidence:g}.")
    run = run if isinstance(run, StoredRun) else StoredRun.open(run)
    if out.exists() and out.samefile(run.path):
        raise InputError(f"{out} is the run itself. Choose another name.")
    require_new(out, overwrite)
    try:
        with replacing(out) as scratch:
            write(run, min_confidence, scratch)
    except OSError as error:
        raise RunError(
            f"Cannot write {out}: {error.strerror or error}. Free some space, close any program "
            "that has it open, or choose another place."
        ) from error
    return out


def ending_of(path: Path) -> str:
    """The key in `EXPORT_FORMATS`."""
    if path.suffix.lower() not in EXPORT_FORMATS:
        raise InputError(
            f"{path.name} names no format to export. End it in {', '.join(EXPORT_FORMATS)}."
        )
    return path.suffix.lower()


def _maps(run: StoredRun, min_confidence: float) -> dict[str, Array]:
    depth_m = np.where(run.confidence >= min_confidence, run.depth_m, np.nan)
    x_m, y_m, z_m = np.moveaxis(run.grid.points_m(depth_m), -1, 0)
    others = {name: run.map(name) for name in _OTHER_MAPS}
    return {"depth_m": depth_m, "x_m": x_m, "y_m": y_m, "z_m": z_m, **others}


def _arrays(run: StoredRun, min_confidence: float) -> dict[str, Any]:
    return _maps(run, min_confidence) | {
        "scanned": run.scanned,
        "bin_width_s": run.timing.bin_width_s,
        "configuration": to_toml(run.config),
    }


def _write_ply(run: StoredRun, min_confidence: float, path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import Normalize

    from lidarctl.storage.figures import robust_limits

    maps = _maps(run, min_confidence)
    kept = {name: image[np.isfinite(maps["depth_m"])] for name, image in maps.items()}
    depth_m = kept["depth_m"]
    if not len(depth_m):
        raise InputError(
            f"No pixel of {run.path} has a depth of confidence {min_confidence:g} or more, so "
            "the cloud would be empty. Lower --min-confidence."
        )
    colours = colormaps["turbo"](Normalize(*robust_limits(depth_m))(depth_m), bytes=True)
    real = "<f8" if depth_m.max() > _FAR_M else "<f4"
    columns = {
        **{axis: kept[f"{axis}_m"].astype(real) for axis in "xyz"},
        **dict(zip(("red", "green", "blue"), colours.T, strict=False)),
        "confidence": kept["confidence"].astype("<f4"),
        "signal": kept["signal_per_pulse"].astype("<f4"),
    }
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        "comment lidarctl: metres, x right, y up, z forward",
        f"element vertex {len(depth_m)}",
        *(f"property {_PLY_TYPES[values.dtype.str]} {name}" for name, values in columns.items()),
        "end_header\n",
    ]
    vertices = np.rec.fromarrays(list(columns.values()))
    path.write_bytes("\n".join(lines).encode() + vertices.tobytes())


def _write_tiff(run: StoredRun, min_confidence: float, path: Path) -> None:
    import tifffile

    depth_m = _maps(run, min_confidence)["depth_m"].astype(np.float32)
    tifffile.imwrite(path, depth_m, photometric="minisblack", description="depth_m", metadata=None)


def _write_csv(run: StoredRun, min_confidence: float, path: Path) -> None:
    maps = _maps(run, min_confidence)
    kept = run.scanned & (run.confidence >= min_confidence)
    table = np.column_stack([np.argwhere(kept), *(image[kept] for image in maps.values())])
    np.savetxt(path, table, "%.9g", ",", header=",".join(["row", "column", *maps]), comments="")


def _write_npz(run: StoredRun, min_confidence: float, path: Path) -> None:
    with path.open("wb") as stream:  # Given a name, numpy would add to an ending in capitals.
        np.savez_compressed(stream, **_arrays(run, min_confidence))


def _write_mat(run: StoredRun, min_confidence: float, path: Path) -> None:
    from scipy.io import savemat

    with path.open("wb") as stream:
        savemat(stream, _arrays(run, min_confidence), do_compression=True)


def _write_figure(run: StoredRun, min_confidence: float, path: Path) -> None:
    from lidarctl.storage.figures import run_figure

    run_figure(run, min_confidence).savefig(path, dpi=200)


_WRITERS: dict[str, Callable[[StoredRun, float, Path], None]] = {
    ".ply": _write_ply,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".mat": _write_mat,
}
