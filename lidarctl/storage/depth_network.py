"""Runs a monocular depth network, in ONNX form, on a photo."""

from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.config.prior import PriorSettings
from lidarctl.model.errors import InputError
from lidarctl.storage.files import require_file
from lidarctl.storage.pictures import read_photo

_TYPES = {
    "tensor(float)": np.float32,
    "tensor(float16)": np.float16,
    "tensor(double)": np.float64,
    "tensor(uint8)": np.uint8,
}
_MOST_SIDE_PIXELS = 4096  # Bounds the memory that a model's input can claim.


def _load(model: Path) -> Any:
    require_file(model)
    try:
        import onnxruntime
    except ImportError as error:
        raise InputError(
            f"prior.model needs onnxruntime ({error}). Install it: pip install onnxruntime"
        ) from error
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # Its errors are raised as well.
    try:
        return onnxruntime.InferenceSession(str(model), options, ["CPUExecutionProvider"])
    except Exception as error:  # Its errors share no other base.
        raise InputError(
            f"prior.model: {model} is no ONNX model that onnxruntime can load ({error}). Export "
            "the network as .onnx, and keep any data file of it beside it."
        ) from error


def _as_input(photo: Any, wanted: Any, settings: PriorSettings) -> Array:
    """The photo in the size, layout and type of the model's input."""
    from PIL import Image

    sizes = [size if isinstance(size, int) and size > 0 else None for size in wanted.shape][-3:]
    if len(wanted.shape) not in (3, 4) or wanted.type not in _TYPES:
        raise InputError(
            f"prior.model: {settings.model} takes {wanted.type} of shape {wanted.shape}, which is "
            "no picture. Choose a monocular depth network."
        )
    channels_last = sizes[2] in (1, 3) and sizes[0] not in (1, 3)
    channels, *sides = (sizes[2], *sizes[:2]) if channels_last else sizes
    height, width = (side or settings.model_side_pixels for side in sides)
    if channels not in (None, 1, 3) or max(height, width) > _MOST_SIDE_PIXELS:
        raise InputError(
            f"prior.model: {settings.model} takes shape {wanted.shape}. It must take 1 or 3 "
            f"channels, of at most {_MOST_SIDE_PIXELS} pixels a side."
        )
    values = np.asarray(photo.resize((width, height), Image.Resampling.BICUBIC), np.float64)
    if wanted.type != "tensor(uint8)":
        values = (values / 255 - settings.model_mean) / settings.model_std
    if channels == 1:
        values = values.mean(axis=2, keepdims=True)
    values = values if channels_last else values.transpose(2, 0, 1)
    batch = values[None] if len(wanted.shape) == 4 else values
    return np.ascontiguousarray(batch, _TYPES[wanted.type])


def depth_from_photo(path: Path, settings: PriorSettings) -> Array:
    """The network's map of the whole upright photo, in the network's own scale."""
    assert settings.model
    photo, network = read_photo(path), _load(settings.model)
    if len(inputs := network.get_inputs()) != 1:
        names = ", ".join(wanted.name for wanted in inputs)
        raise InputError(f"prior.model: {settings.model} takes {names}. It must take one picture.")
    feed = {inputs[0].name: _as_input(photo, inputs[0], settings)}
    try:
        outputs = network.run(None, feed)
    except Exception as error:
        raise InputError(
            f"prior.model: {settings.model} failed on the photo ({error}). If its size is open, "
            "set prior.model_side_pixels to one that it accepts."
        ) from error
    named = zip((output.name for output in network.get_outputs()), outputs, strict=True)
    maps = [(name, np.squeeze(output)) for name, output in named if np.squeeze(output).ndim == 2]
    if not maps:
        shapes = ", ".join(str(np.shape(output)) for output in outputs)
        raise InputError(
            f"prior.model: {settings.model} gives shape {shapes}, which is no map of one channel. "
            "Choose a monocular depth network."
        )
    return np.asarray(min(maps, key=lambda found: "depth" not in found[0].lower())[1])
