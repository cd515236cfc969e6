"""Settings of what is scanned, and how."""

from pathlib import Path
from typing import Literal, TypeAlias

from pydantic import Field, field_validator

from lidarctl.model.config.section import BackendName, Section
from lidarctl.model.geometry import WHOLE_FRAME

MAX_SIDE_PIXELS = 4096

Region: TypeAlias = tuple[float, float, float, float]


class RigSettings(Section):
    """Which rig runs."""

    kind: BackendName = Field("ideal", description="ideal or emulated (both simulated), or real.")
    calibration: Path | None = Field(None, description="A file from lidarctl calibrate.")
    time_zero_ps: float = Field(
        0, ge=-1e10, le=1e10, description="When a return from range 0 arrives, until calibrated."
    )
    retries: int = Field(3, ge=0, le=100, description="Retakes of a block after passing faults.")
    threads: int | None = Field(
        None, ge=1, le=256, description="For independent pixels on the ideal rig. auto: all cores."
    )
    speed: float | None = Field(
        None,
        gt=0,
        le=1000,
        description="Slows the ideal rig to this many rig seconds a second. auto: flat out.",
    )


class LaserSettings(Section):
    """The pulsed laser, which is operated by hand."""

    rate_mhz: float = Field(20, ge=0.01, le=200, description="Repetition rate.")
    rate_tolerance_ppm: float = Field(
        500,
        ge=1,
        le=1e4,
        description="How far the measured sync rate may differ. Depths follow it.",
    )
    pulse_sigma_ps: float = Field(
        180, ge=1, le=1e5, description="Width of a Gaussian return, jitter included."
    )
    pulse_file: Path | None = Field(
        None,
        description="A measured return (.npy, .mat, text, .phu, .phd) instead of the Gaussian.",
    )
    pulse_bin_ps: float | None = Field(
        None, gt=0, le=1e5, description="Bin width of pulse_file, unless it states its own."
    )


class ScanSettings(Section):
    """The pixels."""

    rows: int | None = Field(
        None, ge=1, le=MAX_SIDE_PIXELS, description="auto: a scene file's own, else 128."
    )
    columns: int | None = Field(
        None, ge=1, le=MAX_SIDE_PIXELS, description="auto: a scene file's own, else 128."
    )
    fov_x_deg: float = Field(20, gt=0, le=120, description="Full optical width of the frame.")
    fov_y_deg: float | None = Field(
        None,
        gt=0,
        le=120,
        description="Full optical height. auto: square pixels, at most as wide; with a region, "
        "a scene file's shape or else a square.",
    )
    centre_x_deg: float = Field(0, ge=-60, le=60, description="Centre of the frame, to the right.")
    centre_y_deg: float = Field(0, ge=-60, le=60, description="Centre of the frame, upwards.")
    region: Region = Field(
        WHOLE_FRAME,
        description="Region of interest: [top, left, bottom, right] as fractions of the frame.",
    )
    order: Literal["serpentine", "raster"] = Field(
        "serpentine", description="serpentine turns round at each row's end; raster flies back."
    )
    seed: int = Field(0, ge=0, le=2**63 - 1, description="Seeds every random choice.")

    @field_validator("region")
    @classmethod
    def _check_region(cls, region: Region) -> Region:
        top, left, bottom, right = region
        if not (0 <= top < bottom <= 1 and 0 <= left < right <= 1):
            raise ValueError("give [top, left, bottom, right] as fractions, such as [0, 0, 0.5, 1]")
        return region


class SceneSettings(Section):
    """What a simulated rig looks at."""

    source: str = Field(
        "office",
        description="leaves, stairs, bust, office, random, wall, poles, veil, corner, or a file.",
    )
    signal_per_pulse: float | None = Field(
        None, ge=0, le=100, description="Return of a typical surface. auto: the file's, or 0.15."
    )
    ambient_per_ns: float | None = Field(
        None, ge=0, le=100, description="Typical ambient light. auto: the file's, or 0.16."
    )
    sky_share: float = Field(0, ge=0, le=1, description="Share of the random scene with no return.")
