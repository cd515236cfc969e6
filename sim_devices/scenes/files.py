"""Scenes from files."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.config import Config
from lidarctl.model.config.messages import nearest
from lidarctl.model.errors import InputError
from lidarctl.storage.files import as_image, read_arrays
from lidarctl.storage.runs.hdf5 import is_run
from sim_devices.scenes.scene import Scene

_NAMES = [field.name for field in fields(Scene) if field.name != "transients"]


def _is_depth_map(array: Array, config: Config) -> bool:
    """A network's comes as `[1, 1, row, column]`, and so does the stack of a single pixel."""
    if np.squeeze(array).ndim != 2 or array.dtype.kind not in "fiu":
        return False
    return array.shape[3] != config.timing().bins or not array.sum(axis=3).max() < 1.01


def read_scene(path: Path, config: Config) -> Scene:
    """A `.npz` of named images, a `.npy` depth map, or data to replay: a run or a stack of gates.

    Configured fluxes replace the file's.
    """
    if path.suffix.lower() in (".h5", ".hdf5") or is_run(path):
        from sim_devices.scenes.replay import replay_run  # Its imports would slow every scan.

        return replay_run(path, config)
    arrays = read_arrays(path)
    only = next(iter(arrays.values())) if len(arrays) == 1 and "depth_m" not in arrays else None
    if only is not None and only.ndim == 4 and not _is_depth_map(only, config):
        from sim_devices.scenes.replay import replay_stack

        return replay_stack(path, only, config)
    if "" in arrays:
        arrays = {"depth_m": arrays[""]}
    if "depth_m" not in arrays:
        raise InputError(f"{path} has no array named depth_m, only: {', '.join(arrays)}.")
    for name in set(arrays) - set(_NAMES):
        if hint := nearest(name, set(_NAMES) - set(arrays), cutoff=0.65):
            raise InputError(f"{path}: '{name}' is not a part of a scene.{hint}")
    depth_m = as_image(arrays["depth_m"], f"depth_m in {path}")
    images: dict[str, Array | float] = {
        name: as_image(arrays[name], f"{name} in {path}", depth_m.shape)
        for name in _NAMES
        if name in arrays
    }
    for name, image in images.items():
        depth = name.endswith("depth_m")
        if name != "ambient_per_ns" and not depth:  # Flux means nothing where nothing returns.
            images[name] = image = np.where(np.isfinite(depth_m) | np.isfinite(image), image, 0)
        if np.any((image < 0) & np.isfinite(image)) or not (depth or np.isfinite(image).all()):
            allowed = "use NaN for no return" if depth else "fluxes must be finite too"
            raise InputError(f"{name} in {path} has negative or invalid values; {allowed}.")
    for name in ("signal_per_pulse", "ambient_per_ns"):
        if (value := getattr(config.scene, name)) is not None:
            images[name] = value
    del images["depth_m"]
    return Scene.of(depth_m, **images)
