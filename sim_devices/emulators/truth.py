"""The values that calibration must find out."""

from dataclasses import dataclass

import numpy as np

from lidarctl.model.config import Config, settled


@dataclass(frozen=True)
class Truth:
    """Each is the `[emulator]` key of its name if that is set, else nominal or drawn."""

    time_zero_ps: float
    gate_offset_ps: float
    rate_error_ppm: float
    pulse_stretch: float
    hold_off_ns: float
    ringing_ps: float
    tcspc_dead_time_ns: float
    start_stop_ms: float
    serial_latency_ms: float
    scanner_latency_ms: float
    mirror_lag_us: float
    delayer_settle_ms: float
    reflection_per_pulse: float
    reflection_m: float
    bin_ripple: float
    gate_ripple: float
    gain_error_x: float
    gain_error_y: float
    skew_deg: float

    @classmethod
    def of(cls, config: Config) -> "Truth":
        settings, hold_off_ns = config.emulator, settled(config.detector.hold_off_ns)
        draw = np.random.default_rng(settings.seed).uniform

        def cabled(nominal_ps: float) -> tuple[float, float]:
            return nominal_ps, nominal_ps + float(np.copysign(draw(2000, 6000), draw(-1, 1)))

        nominal_and_drawn = {
            "time_zero_ps": cabled(config.rig.time_zero_ps),
            "gate_offset_ps": cabled(config.delayer.offset_ps),
            "rate_error_ppm": (0.0, draw(-0.2, 0.2) * config.laser.rate_tolerance_ppm),
            "pulse_stretch": (1.0, draw(0.7, 1.4)),
            "hold_off_ns": (hold_off_ns, hold_off_ns * draw(0.95, 1.15)),
            "ringing_ps": (1200.0, draw(600, 2500)),
            "tcspc_dead_time_ns": (87.0, draw(85, 90)),
            "start_stop_ms": (0.6, draw(0.4, 1.5)),
            "serial_latency_ms": (0.3, draw(0.1, 1.0)),
            "scanner_latency_ms": (1.0, draw(0.5, 3.0)),
            "mirror_lag_us": (config.scanner.lag_us, draw(150, 260)),
            "delayer_settle_ms": (config.delayer.guard_ms, draw(0, 3)),
            "reflection_per_pulse": (1.0, 5 * draw(0.1, 1) ** 2),
            "reflection_m": (0.1, draw(0.0, 0.2)),
            "bin_ripple": (0.01, draw(0.005, 0.02)),
            "gate_ripple": (0.015, draw(0.01, 0.02)),
            "gain_error_x": (0.0, draw(-0.05, 0.05)),
            "gain_error_y": (0.0, draw(-0.05, 0.05)),
            "skew_deg": (0.0, draw(-1, 1)),
        }
        values = {}
        for name, (nominal, drawn) in nominal_and_drawn.items():
            given = getattr(settings, name)
            automatic = drawn if settings.randomise else nominal
            values[name] = float(automatic if given is None else given)
        return cls(**values)
