"""For `doctor`: whether the bench's own optics return light, and what gate would shut it out."""

import contextlib
import math

import numpy as np

from lidarctl.acquisition.bench.checks import assume, gate_guard_s
from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.inference import stray_light
from lidarctl.inference.counting.time_tags import count_block
from lidarctl.inference.model import build_model
from lidarctl.inference.survey import NEAR_M
from lidarctl.model.config import Config
from lidarctl.model.errors import InputError
from lidarctl.model.timing import METRES_PER_SECOND, Timing
from lidarctl.storage.calibration_checks import calibration_of, for_scan
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.calibration_reflection import Reflection, reflection_in, reflection_of
from lidarctl.storage.pulse_file import configured_pulse

_MEASUREMENTS, _MEASUREMENT_MS = 5, 10  # So short a one fits the TCSPC's buffer in any light.


def describe_reflection(instruments: Instruments, config: Config) -> str:
    """From the calibration if that has measured it, or else from one look, mirrors at rest."""
    calibration = None
    with contextlib.suppress(InputError):  # The check of the calibration reports that.
        if stored := calibration_of(config):
            calibration = for_scan(stored, config)[0]
    if calibration and calibration.stray_per_pulse:
        reflection, source = reflection_in(calibration, config), "as calibrated"
    else:
        reflection = _look(instruments, config, calibration)
        source = f"by one look within {NEAR_M:g} m; lidarctl calibrate looks at every range"
    if reflection is None:
        return f"none, {source}"
    return f"{reflection}, {source}. {reflection.gate_advice(config, calibration)}"


def _look(
    instruments: Instruments, config: Config, calibration: Calibration | None
) -> Reflection | None:
    """Counted as gated, which wastes photons of a free-running SPAD but is true of it too."""
    measured_ps = calibration.time_zero_ps if calibration else None
    zero_ps = config.rig.time_zero_ps if measured_ps is None else measured_ps
    timing = Timing(config.timing().bins, config.timing().bin_width_s, zero_ps / 1e12)
    assumed = assume(config, calibration, instruments)
    opens_s = timing.time_zero_s - NEAR_M / METRES_PER_SECOND - assumed.ringing_s
    instruments.delayer.set_delay(delay_ps := assumed.delay_ps(opens_s))
    instruments.clock.sleep(gate_guard_s(config, calibration))
    gate, rng = assumed.gate(delay_ps), np.ones(1, np.uint64)
    counts = np.zeros((1, 3, timing.bins), np.int64)
    for _ in range(_MEASUREMENTS):
        data = instruments.tcspc.measure(_MEASUREMENT_MS)
        counts += count_block(data, timing, assumed.dead_s, gate, rng)

    pulse = calibration.pulse.pulse() if calibration and calibration.pulse else None
    model = build_model(config, timing, pulse or configured_pulse(config))
    seen = stray_light.ExcessLight(model, counts)
    near = seen.peaks(timing.bins_within(NEAR_M))
    if not near:
        return None
    in_peak = stray_light.under_pulse(model, near)
    start = max(near, key=lambda peak: peak.per_pulse).bin + math.ceil(3 * model.sigma_bins)
    clear = ~stray_light.under_pulse(model, seen.peaks())
    tail = stray_light.fit_tail(model, counts, clear[None], start)
    stray = np.where(in_peak, seen.excess.clip(0), tail)
    return reflection_of(stray, timing.bin_width_s * 1e12, zero_ps)
