"""The stored calibration, as scans read it. The `calibration` package measures it."""

import json
import os
import re
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import tomlkit
from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    ValidationError,
    field_validator,
    model_validator,
)

from lidarctl.model.config.messages import explain
from lidarctl.model.config.section import Section
from lidarctl.model.errors import InputError
from lidarctl.model.geometry import Pointing
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import Timing
from lidarctl.storage.files import replacing, writing
from lidarctl.storage.toml_text import parse_toml, read_toml

FORMAT_VERSION = 4
_VALUES_A_LINE = 8
_BY_BIN = ("stray_per_pulse", "sensitivity")
_SAME_SHARE = 1e-4  # A period or bin width within this share of the calibrated one is the same.
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?\Z")

RecordedSetting: TypeAlias = bool | int | float | str


class PulseShape(Section):
    """The measured return; time 0 is where a surface is taken to be."""

    step_ps: float = Field(gt=0)
    start_ps: float
    shares: list[float] = Field(min_length=1)

    @field_validator("shares")
    @classmethod
    def _some_light(cls, shares: list[float]) -> list[float]:
        if max(shares) <= 0:
            raise ValueError("some must be positive")
        return shares

    def pulse(self) -> Pulse:
        shares = np.clip(self.shares, 0, None)
        return Pulse(shares / shares.sum(), self.step_ps / 1e12, self.start_ps / 1e12)


