"""The forecast for a configuration, from what is calibrated and otherwise from typical values."""

import math
from typing import Any

import numpy as np

from calibration.forecast import Forecast
from lidarctl.inference.policies.sweeps.mechanics import mechanics_for
from lidarctl.model.config import Config, settled
from lidarctl.model.sweeps import SweepLimits
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.pulse_file import configured_pulse

_STOP_BELOW, _HOLD_OFF_NS = 0.005, 100.0
_AMBIENT_PER_NS, _SIGNAL_PER_PULSE = 0.16, 0.15
_START_STOP_MS, _GATE_CHANGE_MS, _MIRROR_MOVE_MS, _RESTART_MS, _LINK_HZ = 0.7, 1.5, 1.5, 2.0, 5e6
_SAMPLE_S, _LAG_DOUBT_S = 10e-6, 10e-6


def expected_s(config: Config, calibration: Calibration | None) -> float | None:
    """The rig time of one frame on instruments, or None on the ideal rig. Touches no instrument.

    Args:
        config: The scan's settings.
        calibration: Gives the light and the overheads. For what it lacks, a rig in sunlight with
            a return of 0.15 photons a pulse is assumed.
    """
    if config.rig.kind == "ideal":
        return None
    config = config.resolved()
    signal, _ = signal_seen(calibration) or (_SIGNAL_PER_PULSE, "")
    forecast, acquisition = forecast_for(config, calibration, signal), config.acquisition
    gated, neighbours = acquisition.gating != "free-running", has_prior(config)
    exposure_ms = settled(acquisition.exposure_us) / 1e3
    if acquisition.motion == "sweep":
        fixed_ms = forecast.raster_ms(exposure_ms, gated)
        stopping_ms = forecast.sweeping_ms(neighbours, gated)
    else:
        fixed_ms = forecast.fixed_step_ms(exposure_ms, gated)
        stopping_ms = (forecast.gated if gated else forecast.free_running)(neighbours).pixel_ms
    pixel_ms = min(fixed_ms, stopping_ms) if acquisition.stop_below else fixed_ms
    return (pixel_ms * math.prod(config.grid().shape) + acquisition.second_pass_ms) / 1e3


def has_prior(config: Config) -> bool:
    return config.prior.kind != "uniform" or config.prior.file is not None


def signal_seen(calibration: Calibration | None) -> tuple[float, str] | None:
    """Photons a pulse, and whose they are."""
    steps = calibration.steps if calibration else {}
    for step, origin in (("ambient", "the scene's median"), ("pulse", "the target's")):
        if signal := steps.get(step, {}).get("signal_per_pulse"):
            return float(signal), origin
    return None


def forecast_for(config: Config, known: Calibration | None, signal_per_pulse: float) -> Forecast:
    """`config` is resolved."""

    def measured(name: str, typical: float) -> float:
        value: float | None = getattr(known, name, None)
        return typical if value is None else value

    timing, detector, scanner = config.timing(), config.detector, config.scanner
    steps: dict[str, dict[str, Any]] = known.steps if known else {}
    pulse = known.pulse.pulse() if known and known.pulse else configured_pulse(config)
    first_s, last_s = pulse.span_s(1e-3)
    edges_s = np.arange(first_s, last_s + timing.bin_width_s, timing.bin_width_s, dtype=np.float64)
    limits = SweepLimits(
        _SAMPLE_S,
        scanner.max_speed_deg_per_ms * 1e3,
        scanner.max_acceleration_deg_per_ms2 * 1e6,
        scanner.max_turns_per_s,
        most_samples=0,
    )
    lag_s = measured("mirror_lag_us", scanner.lag_us) / 1e6
    mechanics = mechanics_for(limits, config.grid(), lag_s, _LAG_DOUBT_S)
    overheads = steps.get("overheads", {})
    by_confidence = config.acquisition.stop_rule == "confidence"
    return Forecast(
        period_ns=timing.period_s * 1e9,
        bin_ns=timing.bin_width_s * 1e9,
        taps=np.diff(pulse.share_before(edges_s)),
        dead_ns=measured(
            "dead_time_ns", max(detector.hold_off_ns or _HOLD_OFF_NS, config.tcspc.dead_time_ns)
        ),
        gate_width_ns=detector.gate_width_ns or timing.period_s * 1e9,
        lead_ns=measured("ringing_ps", detector.ringing_ps) / 1e3 - first_s * 1e9,
        start_stop_ms=overheads.get(
            "start_stop_ms", measured("measurement_overhead_ms", _START_STOP_MS)
        ),
        gate_change_ms=measured("gate_change_ms", _GATE_CHANGE_MS),
        mirror_move_ms=measured("mirror_move_ms", _MIRROR_MOVE_MS),
        link_hz=overheads.get("link_hz", _LINK_HZ),
        shortest_dwell_ms=mechanics.shortest_dwell_s * 1e3,
        turn_ms=mechanics.turn_s * 1e3,
        restart_ms=steps.get("lag", {}).get("restart_ms", _RESTART_MS),
        columns=config.grid().columns,
        ambient_per_ns=measured("ambient_per_ns", _AMBIENT_PER_NS),
        signal_per_pulse=signal_per_pulse,
        stop_below=(by_confidence and config.acquisition.stop_below) or _STOP_BELOW,
    )
