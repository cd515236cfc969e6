"""Settings of where the gate and the mirrors go, and of how counts become a depth."""

from typing import Literal, TypeAlias

from pydantic import Field, ValidationInfo, field_validator

from lidarctl.model.config.section import Section

Gating: TypeAlias = Literal["fixed", "uniform", "free-running", "thompson", "search", "function"]
_FARTHEST_M = 1e6


class AcquisitionSettings(Section):
    """Where the gate goes, and when a pixel is done."""

    gating: Gating | None = Field(
        None, description="Gate policy; function is a script's own. auto: search."
    )
    motion: Literal["step", "sweep"] = Field(
        "step", description="Instruments: stop the mirrors at each pixel, or let them glide."
    )
    exposure_us: float | None = Field(
        None,
        ge=0.1,
        le=1e8,
        description="Each pixel's exposure, or its cap when stop_below is on. "
        "auto: 100 (cap 2000) on the ideal rig, 20000 (cap 300000) when stepping, "
        "2000 (cap 100000) when sweeping.",
    )
    stop_below: float | None = Field(
        None,
        ge=0,
        le=16,
        description="Move on once doubt is below this; 0 never does. "
        "auto: 0.005 if gating and exposure_us are auto too, else 0.",
    )
    stop_wrong_share: float | None = Field(
        None,
        ge=0,
        le=0.5,
        description="Sweeps: end once this share of the frame is expected to be wrong, instead of "
        "holding each pixel to stop_below; 0 does that. auto: 0.008 if stop_below is auto too.",
    )
    time_s: float | None = Field(
        None,
        ge=0.01,
        le=1e6,
        description="Sweeps: take the best frame in this rig time. auto: off.",
    )
    max_exposure_us: float | None = Field(
        None, ge=0.1, le=1e8, description="A cap on each pixel's light, and nothing else."
    )
    stop_rule: Literal["confidence", "entropy"] = Field(
        "confidence", description="Doubt is 1 − confidence, or the entropy in bits."
    )
    leftover_below: float | None = Field(
        None,
        ge=0,
        le=0.5,
        description="From earlier versions. Above 0 it makes stop_wrong_share's auto 0.008, and 0 "
        "makes it 0.",
    )
    stop_sigma_mm: float | None = Field(
        None, gt=0, le=1e5, description="Also stay until the depth is this precise. auto: off."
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

    @field_validator("stop_sigma_mm")
    @classmethod
    def _check_goal(cls, sigma_mm: float | None, others: ValidationInfo) -> float | None:
        if sigma_mm and others.data.get("stop_below") == 0:
            raise ValueError("it needs the stopping rule, which stop_below = 0 switches off")
        return sigma_mm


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
    range_m: tuple[float, float] | None = Field(
        None, description="[near, far]: the true ranges in which surfaces lie. auto: one period."
    )
    surfaces: int = Field(1, ge=1, le=2, description="How many surfaces a pixel may hold.")
    stray_light: bool = Field(
        True, description="Instruments: look for the bench's own light first, and allow for it."
    )
    no_return_prior: float = Field(
        0.1, ge=0, le=0.99, description="Prior probability that a pixel has no surface."
    )

    @field_validator("range_m")
    @classmethod
    def _check_window(cls, window_m: tuple[float, float] | None) -> tuple[float, float] | None:
        if window_m and not 0 <= window_m[0] < window_m[1] <= _FARTHEST_M:
            raise ValueError("give [near, far] in metres with 0 ≤ near < far ≤ 1e6, such as [2, 6]")
        return window_m
