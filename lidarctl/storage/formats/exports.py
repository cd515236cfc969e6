"""A run in the formats that other software reads."""

import contextlib
import json
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.inference.posterior.results import LIKELY, reflectance
from lidarctl.model.arrays import Array
from lidarctl.model.errors import InputError
from lidarctl.model.geometry import AXES, checked_axes
from lidarctl.storage.config_file import to_toml
from lidarctl.storage.files import PathLike, replacing, require_new, writing
from lidarctl.storage.formats.clouds import Cloud, write_las, write_ply
from lidarctl.storage.runs.description import knows_angles
from lidarctl.storage.runs.stored import StoredRun

EXPORT_FORMATS = {
    ".ply": "Point cloud with colour, confidence, σ and signal",
    ".las": "Point cloud for surveying software, with intensity, σ and second returns",
    ".tif": "Depth in metres as a 32-bit float image",
    ".tiff": "Depth in metres as a 32-bit float image",
    ".csv": "Table with a line for each pixel",
    ".npz": "NumPy arrays of every map",
    ".mat": "MATLAB arrays of every map",
    ".png": "Figure",
    ".pdf": "Figure",
    ".svg": "Figure",
}
_SURFACES = ("", "second_")
_SURFACE_MAPS = ("depth_m", "confidence", "signal_per_pulse")
_OTHER_MAPS = (
    "confidence", "depth_sigma_m", "no_return", "entropy_bits", "signal_per_pulse",
    "ambient_per_ns", "exposure_s",
)  # fmt: skip
_LATER_MAPS = ("depth_sigma_m", "signal_sigma_per_pulse")
"""These come last in a table, with the reflectance, so that older columns keep their places."""
_CLOUD_AXES = {".ply": "y-down", ".las": "z-up"}
_CSV_METADATA = "-metadata.json"  # As W3C's "CSV on the Web" names it. Comments break readers.
_TOML_STRING = re.compile(r"""'[^']*'|"(?:\\.|[^"\\])*\"""")


@dataclass(frozen=True)
class _Export:
    run: StoredRun
    min_confidence: float
    axes: str


