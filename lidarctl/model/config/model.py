"""The whole configuration, and the rules that fill in what it leaves open."""

import math
from collections.abc import Mapping
from typing import Any, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from lidarctl.model.config.emulator import EmulatorSettings
from lidarctl.model.config.instruments import (
    DelayerSettings,
    DetectorSettings,
    ScannerSettings,
    TcspcSettings,
)
from lidarctl.model.config.messages import explain, walk
from lidarctl.model.config.method import AcquisitionSettings, InferenceSettings
from lidarctl.model.config.prior import PriorSettings
from lidarctl.model.config.scan import LaserSettings, RigSettings, ScanSettings, SceneSettings
from lidarctl.model.config.section import Section
from lidarctl.model.errors import InputError
from lidarctl.model.geometry import WHOLE_FRAME, Grid
from lidarctl.model.timing import METRES_PER_SECOND, Timing

FORMAT_VERSION = 4
_BENCH_UP_TO_3 = {"gain_error_x": 0.0, "gain_error_y": 0.0, "skew_deg": 0.0}
_BENCH_UP_TO_2 = _BENCH_UP_TO_3 | {
    "reflection_per_pulse": 0.0,
    "bin_ripple": 0.0,
    "gate_ripple": 0.0,
    "card_rewrite": "taken",
    "delayer_settle_ms": 0.0,
    "marker_ringing_ns": 0.0,
}
MIN_BINS, MAX_BINS = 16, 65_536
_DEFAULT_SIDE_PIXELS = 128
STOP_BELOW = 0.005  # The doubt at which a pixel is done. Less costs exposure, more costs errors.
STOP_WRONG_SHARE = 0.008  # At which a sweep ends. The true share then stays under 1 %.
# The fixed exposure, and the cap under a stopping rule. Sweeps have a lower cap than steps, because
# sky costs a share of the cap, beside surfaces that take next to nothing.
_EXPOSURES_US = {"ideal": 100, "step": 20_000, "sweep": 2000}
CAPS_US = {"ideal": 2000, "step": 300_000, "sweep": 100_000}
HOLD_OFF_NS = {"ideal": 81, "emulated": 100}  # The paper's, and one above the TCSPC's dead time.

Value = TypeVar("Value")


def settled(value: Value | None) -> Value:
    """A setting that `Config.resolved` has filled in, or that a driver has already required."""
    assert value is not None, "the configuration has not been resolved"
    return value


def window_fault(window_m: tuple[float, float] | None, period_s: float) -> str | None:
    """Why a laser of this period cannot serve this range window, if it cannot."""
    length_m, period_m = window_m[1] - window_m[0] if window_m else 0, period_s * METRES_PER_SECOND
    if length_m <= period_m * (1 + 1e-9):
        return None
    rate_mhz = METRES_PER_SECOND / length_m / 1e6
    step_mhz = 10.0 ** (math.floor(math.log10(rate_mhz)) - 2)
    return (
        f"inference.range_m: the window is {length_m:g} m long, but ranges repeat every "
        f"{period_m:.4g} m. Shorten it, or run the laser at {rate_mhz // step_mhz * step_mhz:g} "
        "MHz or less (laser.rate_mhz)"
    )


