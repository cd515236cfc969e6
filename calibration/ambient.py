"""Ambient flux: detections over armed time, away from the return and well after each photon."""

import dataclasses
import math
from typing import Any

import numpy as np

from calibration.ambient_level import AmbientLevel, AmbientMap
from calibration.optical_setup import PROBE_MS, OpticalSetup
from calibration.outcome import Outcome, Plot, Series, StepFailed, StepSkipped
from calibration.photon_statistics import Scatter, poisson_interval, scatter
from lidarctl.inference.counting.checks import GATE_OFFSET_SLACK_S, photons_in
from lidarctl.inference.counting.counts import ARMED, coates
from lidarctl.inference.counting.time_tags import Gate
from lidarctl.model.arrays import Ints
from lidarctl.model.devices import DetectorMode
from lidarctl.model.digits import rounded

_GOAL_PHOTONS, _FEWEST_PHOTONS = 40_000, 20  # For ± 1 %, and for any result at all.
_SLICES, _PAUSE_S = 16, 0.06  # The exposure is spread over a second, to see if the light changes.
_SLICE_STEP_MS = 10  # Slices are multiples of one cycle of a lamp's flicker at 50 Hz mains.
_LONGEST_SLICE_MS = 250  # Trades precision in dim light against a wait of 4 s.
# Shares of the photons that afterpulse windows keep, for the level and for finding returns. The
# second pair is for weak light, where photons are scarce and afterpulses would pass for a return.
_KEPT_SHARES = ((0.05, 0.8), (0.2, 0.2))
_MOST_VARIATION = 0.05  # RMS: in time, between windows, or over the period. More fails.
_PERIOD_PARTS = 12  # They are compared with each other. More would see finer, in more noise.
_MOST_AFTERPULSES = 0.27  # As a share of all counts. More early photons than that mean flicker.
_SATURATED, _BUSY_LINK_HZ = 0.9, 4e6  # The share of time blind, and the rate, that are warned of.
_HARDLY_ANY_PER_NS = 1e-6  # 1,000 counts a second, which a covered detector may give.
_BLOCK_THE_LASER = "Measure with the laser blocked (--block-laser)."


class _Exposure:
    """The counts at the frame's centre, in slices of time and with several afterpulse windows."""

    def __init__(self, setup: OpticalSetup, gate: Gate | None) -> None:
        self._setup, self._gate, self._delay_ps = setup, gate, 0 if gate else None
        self.slices: list[Ints] = []
        self.times_s: list[float] = []
        self.late = np.zeros((2, setup.timing.bins), np.int64)
        """The counts with a longer afterpulse window. In steady light they give the same level."""
        self._for_returns = np.zeros_like(self.late)

        probe = setup.take(PROBE_MS, self._delay_ps).data
        setup.check_mode(probe, gate)
        self.rate_hz = photons_in(probe) / probe.elapsed_s
        self.prompt = setup.count(probe, setup.afterpulse_window_s(probe, 0.9, gate), gate)
        """A first measurement's counts with hardly any afterpulse window, afterpulses included."""
        for kept, kept_for_returns in _KEPT_SHARES:  # Spare photons pay for a longer window.
            self.window_s, self._late_window_s, self._returns_window_s = (
                setup.afterpulse_window_s(probe, share, gate)
                for share in (kept, kept / 3, kept_for_returns)
            )
            counts = setup.count(probe, self.window_s, gate)
            useful = AmbientLevel(setup, counts, counts).photons
            needed_ms = _GOAL_PHOTONS / _SLICES / max(useful, 1) * probe.elapsed_s * 1e3
            if needed_ms <= _SLICE_STEP_MS:
                break
        steps = math.ceil(needed_ms / _SLICE_STEP_MS)
        self._slice_ms = min(steps * _SLICE_STEP_MS, _LONGEST_SLICE_MS)

    def take_slice(self) -> None:
        setup, counts = self._setup, np.zeros_like(self.late)
        self.times_s.append(setup.instruments.clock.now_s())
        for block in setup.expose(self._slice_ms, self._delay_ps):
            counts += setup.count(block.data, self.window_s, self._gate)
            self.late += setup.count(block.data, self._late_window_s, self._gate)
            self._for_returns += setup.count(block.data, self._returns_window_s, self._gate)
        self.slices.append(counts)
        setup.instruments.clock.sleep(_PAUSE_S)

    @property
    def counts(self) -> Ints:
        return np.asarray(np.sum(self.slices, axis=0))

    def level(self) -> AmbientLevel:
        return AmbientLevel(self._setup, self.counts, self._for_returns)

    def by_slice(self, level: AmbientLevel) -> Ints:
        """The counts in the level's clear bins, as `[detections | armed, slice]`."""
        return np.asarray(np.array(self.slices)[:, :, level.clear].sum(axis=2).T)

    def plots(self) -> list[Plot]:
        level, timing, (detections, armed) = self.level(), self._setup.timing, self.counts
        bin_ns, times_s = timing.bin_width_s * 1e9, np.array(self.times_s) - self.times_s[0]
        slices_per_ns = coates(*self.by_slice(level)) / bin_ns
        slices = Series(f"each {self._slice_ms} ms", times_s, slices_per_ns, "points")
        # A bin that was seldom armed would fill the plot with its noise.
        per_ns = np.where(armed > armed.max() / 30, coates(detections, armed) / bin_ns, np.nan)
        after_ns = (np.arange(timing.bins) + 0.5) * bin_ns
        in_period = [Series("used", after_ns, np.where(level.clear, per_ns, np.nan))]
        if level.signal_per_pulse or level.stray_per_pulse:
            left_out = np.where(level.clear, np.nan, per_ns)
            in_period.append(Series("return, left out", after_ns, left_out))
        return [
            Plot("Steadiness", "Time (s)", "Photons per ns", slices.with_mean(level.per_ns)),
            Plot("Corrected for pile-up", "After the pulse (ns)", "Photons per ns", in_period),
        ]