def export(
    run: StoredRun | PathLike,
    out: PathLike,
    *,
    min_confidence: float | None = None,
    axes: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a run, finished or not, in a format that other software reads. Returns its path.

    Args:
        run: A run, or the path of one.
        out: The file to write. Its ending names the format: .ply, .las, .tif, .csv, .npz, .mat,
            .png, .pdf or .svg.
        min_confidence: Less certain depths are left out, or become NaN. By default 0.5 for point
            clouds and figures, and 0 for the rest.
        axes: "y-down" (right-handed) or "y-up" (left-handed); x is right and z forward in both.
            With "z-up", y is forward. By default y-down for PLY, z-up for LAS, and else y-up.
        overwrite: Whether `out` may replace a file.
    """
    out = Path(out)
    write = _WRITERS.get(ending_of(out), _write_figure)
    if min_confidence is None:
        min_confidence = LIKELY if write in (_write_ply, _write_las, _write_figure) else 0.0
    if not 0 <= min_confidence <= 1:
        raise InputError(f"The least confidence must be from 0 to 1, not {min_confidence:g}.")
    axes = checked_axes(_CLOUD_AXES.get(ending_of(out), "y-up") if axes is None else axes)
    run = run if isinstance(run, StoredRun) else StoredRun.open(run)
    run.require_pixels()
    require_new(out, overwrite, run.files())
    metadata = out.with_name(out.name + _CSV_METADATA) if write is _write_csv else None
    if metadata and not _is_our_metadata(metadata):
        require_new(metadata, overwrite, run.files())
    with writing(out), replacing(out) as scratch:
        write(_Export(run, min_confidence, axes), scratch)
    if metadata:
        about = {"url": out.name, "axes": AXES[axes], "provenance": run.provenance()}
        with writing(metadata), replacing(metadata) as scratch:
            scratch.write_text(json.dumps(about, indent=1), encoding="ascii")
    return out


def _is_our_metadata(path: Path) -> bool:
    """It belongs to the table that it lies beside, and goes with it."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return str(json.loads(path.read_bytes())["provenance"]["program"]).startswith("lidarctl")
    return False


def ending_of(path: Path) -> str:
    """The path's key in `EXPORT_FORMATS`. Refuses any other ending."""
    if path.suffix.lower() not in EXPORT_FORMATS:
        raise InputError(
            f"{path.name} names no format to export. End it in {', '.join(EXPORT_FORMATS)}."
        )
    return path.suffix.lower()


def _surfaces(request: _Export) -> list[dict[str, Array]]:
    """The maps that each surface of a pixel has, the stronger surface first."""
    run, surfaces = request.run, []
    for prefix in _SURFACES[: run.config.inference.surfaces]:
        maps = {name: run.map(prefix + name) for name in _SURFACE_MAPS}
        sure = maps["confidence"] >= request.min_confidence
        depth_m = np.where(sure, maps.pop("depth_m"), np.nan)
        x_m, y_m, z_m = np.moveaxis(run.grid.points_m(depth_m, request.axes), -1, 0)
        maps |= {name: run.map(prefix + name) for name in _LATER_MAPS}
        maps["reflectance"] = reflectance(maps["signal_per_pulse"], depth_m)
        surfaces.append({"depth_m": depth_m, "x_m": x_m, "y_m": y_m, "z_m": z_m, **maps})
    return surfaces


def _maps(request: _Export) -> dict[str, Array]:
    surfaces, later = _surfaces(request), (*_LATER_MAPS, "reflectance")
    maps = {name: image for name, image in surfaces[0].items() if name not in _OTHER_MAPS + later}
    maps |= {name: request.run.map(name) for name in _OTHER_MAPS}
    for last in (False, True):
        for prefix, surface in zip(_SURFACES, surfaces, strict=False):
            maps |= {prefix + k: image for k, image in surface.items() if (k in later) == last}
    return maps


def _arrays(request: _Export) -> dict[str, Any]:
    run = request.run
    x_deg, y_deg = run.grid.angles_deg()
    return _maps(request) | {
        "scanned": run.scanned,
        "rightwards_deg": x_deg,
        "upwards_deg": y_deg,
        "axes": AXES[request.axes],
        "bin_width_s": run.timing.bin_width_s,
        "configuration": to_toml(run.config),
        "provenance": json.dumps(run.provenance()),
    }


def _cloud(request: _Export) -> Cloud:
    surfaces = _surfaces(request)
    maps = {name: np.stack([surface[name] for surface in surfaces]) for name in surfaces[0]}
    if np.isnan(maps["depth_m"]).all():
        raise InputError(
            f"No pixel of {request.run.path} has a depth of confidence {request.min_confidence:g} "
            "or more, so the cloud would be empty. Lower --min-confidence."
        )
    return Cloud(maps, AXES[request.axes], request.run.provenance())


def _write_ply(request: _Export, path: Path) -> None:
    write_ply(_cloud(request), path)


def _write_las(request: _Export, path: Path) -> None:
    write_las(_cloud(request), path)


def _write_tiff(request: _Export, path: Path) -> None:
    """A page for each surface, in ImageJ's dialect, since plain TIFF has no unit of angle."""
    import tifffile

    pages = np.array([surface["depth_m"] for surface in _surfaces(request)], np.float32)
    metadata: dict[str, Any] = {"Labels": [f"{name}depth_m" for name in _SURFACES[: len(pages)]]}
    metadata["Info"], resolution = json.dumps(request.run.provenance()), None
    if knows_angles(request.run):
        grid = request.run.grid
        (left, top, _, _), (width, height) = grid.edges_deg(), grid.pixel_deg()
        metadata |= {"unit": "degree", "xorigin": -left / width, "yorigin": top / height}
        resolution = 1 / width, 1 / height
    image = pages if len(pages) > 1 else pages[0]
    tifffile.imwrite(path, image, imagej=True, resolution=resolution, metadata=metadata)


def _write_csv(request: _Export, path: Path) -> None:
    run, maps = request.run, _maps(request)
    confidence = np.maximum(run.confidence, run.second_confidence)
    kept = run.scanned & (confidence >= request.min_confidence)
    table = np.column_stack([np.argwhere(kept), *(image[kept] for image in maps.values())])
    np.savetxt(path, table, "%.9g", ",", header=",".join(["row", "column", *maps]), comments="")


def _write_npz(request: _Export, path: Path) -> None:
    with path.open("wb") as stream:  # Given a name, numpy would add to an ending in capitals.
        np.savez_compressed(stream, **_arrays(request))


def _write_mat(request: _Export, path: Path) -> None:
    from scipy.io import savemat

    arrays = _arrays(request)
    # Readers of this format disagree on other characters: Octave cuts the text short.
    arrays["configuration"] = _TOML_STRING.sub(_in_ascii, arrays["configuration"])
    with path.open("wb") as stream:
        savemat(stream, arrays, do_compression=True)


def _in_ascii(string: re.Match[str]) -> str:
    """The same TOML string, with escapes for all that is not ASCII."""
    if string[0].isascii():
        return string[0]
    quoted = json.dumps(tomllib.loads(f"text = {string[0]}")["text"], ensure_ascii=False)
    return "".join(letter if letter < "\x7f" else f"\\U{ord(letter):08X}" for letter in quoted)


def _write_figure(request: _Export, path: Path) -> None:
    from lidarctl.storage.figures import run_figure

    field = "Subject" if path.suffix.lower() == ".pdf" else "Description"
    metadata = {field: json.dumps(request.run.provenance())}
    run_figure(request.run, request.min_confidence).savefig(path, dpi=200, metadata=metadata)


_WRITERS: dict[str, Callable[[_Export, Path], None]] = {
    ".ply": _write_ply,
    ".las": _write_las,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".mat": _write_mat,
}