class Calibration(Section):
    """What was measured of one rig. Its TOML file has the same keys.

    A value that was not measured is None, and is absent from the file. A scan then says what it
    assumes instead.
    """

    format_version: int = Field(FORMAT_VERSION, ge=1)
    """Earlier versions are read too."""
    created: str
    """When its latest step was measured."""
    period_ns: float = Field(gt=0)
    """The laser's period. A scan with another is refused."""
    bin_ps: float = Field(gt=0)
    """The bin width. A scan with another is refused."""
    time_zero_ps: float | None = None
    """Where time 0 of `pulse` lies in the histogram, for a surface at range 0."""
    gate_offset_ps: float | None = None
    """Where the gate opens in the histogram at zero delay."""
    ringing_ps: float | None = Field(None, ge=0)
    """How much is left out after the gate opens."""
    dead_time_ns: float | None = Field(None, ge=0)
    """The longer of the detector's and the TCSPC's."""
    ambient_per_ns: float | None = Field(None, ge=0)
    """A starting value, which each pixel's own counts override."""
    dark_counts_hz: float | None = Field(None, ge=0)
    """With the detector covered."""
    gate_change_ms: float | None = Field(None, ge=0)
    """The time to move the gate, without the guard time."""
    gate_guard_ms: float | None = Field(None, ge=0)
    """From the delayer's reply until the gate has surely moved. It replaces `delayer.guard_ms`."""
    measurement_overhead_ms: float | None = Field(None, ge=0)
    """What a measurement of 1 ms takes beyond its exposure."""
    mirror_move_ms: float | None = Field(None, ge=0)
    """A move by one pixel: the command, and the configured wait for settling."""
    mirror_lag_us: float | None = Field(None, ge=0)
    """From a sample's leaving the card until the beam is there. It replaces `scanner.lag_us`."""
    mirror_damping: float | None = Field(None, gt=0)
    """Of the first mirror's servo, only if it was found to ring."""
    mirror_gain_x: float | None = Field(None, ge=0.5, le=2)
    """Commands u and v send the beam to x = gain_x · u + y · tan(skew)."""
    mirror_gain_y: float | None = Field(None, ge=0.5, le=2)
    """They send it to y = gain_y · v."""
    mirror_skew_deg: float | None = Field(None, ge=-20, le=20)
    """How far a column leans right as it rises."""
    blind_start_us: float | None = Field(None, ge=0)
    """The median time after a start in which the TCSPC records no photon."""
    devices: dict[str, str] = Field(default_factory=dict)
    """Each instrument's identity. A scan with other instruments is refused."""
    settings: dict[str, dict[str, RecordedSetting]] = Field(default_factory=dict)
    """For each value: the settings that it depends on, as they were when it was measured."""
    pulse: PulseShape | None = None
    """The return's `shares`, in steps of `step_ps` from `start_ps` on."""
    stray_per_pulse: list[NonNegativeFloat] | None = None
    """By bin: the laser's light that the bench itself sends back. All 0 if there is none."""
    sensitivity: list[PositiveFloat] | None = None
    """By bin, with a mean of 1."""
    steps: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """For each step: when it was `measured`, its `summary`, `warnings`, intervals and details.
    `steps["advice"]["settings"]` can be given to `scan` as its `settings`."""

    @field_validator("steps")
    @classmethod
    def _numbers_typed_in_quotes(cls, steps: dict[str, dict[str, Any]]) -> Any:
        def read(value: Any) -> Any:
            return json.loads(value) if isinstance(value, str) and _NUMBER.match(value) else value

        return {name: {k: read(v) for k, v in step.items()} for name, step in steps.items()}

    @field_validator("settings")
    @classmethod
    def _numbers_are_numbers(cls, settings: dict[str, dict[str, RecordedSetting]]) -> Any:
        for recorded in settings.values():
            if isinstance(recorded.get("tcspc.sync_offset_ps"), str):
                raise ValueError("tcspc.sync_offset_ps must be a number")
        return settings

    @model_validator(mode="after")
    def _one_value_a_bin(self) -> Self:
        bins = self.period_ns * 1e3 / self.bin_ps
        for name in _BY_BIN:
            if (values := getattr(self, name)) is not None and abs(len(values) - bins) >= 0.5:
                raise ValueError(f"{name} has {len(values)} values for {bins:.0f} bins")
        return self

    @classmethod
    def from_text(cls, text: str, source: str = "The calibration") -> "Calibration":
        return cls._from_tables(parse_toml(text, source), source)

    @classmethod
    def _from_tables(cls, tables: dict[str, Any], source: str) -> "Calibration":
        version = tables.get("format_version")
        if "period_ns" not in tables or not isinstance(version, int) or version < 1:
            raise InputError(f"{source} is no calibration file. Make one with lidarctl calibrate.")
        if version > FORMAT_VERSION:
            raise InputError(f"{source} has the newer format {version}. Upgrade lidarctl.")
        try:  # Earlier versions only lack some keys.
            return cls.model_validate(tables | {"format_version": FORMAT_VERSION})
        except ValidationError as error:
            raise InputError(f"{source}: {explain(cls, error)}") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        return cls._from_tables(read_toml(Path(path)), str(path))

    def to_text(self) -> str:
        tables = self.model_dump(mode="json", exclude_none=True)
        for name in _BY_BIN:  # The long lists go last, and are wrapped.
            if name in tables:
                tables[name] = _wrapped(tables.pop(name))
        if self.pulse:
            tables["pulse"] = pulse = tables.pop("pulse")
            pulse["shares"] = _wrapped(pulse["shares"])
        return tomlkit.dumps(tables)

    def save(self, path: str | os.PathLike[str]) -> None:
        with writing(Path(path)), replacing(Path(path)) as scratch:
            scratch.write_text(self.to_text(), encoding="utf-8")

    def check_timing(self, timing: Timing) -> None:
        """Refuse another period or bin width."""
        differences = [
            f"{name} is {now:.6g} {unit} but was {then:.6g} {unit}"
            for name, now, then, unit in (
                ("the laser period", timing.period_s * 1e9, self.period_ns, "ns"),
                ("the bin width", timing.bin_width_s * 1e12, self.bin_ps, "ps"),
            )
            if abs(now / then - 1) > _SAME_SHARE
        ]
        _refuse(differences)

    def check_devices(self, identities: dict[str, str]) -> None:
        """Refuse other instruments."""
        _refuse(device_differences(identities, self.devices))


def pointing_of(calibration: Calibration | None) -> Pointing:
    """Until the angles are measured, the mirrors are taken to turn as declared."""
    if calibration is None:
        return Pointing()
    gains = calibration.mirror_gain_x or 1.0, calibration.mirror_gain_y or 1.0
    return Pointing(*gains, calibration.mirror_skew_deg or 0.0)


def _wrapped(values: list[float]) -> Any:
    array = tomlkit.array()
    for start in range(0, len(values), _VALUES_A_LINE):
        array.add_line(*values[start : start + _VALUES_A_LINE])
    array.add_line(indent="")
    return array


def device_differences(now: dict[str, str], then: dict[str, str]) -> list[str]:
    return [
        f"the {role} is '{now.get(role, 'absent')}' but was '{identity}'"
        for role, identity in then.items()
        if now.get(role, "").split() != identity.split()  # Pasted text has spaces of other kinds.
    ]


def _refuse(differences: list[str]) -> None:
    if differences:
        raise InputError(
            f"The calibration is for another rig: {'; '.join(differences)}. "
            "Calibrate again, or leave rig.calibration out."
        )
