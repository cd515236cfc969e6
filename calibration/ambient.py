"""Ambient flux: detections over armed time, away from the return and long after each photon."""

import dataclasses
import math
from typing import Any

import numpy as np

from calibration.ambient_level import Level
from calibration.ambient_map import AmbientMap
from calibration.optical_setup import OpticalSetup
from calibration.outcome import Outcome, Plot, Series, StepFailed, rounded
from calibration.photons import Scatter, guard_s, scatter
from lidarctl.inference.counting.checks import photons_in
from lidarctl.inference.counting.counts import coates
from lidarctl.inference.counting.time_tags import Gate
from lidarctl.model.arrays import Ints
from lidarctl.model.devices import Histogram

_PHOTONS = 40_000  # For ± 1 %.
_SLICES, _PAUSE_S = 16, 0.06
_SLICE_STEP_MS, _LONGEST_SLICE_MS = 10, 250  # A whole cycle of a lamp's flicker at 50 Hz mains.
# For the level, and for finding returns. In weak light, afterpulses would pass for a return.
_KEPT_SHARES = ((0.05, 0.8), (0.2, 0.2))
_GATE_MARGIN_S = 0.5e-9
_FEWEST_PHOTONS = 20
_UNSTEADY, _MISFIT = 0.05, 0.05
_MOST_AFTERPULSES = 0.27  # Of all counts.
_SATURATED, _BUSY_LINK_HZ = 0.9, 4e6
_HARDLY_ANY_PER_NS = 1e-6
_USE_THE_BLOCK = "Measure with the laser blocked (--block-laser)."


class _Watch:
    """The light at the frame's centre, in slices spread over a second or more."""

    def __init__(self, setup: OpticalSetup, gate: Gate | None) -> None:
        self._setup, self._gate, self._delay_ps = setup, gate, 0 if gate else None
        self._laser_on = not setup.options.block_laser
        self.slices: list[Ints] = []
        self.times_s: list[float] = []
        self.late = np.zeros((2, setup.timing.bins), np.int64)
        """The counts that remain with a longer guard."""
        self._plenty = np.zeros_like(self.late)
        """And those with a shorter one, in which a weak return shows better."""
        self._plan()

    def _plan(self) -> None:
        """Spend any surplus of photons on a longer guard."""
        setup, gate, timing = self._setup, self._gate, self._setup.timing
        data = setup.take(20, self._delay_ps).data
        setup.check_mode(data, gate)
        self.rate_hz = photons_in(data) / data.elapsed_s
        self.has_tags = not isinstance(data, Histogram)
        shortest_s = guard_s(data, timing.period_s, setup.assumptions.dead_s, 0.9, bool(gate))
        self.prompt = setup.count(data, shortest_s, gate)
        """One measurement's counts with hardly any guard."""
        for kept, plenty in _KEPT_SHARES:
            self.guard_s, self._late_guard_s, self._short_guard_s = (
                guard_s(data, timing.period_s, setup.assumptions.dead_s, share, bool(gate))
                for share in (kept, kept / 3, plenty)
            )
            counts = setup.count(data, self.guard_s, gate)
            useful = Level.of(
                counts, timing, counts if self._laser_on else None, self.has_tags
            ).photons
            needed_ms = _PHOTONS / _SLICES / max(useful, 1) * data.elapsed_s * 1e3
            if needed_ms <= _SLICE_STEP_MS:
                break
        steps = math.ceil(needed_ms / _SLICE_STEP_MS)
        self._slice_ms = min(steps * _SLICE_STEP_MS, _LONGEST_SLICE_MS)

    def take_slice(self) -> None:
        setup, counts = self._setup, np.zeros_like(self.late)
        self.times_s.append(setup.instruments.clock.now_s())
        for block in setup.expose(self._slice_ms, self._delay_ps):
            counts += setup.count(block.data, self.guard_s, self._gate)
            self.late += setup.count(block.data, self._late_guard_s, self._gate)
            self._plenty += setup.count(block.data, self._short_guard_s, self._gate)
        self.slices.append(counts)
        setup.instruments.clock.sleep(_PAUSE_S)

    @property
    def counts(self) -> Ints:
        return np.asarray(np.sum(self.slices, axis=0))

    def level(self) -> Level:
        returns_in = self._plenty if self._laser_on else None
        return Level.of(self.counts, self._setup.timing, returns_in, self.has_tags)

    def by_slice(self, level: Level) -> Ints:
        """`[detections | armed, slice]`."""
        return np.asarray(np.array(self.slices)[:, :, level.clear].sum(axis=2).T)

    def plots(self) -> list[Plot]:
        level, timing, counts = self.level(), self._setup.timing, self.counts
        bin_ns, times_s = timing.bin_width_s * 1e9, np.array(self.times_s) - self.times_s[0]
        slices_per_ns = coates(*self.by_slice(level)) / bin_ns
        in_time = [
            Series(f"each {self._slice_ms} ms", times_s, slices_per_ns, "points"),
            Series("mean", times_s, np.full(len(times_s), level.per_ns), "guide"),
        ]
        # A bin that was seldom armed would fill the plot with its noise.
        per_ns = np.where(counts[1] > counts[1].max() / 30, coates(*counts) / bin_ns, np.nan)
        after_ns = (np.arange(timing.bins) + 0.5) * bin_ns
        in_period = [Series("used", after_ns, np.where(level.clear, per_ns, np.nan))]
        if level.signal_per_pulse:
            left_out = np.where(level.clear, np.nan, per_ns)
            in_period.append(Series("return, left out", after_ns, left_out))
        return [
            Plot("Steadiness", "Time (s)", "Photons per ns", in_time),
            Plot("Corrected for pile-up", "After the pulse (ns)", "Photons per ns", in_period),
        ]


