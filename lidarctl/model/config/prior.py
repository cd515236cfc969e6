"""Settings of the prior."""

from pathlib import Path
from typing import Literal

from pydantic import ConfigDict, Field, PositiveFloat

from lidarctl.model.config.section import Section
from lidarctl.model.geometry import WHOLE_FRAME


class PriorSettings(Section):
    """What is believed about a pixel before its photons arrive."""

    model_config = ConfigDict(protected_namespaces=())  # Older pydantic warns of model_mean.

    kind: Literal["uniform", "flatness", "neighbours"] | None = Field(
        None, description="What scanned pixels add. auto: neighbours, uniform if gating is named."
    )
    flatness_sigma_mm: float = Field(
        45, gt=0, le=1e5, description="Width of the flatness prior round the previous pixel."
    )
    floor: float = Field(
        0.1, ge=1e-4, le=1, description="Uniform share of the flatness and file priors."
    )
    file: Path | None = Field(
        None, description="A depth map (.npz, .npy, TIFF, PNG), an earlier run, or a photo."
    )
    sigma_file: Path | None = Field(None, description="Its uncertainty map, in the same unit.")
    sigma_m: float | None = Field(
        None, gt=0, le=1e5, description="One uncertainty for the whole map. auto: file's, or fit."
    )
    unit: Literal["m", "cm", "mm", "relative", "inverse"] | None = Field(
        None,
        description="Unit of the map; relative and inverse are fitted in a sparse first pass. "
        "auto: m for .npz, relative for a photo.",
    )
    covers: tuple[float, float, float, float] = Field(
        WHOLE_FRAME,
        description="Where the map's [top, left, bottom, right] edges lie, as frame fractions.",
    )
    along: Literal["ray", "axis"] = Field(
        "ray", description="Whether the map gives range along each ray, or a camera's z."
    )
    first_pass_pixels: int = Field(
        100, ge=16, le=100_000, description="Pixels scanned first to fit the map."
    )
    model: Path | None = Field(
        None, description="A depth network (.onnx). With it, a picture in file is taken as a photo."
    )
    model_mean: tuple[float, float, float] = Field(
        (0.485, 0.456, 0.406),
        description="Subtracted from the photo's red, green and blue, 0 to 1.",
    )
    model_std: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = Field(
        (0.229, 0.224, 0.225), description="The photo's colours are then divided by these."
    )
    model_side_pixels: int = Field(
        518,
        ge=8,
        le=4096,
        description="The photo's height and width, if the model leaves them open.",
    )
