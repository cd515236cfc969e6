"""What a script can hand to a scan that a configuration cannot hold: arrays and a function."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lidarctl.model.arrays import Array
from lidarctl.model.errors import InputError

Images: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""A depth map in metres, or several images under the names that a `.npz` would have."""


def as_arrays(images: Images, name: str) -> dict[str, Array]:
    """Copies, so that the script may go on changing its own. What is masked becomes NaN."""
    arrays = {}
    for key, image in (images if isinstance(images, Mapping) else {"depth_m": images}).items():
        try:
            array = np.array(image)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{name}: this is no array of numbers ({error}).") from None
        if isinstance(image, np.ma.MaskedArray) and array.dtype.kind in "fiu":
            array = np.where(image.mask, np.nan, array)
        arrays[str(key)] = array
    return arrays


def _is_name(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def split_flags(flags: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for `configure`, and those for `ScanController`."""
    named, given = dict(flags), {}
    if callable(named.get("gating")):
        given["gating"] = named.pop("gating")
    if named.get("scene") is not None and not _is_name(named["scene"]):
        given["scene"] = named.pop("scene")
    if (prior := named.get("prior")) is not None and not _is_name(prior):
        listed = isinstance(prior, list | tuple) and (not prior or any(map(_is_name, prior)))
        parts = prior if listed else [prior]
        maps = [part for part in parts if not _is_name(part)]
        if len(maps) > 1:
            raise InputError("prior: give one depth map, with a kind if you like.")
        if maps:
            given["prior"] = maps[0]
            named["prior"] = [part for part in parts if _is_name(part)] or "uniform"
    return named, given