class Config(Section):
    """Every setting of a scan. Frozen: `updated` makes a changed, validated copy."""

    format_version: int = Field(FORMAT_VERSION, ge=1)
    rig: RigSettings = Field(default_factory=RigSettings)
    scene: SceneSettings = Field(default_factory=SceneSettings)
    scan: ScanSettings = Field(default_factory=ScanSettings)
    acquisition: AcquisitionSettings = Field(default_factory=AcquisitionSettings)
    prior: PriorSettings = Field(default_factory=PriorSettings)
    inference: InferenceSettings = Field(default_factory=InferenceSettings)
    laser: LaserSettings = Field(default_factory=LaserSettings)
    tcspc: TcspcSettings = Field(default_factory=TcspcSettings)
    delayer: DelayerSettings = Field(default_factory=DelayerSettings)
    detector: DetectorSettings = Field(default_factory=DetectorSettings)
    scanner: ScannerSettings = Field(default_factory=ScannerSettings)
    emulator: EmulatorSettings = Field(default_factory=EmulatorSettings)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        period_ns = 1e3 / self.laser.rate_mhz
        bins = round(period_ns * 1e3 / self.tcspc.bin_ps)
        if not MIN_BINS <= bins <= MAX_BINS:
            raise ValueError(
                f"tcspc.bin_ps: a period of {period_ns:g} ns would have {bins} bins. Choose a "
                f"width that gives {MIN_BINS} to {MAX_BINS}"
            )
        for key, time_ns in (
            ("detector.gate_width_ns", self.detector.gate_width_ns or 0),
            ("acquisition.fixed_gate_ns", self.acquisition.fixed_gate_ns),
            ("acquisition.gate_lead_ps", (self.acquisition.gate_lead_ps or 0) / 1e3),
        ):
            if time_ns > period_ns * (1 + 1e-9):
                raise ValueError(f"{key}: must not exceed the laser's period of {period_ns:g} ns")
        fault = window_fault(self.inference.range_m, period_ns / 1e9)
        if fault and self.rig.kind != "recording":  # A recording has a period of its own.
            raise ValueError(fault)
        if self.acquisition.stop_rule == "confidence" and (self.acquisition.stop_below or 0) >= 1:
            raise ValueError("acquisition.stop_below: must be from 0 to below 1, such as 0.01")
        suffix = self.laser.pulse_file.suffix.lower() if self.laser.pulse_file else ""
        if suffix in (".npy", ".npz") and not self.laser.pulse_bin_ps:
            raise ValueError("laser.pulse_bin_ps: say how wide the bins of laser.pulse_file are")
        return self

    @classmethod
    def from_mapping(cls, tables: Mapping[str, Any]) -> "Config":
        """Validate `tables`, nested as in a file. An `InputError` has a line for each fault."""
        version = tables.get("format_version", FORMAT_VERSION)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"format_version: {version} is newer than the {FORMAT_VERSION} that this "
                "lidarctl reads. Upgrade lidarctl."
            )
        try:
            config = cls.model_validate(tables)
        except ValidationError as error:
            raise InputError(explain(cls, error)) from None
        if config.format_version == 1:
            return config._on_its_own_bench()._from_version_1()
        return config if config.format_version == FORMAT_VERSION else config._on_its_own_bench()

    def _on_its_own_bench(self) -> "Config":
        """The emulated bench of an earlier format lacked some flaws, and does not get them."""
        earlier: Mapping[str, Any] = _BENCH_UP_TO_2 if self.format_version <= 2 else _BENCH_UP_TO_3
        unstated = earlier.keys() - self.emulator.model_fields_set
        emulator = self.emulator.model_copy(update={key: earlier[key] for key in unstated})
        return self.model_copy(update={"format_version": FORMAT_VERSION, "emulator": emulator})

    def _from_version_1(self) -> "Config":
        """In format 1 a region's size set the frame's height. State it, to keep the same angles."""
        scan, changes = self.scan, dict[str, float]()
        sized = self.rig.kind == "real" or (scan.rows and scan.columns)
        if sized and scan.region != WHOLE_FRAME and scan.fov_y_deg is None:
            width_deg, height_deg = self.grid().pixel_deg()
            changes["scan.fov_y_deg"] = scan.fov_x_deg * min(width_deg / height_deg, 1.0)
        return self.updated(changes)

    def updated(self, changes: Mapping[str, Any]) -> "Config":
        """A validated copy with these `changes`, by dotted key, such as `{"scan.rows": 64}`."""
        tables = self.model_dump()
        for key, value in changes.items():
            *parents, name = key.split(".")
            table = tables
            for parent in parents:
                table = table.setdefault(parent, {})
                if not isinstance(table, dict):
                    raise InputError(f"{key}: '{parent}' is a key, not a section.")
            table[name] = value
        return self.from_mapping(tables)

    def resolved(self) -> "Config":
        """A copy with the size, policy, exposure and dead time that "auto" stands for."""
        acquisition, kind = self.acquisition, self.rig.kind
        stop_below, timed = acquisition.stop_below, acquisition.time_s is not None
        if stop_below is None:
            untouched = acquisition.gating is None and acquisition.exposure_us is None
            stop_below = (
                STOP_BELOW if (untouched and not timed) or acquisition.stop_sigma_mm else 0.0
            )
        motion = "ideal" if kind == "ideal" else acquisition.motion
        fixed_us, cap_us = _EXPOSURES_US[motion], CAPS_US[motion]
        whole_frame = acquisition.stop_below is None
        if acquisition.leftover_below is not None:
            whole_frame = acquisition.leftover_below > 0
        whole_frame &= motion == "sweep" and stop_below > 0
        capped = stop_below or timed or (motion == "sweep" and acquisition.stop_wrong_share)
        most_us = acquisition.max_exposure_us
        grid = self.grid()
        automatic = {
            "scan.rows": grid.rows,
            "scan.columns": grid.columns,
            "scan.fov_y_deg": grid.fov_y_deg,
            "acquisition.gating": "search",
            "acquisition.stop_below": stop_below,
            "acquisition.stop_wrong_share": STOP_WRONG_SHARE if whole_frame else 0.0,
            "acquisition.exposure_us": most_us or cap_us if capped else fixed_us,
            "prior.kind": "uniform" if acquisition.gating else "neighbours",
            "inference.refinement": (
                "likelihood" if self.inference.estimator == "map" else "gaussian"
            ),
        }
        if kind in HOLD_OFF_NS:
            closed_ns = 0 if kind == "ideal" else 2  # A real gate must close between pulses.
            automatic["detector.hold_off_ns"] = HOLD_OFF_NS[kind]
            automatic["detector.gate_width_ns"] = 1e3 / self.laser.rate_mhz - closed_ns
        changes = {key: value for key, value in automatic.items() if self.value(key) is None}
        if most_us and most_us < (acquisition.exposure_us or (most_us if capped else fixed_us)):
            changes["acquisition.exposure_us"] = most_us
        return self.updated(changes)

    @property
    def sweeps(self) -> bool:
        """Whether the mirrors glide. The ideal rig has none, and a gating function steps."""
        moves = self.rig.kind != "ideal" and self.acquisition.gating != "function"
        return moves and self.acquisition.motion == "sweep"

    @property
    def sweeps_in_rounds(self) -> bool:
        """Once resolved: whether a sweep adapts its light. Otherwise it is a raster."""
        acquisition = self.acquisition
        rules = acquisition.stop_below, acquisition.stop_wrong_share, acquisition.time_s
        return self.sweeps and any(rules)

    def value(self, key: str) -> Any:
        """The value of a dotted `key`, such as "scan.rows"."""
        section, name = key.split(".")
        return getattr(getattr(self, section), name)

    def framing(self, shape: tuple[int, ...]) -> "Config":
        """A copy that takes an "auto" size and height from the `shape` of a whole frame's image."""
        scan, (top, left, bottom, right) = self.scan, self.scan.region
        changes: dict[str, float] = {
            "scan.rows": scan.rows or max(round(shape[0] * (bottom - top)), 1),
            "scan.columns": scan.columns or max(round(shape[1] * (right - left)), 1),
        }
        if scan.region != WHOLE_FRAME and scan.fov_y_deg is None:
            changes["scan.fov_y_deg"] = scan.fov_x_deg * min(shape[0] / shape[1], 1.0)
        return self.updated(changes)

    def grid(self) -> Grid:
        """Where the pixels look."""
        scan = self.scan
        rows, columns = scan.rows or _DEFAULT_SIDE_PIXELS, scan.columns or _DEFAULT_SIDE_PIXELS
        # How finely a region is scanned says nothing of the frame that it was chosen in.
        aspect = rows / columns if scan.region == WHOLE_FRAME else 1.0
        return Grid(
            rows,
            columns,
            scan.fov_x_deg,
            scan.fov_y_deg or scan.fov_x_deg * min(aspect, 1.0),
            scan.centre_x_deg,
            scan.centre_y_deg,
            scan.region,
            self.scanner.mirror_spacing_mm / 1e3,
        )

    def timing(self) -> Timing:
        """The time axis, with the configured rather than a calibrated time zero."""
        return Timing.for_period(
            1e-6 / self.laser.rate_mhz, self.tcspc.bin_ps / 1e12, self.rig.time_zero_ps / 1e12
        ).within(self.inference.range_m)


def differences(old: Config, new: Config) -> dict[str, Any]:
    """The keys whose values differ, with the new values."""
    keys = (key for key, _ in walk(Config) if "." in key)
    return {key: new.value(key) for key in keys if new.value(key) != old.value(key)}
