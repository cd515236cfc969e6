"""Reads the depth map that `prior.file` names."""

from pathlib import Path

import numpy as np

from lidarctl.inference.guide import METRES_PER_UNIT
from lidarctl.model.arrays import Array
from lidarctl.model.config.prior import PriorSettings
from lidarctl.model.errors import InputError
from lidarctl.model.geometry import Grid
from lidarctl.storage.files import as_image, read_arrays
from lidarctl.storage.pictures import is_picture, read_picture
from lidarctl.storage.runs.hdf5 import is_run
from lidarctl.storage.runs.stored import StoredRun


def _read(path: Path) -> dict[str, Array]:
    return {"": read_picture(path)} if is_picture(path) else read_arrays(path)


def _only(arrays: dict[str, Array], preferred: str, path: Path) -> Array:
    if preferred not in arrays and len(arrays) != 1:
        raise InputError(f"{path} has no array named {preferred}, only: {', '.join(arrays)}.")
    return arrays.get(preferred, next(iter(arrays.values())))


def _from_run(run: StoredRun, grid: Grid) -> dict[str, Array]:
    """An earlier run's sure depths, at the angles of this scan's pixels."""
    depth_m = np.where(run.confidence > 0.9, run.depth_m, np.nan)
    return {"prior/depth": depth_m, "prior/sigma": np.full(depth_m.shape, 0.02)}


def read_guide(settings: PriorSettings, grid: Grid | None = None) -> dict[str, Array]:
    """A run's inputs for `prior.file`: its depths, and its uncertainties if it states any."""
    if not (path := settings.file):
        return {}
    if grid and is_run(path):
        return _from_run(StoredRun.open(path), grid)
    arrays = _read(path)
    raw = _only(arrays, "depth_m", path)
    if settings.unit is None and "depth_m" not in arrays:
        raise InputError(
            f"{path} does not say its unit. Set prior.unit to m, cm, mm, relative or inverse, "
            "such as --set prior.unit=relative."
        )
    scale = METRES_PER_UNIT.get(settings.unit)
    depth = as_image(raw, f"The depth map in {path}") * (scale or 1.0)
    if scale:  # Depth cameras write 0 where they saw nothing.
        depth[depth <= 0] = np.nan
    inputs = {"prior/depth": np.where(np.isfinite(depth), depth, np.nan)}
    if settings.sigma_m is not None:
        inputs["prior/sigma"] = np.full(depth.shape, settings.sigma_m)
    elif settings.sigma_file or "sigma_m" in arrays:
        source = settings.sigma_file or path
        sigma = _only(_read(source) if settings.sigma_file else arrays, "sigma_m", source)
        sigma = as_image(sigma, f"The uncertainty in {source}", depth.shape) * (scale or 1.0)
        if (sigma < 0).any():
            raise InputError(f"The uncertainty in {source} is negative. Use NaN for no opinion.")
        inputs["prior/sigma"] = sigma
    return inputs
