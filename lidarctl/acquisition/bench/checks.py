"""What a scan assumes of the instruments, and the checks of it that scans and `doctor` share."""

import itertools

import numpy as np

from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.inference.policies.gates import Assumptions
from lidarctl.inference.policies.sweeps.mechanics import Mechanics, mechanics_for
from lidarctl.model.config import Config
from lidarctl.model.errors import DeviceError, InputError
from lidarctl.model.geometry import Pointing
from lidarctl.model.sweeps import SweepLimits
from lidarctl.model.timing import Timing
from lidarctl.storage.calibration_file import Calibration, pointing_of

_HOLD_OFF_TOLERANCE_S = 2e-9  # How far the true hold-off may be from the one that is set.
_HARMLESS_EARLY_S = 3e-9  # A gate that opens this much too early loses little, even in sunlight.
LAG_ERROR_S, _CALIBRATED_LAG_ERROR_S = 10e-6, 5e-6  # The error of the mirrors' lag.
_SLOWER, _SLOWEST_S = 1.3, 0.01  # Until turns fit, the shortest dwell grows so, up to this.
_TRAVEL_SHARE = 0.6  # Of the longest waveform. The rest is for light.
_HOLD_OFF_MARGIN_NS = 10  # Over the TCSPC's dead time, in the hold-off that is advised.


def assume(
    config: Config, calibration: Calibration | None, instruments: Instruments
) -> Assumptions:
    """The instruments must be open."""

    def known(name: str, declared: float) -> float:
        measured: float | None = getattr(calibration, name, None)
        return declared if measured is None else measured

    hold_off_s, tcspc_dead_s = instruments.detector.hold_off_s, config.tcspc.dead_time_ns / 1e9
    dead_s = known("dead_time_ns", max(hold_off_s, tcspc_dead_s) * 1e9) / 1e9
    shortfall_s = min(dead_s, tcspc_dead_s) - hold_off_s
    return Assumptions(
        period_s=config.timing().period_s,
        gate_offset_s=known("gate_offset_ps", config.delayer.offset_ps) / 1e12,
        gate_width_s=instruments.detector.gate_width_s,
        ringing_s=known("ringing_ps", config.detector.ringing_ps) / 1e12,
        dead_s=dead_s,
        unseen_s=shortfall_s + _HOLD_OFF_TOLERANCE_S
        if shortfall_s > _HOLD_OFF_TOLERANCE_S
        else 0.0,
        rearms_inside=config.detector.rearm == "at-once",
        max_delay_ps=instruments.delayer.max_delay_ps,
        most_divider=instruments.delayer.most_divider,
        unseen_below_s=min(
            hold_off_s - 2 * _HOLD_OFF_TOLERANCE_S, tcspc_dead_s + _HOLD_OFF_TOLERANCE_S
        ),
    )


def gate_guard_s(config: Config, calibration: Calibration | None) -> float:
    """How long to wait after the delayer's reply."""
    measured_ms = calibration.gate_guard_ms if calibration else None
    return (config.delayer.guard_ms if measured_ms is None else measured_ms) / 1e3


def check_frame_reach(
    config: Config, pointing: Pointing, instruments: Instruments, beyond_deg: float = 0.0
) -> None:
    """Raise `InputError` if the mirrors cannot reach the frame's corners, or so far beside."""
    x_deg, y_deg = config.grid().angles_deg()
    for (column, outwards), row in itertools.product(((0, -1), (-1, 1)), (0, -1)):
        x, y = pointing.command_deg(x_deg[column], y_deg[row])
        instruments.scanner.check_reach(x + outwards * beyond_deg, y)


def sweep_mechanics(
    config: Config,
    calibration: Calibration | None,
    instruments: Instruments,
    lag_s: float | None = None,
) -> Mechanics:
    """Moves nothing. Raises `InputError` with the reason if the rig can only step.

    `lag_s` is one that a scan has found for itself.
    """
    try:
        limits = instruments.scanner.sweeper().limits
        instruments.tcspc.check_streams()
    except InputError as error:
        raise InputError(f"This rig cannot sweep. {error} Or use --motion step.") from error
    grid, lag_us = config.grid(), calibration.mirror_lag_us if calibration else None
    error_s = LAG_ERROR_S if lag_us is None else _CALIBRATED_LAG_ERROR_S
    lag_s = lag_s or (config.scanner.lag_us if lag_us is None else lag_us) / 1e6
    pointing = pointing_of(calibration)
    mechanics = mechanics_for(limits, grid, pointing, lag_s, error_s)
    while True:  # Turns take the beam outside the frame, and less far at a lower speed.
        try:
            check_frame_reach(config, pointing, instruments, mechanics.overshoot_deg)
        except InputError as error:
            if mechanics.shortest_dwell_s > _SLOWEST_S:
                raise InputError(f"A sweep needs room to turn beside the frame. {error}") from error
            dwell_s = _SLOWER * mechanics.shortest_dwell_s
            speed = mechanics.column_deg / dwell_s
            mechanics = mechanics._replace(shortest_dwell_s=dwell_s, speed=speed)
        else:
            _check_quick_enough(config, instruments, mechanics, limits)
            return mechanics