def measure_ambient(setup: OpticalSetup) -> Outcome:
    gate = _gate_in_place(setup)
    setup.arrange("gated" if gate else "free-running", blocked=setup.options.block_laser)
    watch, share = _Watch(setup, gate), 0.5 if setup.options.map_side else 1.0
    for done in range(_SLICES):
        watch.take_slice()
        setup.show_progress(share * (done + 1) / _SLICES, watch.plots)
    level, plots = watch.level(), watch.plots()
    in_time = _check(watch, level)
    low, high = level.interval_per_ns(in_time.widening)
    warnings = _warnings(setup, watch, level, in_time)
    if not watch.has_tags:
        low, high = _allowing_for_dead_time(setup, low, high, warnings)
    details: dict[str, Any] = {
        "interval_per_ns": [rounded(low), rounded(high)],
        "photons": level.photons,
        "laser": "blocked" if setup.options.block_laser else "on",
        "detector": "gated" if gate else "free-running",
        "count_rate_hz": round(watch.rate_hz),
        "guard_ns": rounded(watch.guard_s * 1e9, 4),
        "variation": rounded(in_time.share, 2),
    }
    lines = {
        "Ambient": f"{level.per_ns:.4g} per ns (95 %: {low:.4g} to {high:.4g}), "
        f"laser {details['laser']}"
    }
    signals = np.array(level.signal_per_pulse)
    if setup.options.map_side:
        field = AmbientMap(setup)
        field.measure(
            gate, lambda done: setup.show_progress(0.5 + done / 2, lambda: [*plots, field.plot()])
        )
        plots.append(field.plot())
        signals = field.signal_per_pulse
        details["map_per_ns"] = [[rounded(value, 3) for value in row] for row in field.per_ns]
        lines["Over the field"] = f"{field.per_ns.min():.3g} to {field.per_ns.max():.3g} per ns"
    if (signals > 0).mean() > 0.5:  # Otherwise only the strongest returns have been seen.
        details["signal_per_pulse"] = rounded(float(np.median(signals)), 3)
    return Outcome({"ambient_per_ns": rounded(level.per_ns)}, details, lines, plots, warnings)


def _gate_in_place(setup: OpticalSetup) -> Gate | None:
    """A SPAD that is gated already stays so if its gate is known, which spares a trip to it."""
    if setup.mode != "gated" or setup.calibration.gate_offset_ps is None or setup.avalanches_unseen:
        return None
    gate = setup.assumptions.gate(0)
    return dataclasses.replace(gate, ringing_s=gate.ringing_s + _GATE_MARGIN_S, unseen_s=0.0)


