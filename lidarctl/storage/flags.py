"""A configuration from a file and the flags that override it."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.config.messages import did_you_mean, walk
from lidarctl.model.config.model import Config
from lidarctl.model.errors import InputError
from lidarctl.storage.config_file import anchored, load_config
from lidarctl.storage.files import PathLike

__all__ = ["PathLike", "configure", "names_run"]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_KEYS = {key for key, _ in walk(Config)}
_SIZE = re.compile(r"\s*(\d{1,12})\s*(?:[xX×]\s*(\d{1,12})\s*)?")
_PRIOR_KINDS = ("uniform", "flatness", "neighbours", "neighbors")


def configure(
    config: Config | PathLike | None = None,
    *,
    rig: str | None = None,
    scene: PathLike | None = None,
    size: int | str | Sequence[int] | None = None,
    gating: str | None = None,
    estimator: str | None = None,
    exposure_us: float | None = None,
    stop_below: float | None = None,
    prior: PathLike | Sequence[PathLike] | None = None,
    calibration: PathLike | None = None,
    seed: int | None = None,
    motion: str | None = None,
    range_m: tuple[float, float] | None = None,
    surfaces: int | None = None,
    stop_sigma_mm: float | None = None,
    time_s: float | None = None,
    max_exposure_us: float | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Config:
    """The defaults or a file, changed as by the flags of `lidarctl scan`.

    Args:
        config: The settings to start from, their TOML file, or a run that was taken with them.
        rig: "ideal", "emulated" or "real".
        scene: What a simulated rig looks at: a built-in scene's name, or a file.
        size: Rows and columns, as in `(48, 64)` or "48x64", or one number for both.
        gating: The gate policy. Naming one switches off the default prior and stopping rule.
        estimator: "map" or "coates".
        exposure_us: Each pixel's exposure; with `stop_below`, its cap.
        stop_below: Leave a pixel once 1 − confidence is below this.
        prior: "uniform", "flatness", "neighbours", a file (a depth map, an earlier run or a
            photo), or a list of one kind and one file.
        calibration: A file from `calibrate`.
        seed: Seeds every random choice.
        motion: "step" or "sweep", for the mirrors.
        range_m: The nearest and farthest true range at which to look.
        surfaces: How many to find in a pixel, 1 or 2.
        stop_sigma_mm: Also stay on a pixel until its depth is this precise.
        time_s: For a sweep: take the best frame in this rig time.
        max_exposure_us: A cap on each pixel's light, which changes nothing else.
        settings: Any other keys, as in `{"scene.signal_per_pulse": 0.1}`.
    """
    priors: list[Any] = list(prior) if isinstance(prior, list | tuple) else [prior]
    for name, values in (("scene", [scene]), ("gating", [gating]), ("prior", priors)):
        if not all(value is None or isinstance(value, str | os.PathLike) for value in values):
            raise InputError(
                f"{name}: a configuration holds only names. Give an array or a function to "
                "lidarctl.scan or ScanController itself."
            )
    if not isinstance(config, Config | str | os.PathLike | None):
        raise InputError("config: give a Config or its file. Give single keys as settings={...}.")
    if not isinstance(settings, Mapping | None) or not all(
        isinstance(k, str) for k in settings or ()
    ):
        raise InputError('settings: give keys and values, as in {"scan.order": "raster"}.')
    automatic: list[str] = []
    if not isinstance(config, Config):
        config, automatic = (Config(), []) if config is None else _settings_in(Path(config))
    rows, columns = (None, None) if size is None else _rows_and_columns(size)
    flags = {
        "rig.kind": rig,
        "rig.calibration": calibration,
        "scene.source": scene and os.fspath(scene),
        "scan.rows": rows,
        "scan.columns": columns,
        "scan.seed": seed,
        "acquisition.gating": gating,
        "acquisition.exposure_us": exposure_us,
        "acquisition.stop_below": stop_below,
        "acquisition.motion": motion,
        "acquisition.stop_sigma_mm": stop_sigma_mm,
        "acquisition.time_s": time_s,
        "acquisition.max_exposure_us": max_exposure_us,
        "inference.estimator": estimator,
        "inference.range_m": range_m,
        "inference.surfaces": surfaces,
    }
    changes = {key: value for key, value in flags.items() if value is not None}
    changes = {key: _plain(value) for key, value in {**(settings or {}), **changes}.items()}
    if prior:
        has_network = bool(changes.get("prior.model", config.prior.model))
        changes |= _prior_changes([os.fspath(part) for part in priors if part], has_network)
    if changes:  # They act on a run's settings as they would have when it was taken.
        changes = dict.fromkeys(automatic) | changes
    if "scan.region" in changes and config.scan.rows and config.scan.columns:
        changes.setdefault("scan.fov_y_deg", config.grid().fov_y_deg)  # The frame stays.
    return anchored(config.updated(changes), Path.cwd())


def names_run(config: object) -> bool:
    """Whether these settings are a run file, by its first bytes. HDF5 is slow to import."""
    if isinstance(config, str | os.PathLike):
        with contextlib.suppress(OSError, ValueError), Path(config).open("rb") as stream:
            return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    return False


def _settings_in(path: Path) -> tuple[Config, list[str]]:
    """Of a run, also the keys that were auto. Its frame stays, as its scene's file may be gone."""
    if not names_run(path):
        return load_config(path), []
    from lidarctl.storage.runs.hdf5 import read_run

    header = read_run(path)[0]
    if header.config.rig.kind == "recording":
        raise InputError(f"{path} was reconstructed from a file, so it has no scan to repeat.")
    automatic = (key for key in header.automatic or () if key in _KEYS)
    return header.config, [key for key in automatic if not key.startswith("scan.")]


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's, and whatever names a file as its name."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _rows_and_columns(size: Any) -> Sequence[Any]:
    size = _plain(size)
    if isinstance(size, int):
        return size, size
    if isinstance(size, str):
        if not (match := _SIZE.fullmatch(size)):
            raise InputError(f"size {size}: write ROWSxCOLS, such as 64x128, or one number.")
        return int(match[1]), int(match[2] or match[1])
    if not isinstance(size, Sequence) or len(size) != 2:
        raise InputError(f"size: give (rows, columns) or one number, not {size!r}.")
    return size


def _prior_changes(priors: Sequence[str], has_network: bool) -> dict[str, Any]:
    """`--prior`: a kind, a file, or one of each."""
    kinds = [prior for prior in priors if prior.lower() in _PRIOR_KINDS]
    files = [Path(prior) for prior in priors if prior not in kinds]
    for file in files:
        if not file.suffix and not file.is_file():
            raise InputError(
                f"There is no prior '{file}'.{did_you_mean(str(file), _PRIOR_KINDS)} "
                "Name a file, or uniform, flatness or neighbours."
            )
    changes: dict[str, Any] = {"prior.file": files[-1] if files else None}
    # A run or a photo adds to the default prior, while a depth map stands alone.
    if kinds or not (files and _is_run_or_photo(files[-1], has_network)):
        changes["prior.kind"] = kinds[-1] if kinds else "uniform"
    return changes


def _is_run_or_photo(file: Path, has_network: bool) -> bool:
    from lidarctl.storage.runs.hdf5 import is_run  # Slow to import.

    return is_run(file) or (has_network and file.suffix.lower() not in (".npy", ".npz"))
