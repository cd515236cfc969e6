"""Settings of the four devices."""

from typing import Any, Literal

from pydantic import Field

from lidarctl.config.section import Section


class DeviceSettings(Section):
    options: dict[str, Any] = Field(
        default_factory=dict, description="Free settings for a backend of your own."
    )


class TcspcSettings(DeviceSettings):
    """The photon timer."""

    backend: str = Field("picoharp300", description="The driver.")
    bin_ps: float = Field(
        100, ge=1, le=1e5, description="Bin width, stretched slightly to fill a period evenly."
    )
    mode: Literal["t3", "histogram"] = Field(
        "t3", description="Time tags, or histograms from which armed counts are estimated."
    )
    dead_time_ns: float = Field(
        90, ge=0, le=1e4, description="How long the TCSPC is blind after a photon."
    )


class DelayerSettings(DeviceSettings):
    """The delayer that places the gate."""

    backend: str = Field("mpd", description="The driver.")
    offset_ps: float = Field(
        15_000,
        ge=-1e7,
        le=1e7,
        description="Where the gate opens in the histogram at zero delay, until calibrated.",
    )


class DetectorSettings(DeviceSettings):
    """The gated SPAD."""

    backend: str = Field("manual", description="manual (set by hand) or mpd-serial (experimental).")
    hold_off_ns: float | None = Field(
        None,
        ge=0,
        le=1e5,
        description="Dead time after a photon. auto: 81 ideal, 100 emulated; real rigs must say.",
    )
    gate_width_ns: float | None = Field(
        None,
        gt=0,
        le=1e5,
        description="auto: a period on the ideal rig, 2 ns less emulated; real rigs must say.",
    )
    ringing_ps: float = Field(
        1500, ge=0, le=1e5, description="Start of each gate that is left out, until calibrated."
    )
    rearm: Literal["next-gate", "at-once"] = Field(
        "next-gate",
        description="What follows a hold-off that ends inside a gate. next-gate is safe for both.",
    )


class ScannerSettings(DeviceSettings):
    """The galvo mirrors."""

    backend: str = Field("scpi", description="scpi (a two-channel generator) or nidaqmx.")
    mirror_spacing_mm: float = Field(
        0, ge=0, le=1000, description="Distance between the two mirrors, for point clouds."
    )
