"""What a measurement, a gate change and a mirror move cost, timed as a scan would meet them."""

import math

import numpy as np

from calibration.optical_setup import OpticalSetup
from calibration.outcome import Z95, Outcome, Plot, Series, rounded
from lidarctl.inference.counting.checks import photons_in
from lidarctl.model.photons import TimeTags

_ROUNDS, _LONG_MS = 15, 10
_KINDS = ("start and stop", "gate change", "mirror move")
_LINK_LIMITS = 1.1  # A block that grows this much faster than its exposure waits for its read-out.
_FEWEST_TO_TIME, _BRIGHT_HZ = 20, 2e5
_SLOW_GATE_MS, _SLOW_MEASUREMENT_MS = 10, 40


def measure_overheads(setup: OpticalSetup) -> Outcome:
    """Each cost is the difference between blocks that need it and blocks that do not."""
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
        if isinstance(data, TimeTags) and data.began_pulse and len(data.pulse) > _FEWEST_TO_TIME:
            # The first photon ends the blind start, and comes a mean gap after it.
            first_s = data.began_pulse * setup.timing.period_s
            blind_us.append((first_s - data.elapsed_s / len(data.pulse)) * 1e6)
        photons, exposure_s = photons + photons_in(data), exposure_s + data.elapsed_s
        return (clock.now_s() - began_s - data.elapsed_s) * 1e3

    rounds: list[list[float]] = []

    def plots() -> list[Plot]:
        numbers, costs_ms = np.arange(len(rounds)) + 1, np.array(rounds).T
        series = [Series(kind, numbers, costs_ms[i], "points") for i, kind in enumerate(_KINDS)]
        medians = [Series("median", np.arange(3), np.median(costs_ms[:3], axis=1), "bars")]
        return [
            Plot("Each repeat", "Repeat", "Time (ms)", series),
            Plot("Medians", "Overhead", "Time (ms)", medians, x_names=_KINDS),
        ]

    overhead_ms(1, 0, 0)
    for i in range(_ROUNDS):
        plain, long = overhead_ms(1, i, i), overhead_ms(_LONG_MS, i, i)
        gate, mirror = overhead_ms(1, i + 1, i), overhead_ms(1, i + 1, i + 1)
        rounds.append([plain, gate - plain, mirror - plain, (long - plain) / (_LONG_MS - 1)])
        setup.show_progress((i + 1) / _ROUNDS, plots)
    # Medians, as a retaken block or a busy computer makes outliers.
    medians = np.median(rounds, axis=0)
    doubts_ms = Z95 * 1.86 * np.median(np.abs(rounds - medians), axis=0) / math.sqrt(_ROUNDS)
    doubts_ms = doubts_ms.clip(0.01)
    measurement_ms, gate_ms, mirror_ms, read_out = map(float, medians.clip(0))
    step_deg = math.dist(*places)
    details = {
        "plus_minus_ms": [rounded(doubt, 2) for doubt in doubts_ms[:3]],
        "mirror_step_deg": rounded(step_deg, 3),
        "start_stop_ms": round(measurement_ms, 3),
    }
    lines = {
        "Measurement": f"{measurement_ms:.2f} ± {doubts_ms[0]:.2f} ms to start, stop and read 1 ms",
        "Gate change": f"{gate_ms:.2f} ± {doubts_ms[1]:.2f} ms",
        "Mirror move": f"{mirror_ms:.2f} ± {doubts_ms[2]:.2f} ms for {step_deg:.2g}°, with the "
        "configured wait for settling",
    }
    if 1 + read_out > _LINK_LIMITS:
        details["link_hz"] = link_hz = rounded(photons / exposure_s / (1 + read_out), 3)
        details["start_stop_ms"] = round(max(measurement_ms - read_out, 0), 3)
        lines["Read-out"] = f"limited to {link_hz / 1e6:.1f} million counts a second"
    warnings = []
    if gate_ms > _SLOW_GATE_MS:
        warnings.append("Gate changes are slow. Lower the serial port's latency timer to 1 ms.")
    if measurement_ms > _SLOW_MEASUREMENT_MS and setup.config.tcspc.mode == "t3":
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
        # The median, as a beginning that could be leftovers is cut off too.
        values["blind_start_us"] = usual_us = round(max(float(np.median(blind_us)), 0.0), 1)
        spread_us = 1.86 * float(np.median(np.abs(np.array(blind_us) - usual_us)))
        doubt_us = math.ceil(Z95 * spread_us / math.sqrt(len(blind_us)))
        lines["Blind start"] = f"typically {usual_us:.0f} ± {doubt_us} µs; scans skip it"
    return Outcome(values, details, lines, plots(), warnings)


def _neighbouring_pixels_deg(setup: OpticalSetup) -> list[tuple[float, float]]:
    x_deg, y_deg = setup.config.grid().angles_deg()
    row, column = len(y_deg) // 2, len(x_deg) // 2
    other = (row, column - 1) if column else (max(row - 1, 0), column)
    return [(float(x_deg[c]), float(y_deg[r])) for r, c in ((row, column), other)]