def _check(watch: _Watch, level: Level) -> Scatter:
    """Fail unless the counts are those of steady light. Returns how they vary in time."""
    counts = watch.counts
    if level.clear.sum() < (counts[1] > 0).sum() / 4:
        raise StepFailed(f"The laser's light fills most of the period. {_USE_THE_BLOCK}")
    if level.photons < _FEWEST_PHOTONS:
        raise StepFailed(
            f"Almost no counts ({level.photons}). Check that the detector is on and uncovered, "
            "and its cable and tcspc.photon_level_mv."
        )
    in_time = scatter(*watch.by_slice(level))
    if in_time.share > _UNSTEADY:
        raise StepFailed(
            f"The light is changing: by {in_time.share:.0%} RMS within "
            f"{watch.times_s[-1] - watch.times_s[0]:.1f} s. Wait until it is steady, switch off "
            "flickering lamps, and keep people out of view."
        )
    prompt, used, late = (c[:, level.clear].sum(axis=1) for c in (watch.prompt, counts, watch.late))
    # Long waits fall mostly into the dim part of a flicker, so the shortest are compared too.
    extra = prompt[0] - prompt[1] * used[0] / used[1] * (1 + 5 / math.sqrt(used[0]))
    bunched = extra - 5 * math.sqrt(prompt[0]) > _MOST_AFTERPULSES * watch.prompt[0].sum()
    if watch.has_tags and (bunched or scatter(*np.array([used - late, late]).T).share > _MISFIT):
        raise StepFailed(
            "The waits between photons are not those of steady light. Set the SPAD's hold-off "
            "above the TCSPC's dead time, attenuate a very strong return or block the laser, and "
            "switch off flickering lamps."
        )
    groups = np.array([part.sum(axis=1) for part in np.array_split(counts[:, level.clear], 12, 1)])
    if (uneven := scatter(*groups.T).share) > _MISFIT:
        raise StepFailed(
            f"The background varies by {uneven:.0%} over the laser's period, so it is not all "
            f"ambient light. Check the SPAD's mode. {_USE_THE_BLOCK}"
        )
    return in_time


def _warnings(setup: OpticalSetup, watch: _Watch, level: Level, in_time: Scatter) -> list[str]:
    warnings = []
    if in_time.share:
        warnings.append(f"The light varied by {in_time.share:.1%}; the interval allows for that.")
    if (blind := watch.rate_hz * setup.assumptions.dead_s) > _SATURATED:
        warnings.append(
            f"The detector is near saturation: blind {min(blind, 0.99):.0%} of the time. A "
            "narrower spectral filter would help most."
        )
    if watch.has_tags and watch.rate_hz > _BUSY_LINK_HZ:
        warnings.append(
            f"{watch.rate_hz / 1e6:.1f} million counts a second saturate, or nearly, a USB link "
            "that carries about 5 million. Blocks will be kept short, and wait for their read-out."
        )
    if level.per_ns < max(_HARDLY_ANY_PER_NS, 2e-9 * (setup.calibration.dark_counts_hz or 0)):
        warnings.append("That is hardly more than dark counts. Is the detector still covered?")
    return warnings


def _allowing_for_dead_time(
    setup: OpticalSetup, low: float, high: float, warnings: list[str]
) -> tuple[float, float]:
    """In a histogram, an error in the dead time is the same error in the mean wait."""
    measured = setup.calibration.dead_time_ns is not None
    doubt_ns = 0.2 if measured else 0.1 * setup.assumptions.dead_s * 1e9
    if high * doubt_ns > 0.5:
        raise StepFailed(
            "In this light, a histogram gives no ambient level without a measured dead time. "
            "Calibrate with --set tcspc.mode=t3."
        )
    warnings.append("Histograms cannot tell afterpulses from light; time tags (t3) are better.")
    return low / (1 + low * doubt_ns), high / (1 - high * doubt_ns)
