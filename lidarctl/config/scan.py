"""Settings of what is scanned, and how."""

from pathlib import Path
from typing import Literal, TypeAlias

from pydantic import Field, field_validator

from lidarctl.config.section import BackendName, Section
from lidarctl.geometry import WHOLE_FRAME

MAX_SIDE_PIXELS = 4096

Gating: TypeAlias = Literal["fixed", "uniform", "free-running", "thompson", "search"]
Region: TypeAlias = tuple[float, float, float, float]


def _check_region(region: Region) -> Region:
    top, left, bottom, right = region
    if not (0 <= top < bottom <= 1 and 0 <= left < right <= 1):
        raise ValueError("give [top, left, bottom, right] as fractions, such as [0, 0, 0.5, 1]")
    return region


class RigSettings(Section):
    """Which rig runs."""

    kind: BackendName = Field("ideal", description="ideal or emulated (both simulated), or real.")
    calibration: Path | None = Field(None, description="A file from lidarctl calibrate.")
    time_zero_ps: float = Field(
        0, ge=-1e7, le=1e7, description="When a return from range 0 arrives, until calibrated."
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
        description="How far the measured sync rate may differ; depths are off by as much.",
    )
    pulse_sigma_ps: float = Field(
        180, ge=1, le=1e5, description="Width of a Gaussian return, jitter included."
    )
    pulse_file: Path | None = Field(
        None, description="A measured return as .npy, used instead of the Gaussian."
    )
    pulse_bin_ps: float | None = Field(
        None, gt=0, le=1e5, description="Bin width of pulse_file, which needs it."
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
        None, gt=0, le=120, description="Full optical height. auto: square pixels, at most as wide."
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

    _region = field_validator("region")(_check_region)


class AcquisitionSettings(Section):
    """Where the gate goes, and when a pixel is done."""

    gating: Gating | None = Field(None, description="Gate policy. auto: search.")
    exposure_us: float | None = Field(
        None,
        ge=0.1,
        le=1e8,
        description="Each pixel's exposure, or its cap when stop_below is on. "
        "auto: 100 (cap 2000) on the ideal rig, 20000 (cap 300000) on instruments.",
    )
    stop_below: float | None = Field(
        None,
        ge=0,
        le=16,
        description="Move on once doubt is below this; 0 never does. "
        "auto: 0.005 if gating and exposure_us are auto too, else 0.",
    )
    stop_rule: Literal["confidence", "entropy"] = Field(
        "confidence", description="Doubt is 1 − confidence, or the entropy in bits."
    )
    fixed_gate_ns: float = Field(
        0, ge=0, le=1e5, description="Where the fixed policy opens the gate, after the pulse."
    )
    gate_lead_ps: float | None = Field(
        None,
        ge=0,
        le=1e5,
        description="How early a gate opens before its target. auto: from the pulse's front.",
    )
    second_pass_ms: float = Field(
        0, ge=0, le=1e9, description="Rig time for revisiting doubtful pixels afterwards."
    )
    block_ms: int | None = Field(
        None,
        ge=1,
        le=1000,
        description="Instruments: length of one measurement. auto: from the measured overhead.",
    )
    keep_raw: bool = Field(
        False, description="Instruments: keep the T3 records as a .ptu beside the run."
    )


class InferenceSettings(Section):
    """How counts become a depth."""

    estimator: Literal["map", "coates"] = Field(
        "map", description="The posterior's peak, or that of Coates' transient."
    )
    refinement: Literal["likelihood", "gaussian", "none"] | None = Field(
        None, description="Sub-bin fit. auto: likelihood for map, gaussian for coates."
    )
    tolerance_mm: float = Field(
        45, ge=0, le=1e5, description="Confidence is the probability within this; 0 is one bin."
    )
    no_return_prior: float = Field(
        0.1, ge=0, le=0.99, description="Prior probability that a pixel has no surface."
    )


class PriorSettings(Section):
    """What is believed about a pixel before its photons arrive."""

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
        None, description="A depth map (.npz, .npy, TIFF or 16-bit PNG); combines with any kind."
    )
    sigma_file: Path | None = Field(None, description="Its uncertainty map, in the same unit.")
    sigma_m: float | None = Field(
        None, gt=0, le=1e5, description="One uncertainty for the whole map. auto: file's, or fit."
    )
    unit: Literal["m", "cm", "mm", "relative", "inverse"] | None = Field(
        None,
        description="Unit of the map; relative and inverse are fitted in a sparse first pass. "
        "auto: m, for .npz only.",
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
