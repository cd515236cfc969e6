"""Reads what `prior.file` names (a depth map, a photo or an earlier run) into a run's inputs."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from lidarctl.inference.priors.depth_map import EARLIER, FROM_PHOTO, METRES_PER_UNIT, SKY, sample
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config.prior import PriorSettings
from lidarctl.model.errors import InputError
from lidarctl.model.geometry import Grid
from lidarctl.storage.depth_network import depth_from_photo
from lidarctl.storage.files import as_image, read_arrays, warn
from lidarctl.storage.formats.array_names import near_misses
from lidarctl.storage.pictures import ColourPicture, is_picture, read_picture
from lidarctl.storage.runs.description import knows_angles
from lidarctl.storage.runs.hdf5 import is_run
from lidarctl.storage.runs.stored import StoredRun

_TRUSTED = 0.9  # The confidence from which an earlier run's depth is used.
_OFFSET_PIXELS = 0.4  # About the RMS distance from a direction to the nearest pixel's centre.
_LEAST_CHANGE_M = 0.004  # Between two runs, on top of the first one's own uncertainty.


def _read(path: Path, notify: Callable[[str], None]) -> dict[str, Array]:
    if is_picture(path):
        return {"": read_picture(path)}
    if path.suffix.lower() in (".npy", ".npz"):
        return read_arrays(path)
    from lidarctl.storage.formats.reading import named_arrays  # Slow to import.

    return named_arrays(path, notify)


def _only(arrays: Mapping[str, Array], preferred: str, source: Path | str) -> Array:
    if preferred not in arrays and len(arrays) != 1:
        raise InputError(f"{source} has no array named {preferred}, only: {', '.join(arrays)}.")
    return arrays.get(preferred, next(iter(arrays.values())))


def read_depth_map(
    settings: PriorSettings, grid: Grid | None = None, notify: Callable[[str], None] = warn
) -> dict[str, Array]:
    """A run's inputs for `prior.file`. An earlier run is laid on `grid`, or keeps its own."""
    if not (path := settings.file):
        return {}
    if is_run(path):
        run = StoredRun.open(path)
        return _from_run(run, settings, grid or run.grid)
    if settings.model and is_picture(path):
        unit = settings.unit or "relative"
        arrays = {"": depth_from_photo(path, settings)}
        inputs = depth_map_of(arrays, settings.model, settings.model_copy(update={"unit": unit}))
        return inputs | {FROM_PHOTO: np.ones(1)}
    try:
        return depth_map_of(_read(path, notify), path, settings, notify)
    except ColourPicture as error:
        raise InputError(
            f"{error} To make one from a photo, name a depth network: --set "
            "prior.model=NETWORK.onnx (see docs/tasks/scanning.md). Save a map as grey PNG, TIFF "
            "or .npy."
        ) from None


def depth_map_of(
    arrays: Mapping[str, Array],
    source: Path | str,
    settings: PriorSettings,
    notify: Callable[[str], None] = warn,
) -> dict[str, Array]:
    """A depth map's depths, and its uncertainties if it states any."""
    raw = _only(arrays, "depth_m", source)
    if settings.unit is None and "depth_m" not in arrays:
        raise InputError(
            f"{source} does not say its unit. Set prior.unit to m, cm, mm, relative or inverse, "
            "such as --set prior.unit=relative."
        )
    scale = METRES_PER_UNIT.get(settings.unit)
    depth = as_image(raw, f"The depth map in {source}") * (scale or 1.0)
    if scale:  # Depth cameras write 0 where they saw nothing.
        depth[depth <= 0] = np.nan
    inputs = {"prior/depth": np.where(np.isfinite(depth), depth, np.nan)}
    if settings.sigma_m is not None:
        inputs["prior/sigma"] = np.full(depth.shape, settings.sigma_m)
    elif settings.sigma_file or "sigma_m" in arrays:
        source = settings.sigma_file or source
        sigmas = _read(Path(source), notify) if settings.sigma_file else arrays
        sigma = _only(sigmas, "sigma_m", source)
        sigma = as_image(sigma, f"The uncertainty in {source}", depth.shape) * (scale or 1.0)
        if (sigma < 0).any():
            raise InputError(f"The uncertainty in {source} is negative. Use NaN for no opinion.")
        inputs["prior/sigma"] = sigma
    elif len(arrays) > 1:
        for name, hint in near_misses(arrays, ["depth_m", "sigma_m"]).items():
            notify(f"{source}: '{name}' is not a part of a prior, and was left out.{hint}")
    return inputs


def _from_run(run: StoredRun, settings: PriorSettings, grid: Grid) -> dict[str, Array]:
    """An earlier run's sure depths, at the angles of this scan's pixels."""
    run.require_pixels()
    depth_m = np.where(run.confidence >= _TRUSTED, run.depth_m, np.nan)
    sigma_m = np.hypot(np.nan_to_num(run.depth_sigma_m), settings.sigma_m or _LEAST_CHANGE_M)
    old = run.grid
    if old != grid:  # The nearest old pixel looked a little to one side.
        sigma_m = np.hypot(sigma_m, _OFFSET_PIXELS * np.hypot(_slope(depth_m), _slope(depth_m.T).T))
    down, across = old.place(*grid.angles_deg()) if knows_angles(run) else grid.fractions()
    depth_m, sigma_m = (sample(image, old.region, down, across) for image in (depth_m, sigma_m))
    sky = sample(run.no_return >= _TRUSTED, old.region, down, across) == 1
    return {"prior/depth": depth_m, "prior/sigma": sigma_m, SKY: sky, EARLIER: np.ones(1)}


def _slope(depth_m: Floats) -> Floats:
    """The change from row to row, on the side that crosses no edge."""
    steps = np.abs(np.diff(depth_m, axis=0, prepend=np.nan, append=np.nan))
    return np.asarray(np.nan_to_num(np.fmin(steps[:-1], steps[1:])))