def _check_quick_enough(
    config: Config, instruments: Instruments, mechanics: Mechanics, limits: SweepLimits
) -> None:
    """One waveform must get from anywhere in the frame to any pixel, and cross it."""
    (x_deg, y_deg), tcspc = config.grid().angles_deg(), instruments.tcspc
    distance_deg = max(np.ptp(x_deg) + 2 * mechanics.overshoot_deg, np.ptp(y_deg))
    needed_s = mechanics.longest_move_s(distance_deg) + mechanics.shortest_dwell_s
    most_s, limit = limits.most_samples * limits.sample_s, "the card's longest waveform"
    if config.acquisition.gating == "free-running" or instruments.delayer.most_divider == 1:
        excess_hz = 1e9 / max(config.tcspc.dead_time_ns, 1) - tcspc.link_hz
        if excess_hz > 0 and tcspc.buffer_records / excess_hz < most_s:
            most_s, limit = tcspc.buffer_records / excess_hz, "what fits the TCSPC's buffer"
    if needed_s > (most_s := _TRAVEL_SHARE * most_s):
        raise InputError(
            f"The mirrors are too slow to sweep this frame. Reaching and crossing a pixel may take "
            f"{needed_s * 1e3:.0f} ms, and {limit} allows {most_s * 1e3:.0f} ms. Use --motion "
            "step or a narrower scan.fov_x_deg, or raise scanner.max_speed_deg_per_ms, "
            "scanner.max_acceleration_deg_per_ms2 or scanner.max_turns_per_s if the mirrors allow."
        )


def check_sync_rate(config: Config, sync_hz: float) -> None:
    """Raise `DeviceError` unless the laser runs as declared."""
    laser, sync_mhz = config.laser, sync_hz / 1e6
    if not sync_hz:
        raise DeviceError(
            "The TCSPC sees no sync. Switch the laser on, and check its sync cable and "
            "tcspc.sync_level_mv."
        )
    if abs(sync_mhz / laser.rate_mhz - 1) * 1e6 > laser.rate_tolerance_ppm:
        raise DeviceError(
            f"The sync runs at {sync_mhz:.7g} MHz, but laser.rate_mhz is {laser.rate_mhz:g}. "
            f"If the laser is right, set laser.rate_mhz = {sync_mhz:.7g}."
        )


def out_of_reach(config: Config, timing: Timing, assumptions: Assumptions) -> list[str]:
    """A warning if the delayer cannot open a gate shortly before every range that is sought."""
    near_m, far_m = config.inference.range_m or (0.0, timing.range_m)
    ranges_m = np.linspace(near_m, far_m, 200)
    wanted_s = timing.position(ranges_m) * timing.bin_width_s - assumptions.ringing_s
    delays_s = (wanted_s - assumptions.gate_offset_s) % timing.period_s
    missed_m = ranges_m[delays_s - assumptions.max_delay_ps / 1e12 > _HARMLESS_EARLY_S]
    if config.acquisition.gating == "free-running" or not len(missed_m):
        return []
    reach_ns, period_ns = assumptions.max_delay_ps / 1e3, timing.period_s * 1e9
    return [
        f"The delayer reaches {reach_ns:.0f} ns of a {period_ns:.4g} ns period, so no gate can "
        f"open near {len(missed_m) / len(ranges_m):.0%} of the ranges, from {missed_m[0]:.2f} m "
        "on. Surfaces there may be missed, or taken for no return. "
        "Use --gating free-running, or shift the gate with a longer cable and calibrate."
    ]


def hold_off_warnings(config: Config, hold_off_s: float) -> list[str]:
    """A warning if the SPAD can fire while the TCSPC is still blind."""
    if round(hold_off_s * 1e9, 3) >= config.tcspc.dead_time_ns:
        return []
    return [
        f"The SPAD's hold-off ({hold_off_s * 1e9:g} ns) is shorter than the TCSPC's dead time "
        f"({config.tcspc.dead_time_ns:g} ns), so some avalanches go unseen: gated scans lose "
        "photons, and free-running ones read too little flux. Set a hold-off of "
        f"{config.tcspc.dead_time_ns + _HOLD_OFF_MARGIN_NS:g} ns, "
        "and detector.hold_off_ns to match."
    ]


def uncalibrated(config: Config, calibration: Calibration | None, dead_s: float) -> list[str]:
    """The values in use that nobody has measured."""
    laser = config.laser
    shape = laser.pulse_file.name if laser.pulse_file else f"σ = {laser.pulse_sigma_ps:g} ps"
    values = {
        "time_zero_ps": f"time zero {config.rig.time_zero_ps:g} ps",
        "gate_offset_ps": f"gate offset {config.delayer.offset_ps:g} ps",
        "ringing_ps": f"ringing for {config.detector.ringing_ps:g} ps",
        "dead_time_ns": f"dead time {dead_s * 1e9:g} ns",
        "pulse": f"a pulse of {shape}",
        "mirror_gain_x": "angles as scanner.volts_per_degree gives them",
    }
    if config.acquisition.gating != "free-running":
        values["gate_guard_ms"] = f"a delayer that acts within {config.delayer.guard_ms:g} ms"
    if config.sweeps:
        values["mirror_lag_us"] = f"mirrors that trail by {config.scanner.lag_us:g} µs"
    return [text for name, text in values.items() if getattr(calibration, name, None) is None]
