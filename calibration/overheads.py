"""What a measurement, a gate change and a mirror move cost, timed as a scan would meet them."""

import math
from typing import Any

import numpy as np

from calibration.optical_setup import OpticalSetup
from calibration.outcome import Z95, Outcome, Plot, Series
from lidarctl.inference.counting.checks import photons_in
from lidarctl.model.arrays import Floats
from lidarctl.model.digits import rounded
from lidarctl.model.photons import TimeTags

_ROUNDS = 15  # Enough for a median that a few outliers do not move.
_LONG_MS = 10  # A block that is compared with one of 1 ms, to see what read-out adds.
_KINDS = ("start and stop", "gate change", "mirror move")
_SLOW_READ_OUT = 0.1  # Above this many ms for each ms of exposure, the link limits the count rate.
_FEWEST_PHOTONS, _BRIGHT_HZ = 20, 2e5  # To time the blind start: in time tags, and in histograms.
_SLOW_GATE_MS = 10  # Warned of: a serial adapter's latency timer is often left at 16 ms.
_SLOW_MEASUREMENT_MS = 40  # Warned of: the TCSPC probably holds back short reads.
_MAD_TO_ERROR = 1.86  # A median's standard error is this times the median deviation, over √n.


def measure_overheads(setup: OpticalSetup) -> Outcome:
    """A block's costs are the differences between blocks that need them and blocks that do not."""
    setup.arrange(setup.mode or "gated")
    clock, photons, exposure_s = setup.instruments.clock, 0, 0.0
    # Typical delays, as each digit takes time on a serial line.
    middle_ps = setup.assumptions.max_delay_ps // 20 * 10
    delays_ps = (middle_ps, middle_ps + 100)
    places, blind_us = _neighbouring_pixels_deg(setup), list[float]()

    def overhead_ms(length_ms: int, gate: int, place: int) -> float:
        nonlocal photons, exposure_s
        began_s = clock.now_s()
        data = setup.take(length_ms, delays_ps[gate % 2], places[place % 2], exact=False).data
        if isinstance(data, TimeTags) and data.began_pulse and len(data.pulse) > _FEWEST_PHOTONS:
            # The first photon ends the blind start, and comes a mean gap after it.
            first_s = data.began_pulse * setup.timing.period_s
            blind_us.append((first_s - data.elapsed_s / len(data.pulse)) * 1e6)
        photons, exposure_s = photons + photons_in(data), exposure_s + data.elapsed_s
        return (clock.now_s() - began_s - data.elapsed_s) * 1e3

    def gate_change_ms(gate: int) -> float:
        """Until the delayer's reply. The guard time comes on top, and is a value of its own."""
        began_s, operation = clock.now_s(), setup.operation
        operation.retrying(lambda: operation.set_gate(delays_ps[gate % 2]), setup.control)
        taken_s = clock.now_s() - began_s
        operation.wait_for_gate()
        return taken_s * 1e3

    rounds: list[list[float]] = []

    def plots() -> list[Plot]:
        numbers, costs_ms = np.arange(len(rounds)) + 1, np.array(rounds).T
        series = [Series(kind, numbers, costs_ms[i], "points") for i, kind in enumerate(_KINDS)]
        medians = [Series("median", np.arange(3), np.median(costs_ms[:3], axis=1), "bars")]
        return [
            Plot("Each repeat", "Repeat", "Time (ms)", series),
            Plot("Medians", "Overhead", "Time (ms)", medians, x_names=_KINDS),
        ]

    overhead_ms(1, 0, 0)  # Brings gate and mirrors to where the first round begins.
    for i in range(_ROUNDS):
        plain, long = overhead_ms(1, i, i), overhead_ms(_LONG_MS, i, i)
        gate = gate_change_ms(i + 1)
        overhead_ms(1, i + 1, i)  # Takes up what the long block has left in the TCSPC.
        mirror = overhead_ms(1, i + 1, i + 1)
        rounds.append([plain, gate, mirror - plain, (long - plain) / (_LONG_MS - 1)])
        setup.show_progress((i + 1) / _ROUNDS, plots)
    # Medians, as a retaken block or a busy computer makes outliers.
    medians = np.median(rounds, axis=0)
    errors_ms = _median_error(rounds - medians).clip(0.01)
    measurement_ms, gate_ms, mirror_ms, read_out = map(float, medians.clip(0))
    step_deg = math.dist(*places)
    details = {
        "plus_minus_ms": [rounded(error, 2) for error in errors_ms[:3]],
        "mirror_step_deg": rounded(step_deg, 3),
        "start_stop_ms": round(measurement_ms, 3),
    }
    lines = {
        "Measurement": f"{measurement_ms:.2f} ± {errors_ms[0]:.2f} ms to start, stop and read out",
        "Gate change": f"{gate_ms:.2f} ± {errors_ms[1]:.2f} ms, and then the guard time",
        "Mirror move": f"{mirror_ms:.2f} ± {errors_ms[2]:.2f} ms for {step_deg:.2g}°, with the "
        "configured wait for settling",
    }
    if read_out > _SLOW_READ_OUT:
        details["link_hz"] = link_hz = rounded(photons / exposure_s / (1 + read_out), 3)
        details["start_stop_ms"] = round(max(measurement_ms - read_out, 0), 3)
        lines["Read-out"] = f"limited to {link_hz / 1e6:.1f} million counts a second"
    warnings = []
    if gate_ms > _SLOW_GATE_MS:
        warnings.append(
            "Gate changes are slow. Lower the serial port's latency timer to 1 ms, and then "
            "calibrate the gate again: a quicker reply needs a longer guard time."
        )
    if measurement_ms > _SLOW_MEASUREMENT_MS and setup.has_time_tags:
        warnings.append('Measurements are slow to end. Try tcspc.mode = "histogram".')
    values = {
        "measurement_overhead_ms": round(measurement_ms, 3),
        "gate_change_ms": round(gate_ms, 3),
        "mirror_move_ms": round(mirror_ms, 3),
    }
    if setup.measurer.blind_s is not None and photons > _BRIGHT_HZ * exposure_s:
        blind_us = [setup.measurer.time_blind_start(setup.control) * 1e6 for _ in range(4)]
    lines["Blind start"] = "too little light to measure it; scans allow for up to 500 µs"
    if len(blind_us) > 1:
        # The median, as the driver also cuts off first photons that may be an earlier block's.
        values["blind_start_us"] = usual_us = round(max(float(np.median(blind_us)), 0.0), 1)
        error_us = math.ceil(_median_error(np.array(blind_us) - usual_us))
        lines["Blind start"] = f"typically {usual_us:.0f} ± {error_us} µs; scans skip it"
    return Outcome(values, details, lines, plots(), warnings)


def _median_error(deviations: Floats) -> Any:
    """The 95 % ± of a median, from the samples' deviations from it along the first axis."""
    return Z95 * _MAD_TO_ERROR * np.median(np.abs(deviations), axis=0) / math.sqrt(len(deviations))


def _neighbouring_pixels_deg(setup: OpticalSetup) -> list[tuple[float, float]]:
    x_deg, y_deg = setup.config.grid().angles_deg()
    row, column = len(y_deg) // 2, len(x_deg) // 2
    other = (row, column - 1) if column else (max(row - 1, 0), column)
    return [(float(x_deg[c]), float(y_deg[r])) for r, c in ((row, column), other)]