def measure_ambient(setup: OpticalSetup) -> Outcome:
    gate = _gate_in_place(setup)
    mode: DetectorMode = "gated" if gate else "free-running"
    setup.arrange(mode, blocked=setup.options.block_laser)
    exposure, share = _Exposure(setup, gate), 0.5 if setup.options.map_side else 1.0
    first = AmbientLevel(setup, exposure.prompt, exposure.prompt)
    warnings = _block_strong_reflection(setup, mode, first)
    blocked_for_reflection = setup.blocked and not setup.options.block_laser
    if blocked_for_reflection:
        exposure = _Exposure(setup, gate)
    for done in range(_SLICES):
        exposure.take_slice()
        setup.show_progress(share * (done + 1) / _SLICES, exposure.plots)
    level, plots = exposure.level(), exposure.plots()
    in_time = _check_steady(setup, exposure, level)
    low, high = _interval_per_ns(setup, level, in_time)
    warnings += _warnings(setup, exposure, level, in_time)
    details: dict[str, Any] = {
        "interval_per_ns": [rounded(low), rounded(high)],
        "photons": level.photons,
        "laser": "blocked" if setup.blocked else "on",
        "detector": "gated" if gate else "free-running",
        "count_rate_hz": round(exposure.rate_hz),
        "afterpulse_window_ns": rounded(exposure.window_s * 1e9, 4),
        "variation": rounded(in_time.share, 2),
    }
    if first.stray_per_pulse:
        details["reflection_per_pulse"] = rounded(first.stray_per_pulse, 2)
    lines = {
        "Ambient": f"{level.per_ns:.4g} per ns (95 %: {low:.4g} to {high:.4g}), "
        f"laser {details['laser']}"
    }
    signals = np.array((first if blocked_for_reflection else level).signal_per_pulse)
    if setup.options.map_side:
        field = AmbientMap(setup, gate)
        for mapped in field.measure():
            setup.show_progress(0.5 + mapped / 2, lambda: [*plots, field.plot()])
        plots.append(field.plot())
        signals = field.signal_per_pulse
        details["map_per_ns"] = [[rounded(value, 3) for value in row] for row in field.per_ns]
        lines["Over the field"] = f"{field.per_ns.min():.3g} to {field.per_ns.max():.3g} per ns"
        if blocked_for_reflection:  # The advice still needs the scene's returns.
            setup.arrange(mode)
            lit = AmbientMap(setup, gate)
            for _ in lit.measure():
                setup.show_progress(1.0, lambda: plots)
            signals = lit.signal_per_pulse
    if (signals > 0).mean() > 0.5:  # Otherwise only the strongest returns have been seen.
        details["signal_per_pulse"] = rounded(float(np.median(signals)), 3)
    return Outcome({"ambient_per_ns": rounded(level.per_ns)}, details, lines, plots, warnings)


def _block_strong_reflection(
    setup: OpticalSetup, mode: DetectorMode, level: AmbientLevel
) -> list[str]:
    """One that ends most waits leaves none long enough for its afterpulses to die away.

    Returns a warning if nobody is there to block the laser.
    """
    if level.stray_per_pulse > level.per_ns * setup.timing.period_s * 1e9:
        try:
            setup.arrange(mode, blocked=True)
        except StepSkipped:
            return [
                "The bench's own reflection outshines the ambient light, and its afterpulses may "
                f"have raised the result. {_BLOCK_THE_LASER}"
            ]
    return []


def _gate_in_place(setup: OpticalSetup) -> Gate | None:
    """The gate to measure through, if the SPAD is gated and calibrated: it need not be switched."""
    if setup.mode != "gated" or setup.calibration.gate_offset_ps is None or setup.avalanches_unseen:
        return None
    gate = setup.assumptions.gate(0)
    return dataclasses.replace(gate, ringing_s=gate.ringing_s + GATE_OFFSET_SLACK_S, unseen_s=0.0)


