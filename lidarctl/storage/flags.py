"""A configuration from a file and the flags that override it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lidarctl.model.config.messages import nearest
from lidarctl.model.config.model import Config
from lidarctl.model.errors import InputError
from lidarctl.storage.config_file import anchored, load_config

PathLike = str | os.PathLike[str]
_PRIOR_KINDS = ("uniform", "flatness", "neighbours", "neighbors")


def configure(
    config: Config | PathLike | None = None,
    *,
    rig: str | None = None,
    scene: PathLike | None = None,
    size: tuple[int, int] | None = None,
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
    settings: Mapping[str, Any] | None = None,
) -> Config:
    """The defaults or a file, changed as by the flags of `lidarctl scan`.

    `settings` is `--set`: any keys, as in `{"scene.signal_per_pulse": 0.1}`.
    """
    if not isinstance(config, Config):
        config = Config() if config is None else load_config(config)
    if size is not None and len(size) != 2:
        raise InputError(f"size: give (rows, columns), not {size!r}.")
    flags = {
        "rig.kind": rig,
        "rig.calibration": calibration,
        "scene.source": scene and os.fspath(scene),
        "scan.rows": size and size[0],
        "scan.columns": size and size[1],
        "scan.seed": seed,
        "acquisition.gating": gating,
        "acquisition.exposure_us": exposure_us,
        "acquisition.stop_below": stop_below,
        "acquisition.motion": motion,
        "acquisition.stop_sigma_mm": stop_sigma_mm,
        "inference.estimator": estimator,
        "inference.range_m": range_m,
        "inference.surfaces": surfaces,
    }
    changes = {key: value for key, value in flags.items() if value is not None}
    if prior:
        changes |= _prior_changes([prior] if isinstance(prior, str | os.PathLike) else prior)
    changes = {**(settings or {}), **changes}
    if "scan.region" in changes and config.scan.rows and config.scan.columns:
        changes.setdefault("scan.fov_y_deg", config.grid().fov_y_deg)  # The frame stays.
    return anchored(config.updated(changes), Path.cwd())


def _prior_changes(priors: Sequence[PathLike]) -> dict[str, Any]:
    """`--prior`: a kind, a file, or one of each."""
    changes: dict[str, Any] = {"prior.kind": "uniform", "prior.file": None}
    for prior in map(str, priors):
        if prior.lower() in _PRIOR_KINDS:
            changes["prior.kind"] = prior
        elif Path(prior).suffix:
            changes["prior.file"] = prior
        else:
            raise InputError(
                f"There is no prior '{prior}'.{nearest(prior, _PRIOR_KINDS)} "
                "Name a file, or uniform, flatness or neighbours."
            )
    return changes