def _check_steady(setup: OpticalSetup, exposure: _Exposure, level: AmbientLevel) -> Scatter:
    """Fail unless the counts are those of steady light. Returns how they vary in time."""
    counts = exposure.counts
    if level.clear.sum() < (counts[ARMED] > 0).sum() / 4:
        raise StepFailed(f"The laser's light fills most of the period. {_BLOCK_THE_LASER}")
    if level.photons < _FEWEST_PHOTONS:
        raise StepFailed(
            f"Almost no counts ({level.photons}). Check that the detector is on and uncovered, "
            "and its cable and tcspc.photon_level_mv."
        )
    in_time = scatter(*exposure.by_slice(level))
    if in_time.share > _MOST_VARIATION:
        span_s = exposure.times_s[-1] - exposure.times_s[0]
        raise StepFailed(
            f"The light is changing: by {in_time.share:.0%} RMS within {span_s:.1f} s. "
            "Wait until it is steady, switch off flickering lamps, and keep people out of view."
        )
    by_window = np.array([exposure.prompt, counts, exposure.late])
    prompt, used, late = by_window[:, :, level.clear].sum(axis=2)  # Each is `[detections | armed]`.
    # Long waits fall mostly into the dim part of a flicker, so the shortest are compared too,
    # with 5 standard deviations allowed for the noise on each side.
    extra = prompt[0] - prompt[1] * used[0] / used[1] * (1 + 5 / math.sqrt(used[0]))
    bunched = extra - 5 * math.sqrt(prompt[0]) > _MOST_AFTERPULSES * exposure.prompt[0].sum()
    between_windows = scatter(*np.array([used - late, late]).T)
    if setup.has_time_tags and (bunched or between_windows.share > _MOST_VARIATION):
        raise StepFailed(
            "The waits between photons are not those of steady light. Set the SPAD's hold-off "
            "above the TCSPC's dead time, attenuate a very strong return or block the laser, and "
            "switch off flickering lamps."
        )
    parts = np.array_split(counts[:, level.clear], _PERIOD_PARTS, axis=1)
    if (
        uneven := scatter(*np.array([part.sum(axis=1) for part in parts]).T).share
    ) > _MOST_VARIATION:
        raise StepFailed(
            f"The background varies by {uneven:.0%} over the laser's period, so it is not all "
            f"ambient light. Check the SPAD's mode. {_BLOCK_THE_LASER}"
        )
    return in_time


def _warnings(
    setup: OpticalSetup, exposure: _Exposure, level: AmbientLevel, in_time: Scatter
) -> list[str]:
    warnings = []
    if in_time.share:
        warnings.append(f"The light varied by {in_time.share:.1%}; the interval allows for that.")
    if (blind := exposure.rate_hz * setup.assumptions.dead_s) > _SATURATED:
        warnings.append(
            f"The detector is near saturation: blind {min(blind, 0.99):.0%} of the time. A "
            "narrower spectral filter would help most."
        )
    if setup.has_time_tags and exposure.rate_hz > _BUSY_LINK_HZ:
        warnings.append(
            f"The TCSPC gets {exposure.rate_hz / 1e6:.1f} million counts a second, and its USB "
            "link carries about 5 million. Measurements will be short, and wait for read-out."
        )
    if level.per_ns < max(_HARDLY_ANY_PER_NS, 2 * (setup.calibration.dark_counts_hz or 0) / 1e9):
        warnings.append("That is hardly more than dark counts. Is the detector still covered?")
    if not setup.has_time_tags:
        warnings.append("Histograms cannot tell afterpulses from light; time tags (t3) are better.")
    return warnings


def _interval_per_ns(
    setup: OpticalSetup, level: AmbientLevel, in_time: Scatter
) -> tuple[float, float]:
    """The level's 95 % interval: counting noise, widened by the light's variation."""
    below, above = (limit / level.photons - 1 for limit in poisson_interval(level.photons))
    low = level.per_ns * max(1 + below * in_time.widening, 0)
    high = level.per_ns * (1 + above * in_time.widening)
    if setup.has_time_tags:
        return low, high
    # In a histogram, an error in the dead time is the same error in the mean wait for a photon.
    # A measured dead time is taken to hold to 0.2 ns, and a declared one to 10 %.
    measured = setup.calibration.dead_time_ns is not None
    error_ns = 0.2 if measured else 0.1 * setup.assumptions.dead_s * 1e9
    if high * error_ns > 0.5:  # The upper limit would more than double.
        raise StepFailed(
            "In this light, a histogram gives no ambient level without a measured dead time. "
            "Calibrate with --set tcspc.mode=t3."
        )
    return low / (1 + low * error_ns), high / (1 - high * error_ns)
