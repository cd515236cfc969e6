"""Where the gate opens, how soon it moves and how long it rings, from steady light."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from calibration.guard_time import GuardTime, NotMeasurable
from calibration.optical_setup import OpticalSetup
from calibration.outcome import Z95, Outcome, Plot, Series, StepFailed
from calibration.ringing import Sensitivity
from lidarctl.acquisition.bench.checks import gate_guard_s
from lidarctl.inference.counting.checks import raw_histogram
from lidarctl.model.arrays import Floats, Ints
from lidarctl.model.digits import rounded
from lidarctl.model.timing import Timing

_DELAYS = 9  # Spread over the period. More would show the delayer's nonlinearity better, slowly.
_FIRST_MS, _LONGEST_MS = 10, 640  # Each delay's exposure grows fourfold from one to the other.
_ENOUGH_PER_NS, _LEAST_PER_NS = 2000, 100  # Counts behind the edge: to end early, and not to fail.
_WINDOW_S = 1e-9  # Before and after the edge, the counts in so long a window are compared.
_OPEN_SHARE = 0.3  # The edge's threshold. It is low, as a ringing gate may open at half height.
_WIDE_SPREAD_PS, _WORST_SPREAD_PS = 100, 400  # Between the delays' offsets: to warn, and to fail.


@dataclass
class _DelaySeries:
    timing: Timing
    applied_ps: list[int]
    histograms: Ints
    """`[delay, bin]`, at the TCSPC's own resolution."""

    def aligned(self) -> Floats:
        """The histograms less each delay, so that the gates coincide and the returns do not."""
        shifts = np.rint(np.array(self.applied_ps) / 1e12 / self.timing.bin_width_s).astype(int)
        rows = [np.roll(row, -shift) for row, shift in zip(self.histograms, shifts, strict=True)]
        return np.array(rows, np.float64)

    def first_guess(self) -> tuple[int, float, float]:
        """The bin at which most gates open, and the counts in a bin before and after it."""
        width, aligned = self.window_bins, self.aligned()
        means = ndimage.uniform_filter1d(aligned, width, axis=1, mode="wrap", origin=-(width // 2))
        after = np.median(means, axis=0).clip(0)
        before = np.roll(after, width)
        edge = int((np.sqrt(after) - np.sqrt(before)).argmax())
        return edge, float(before[edge]), float(after[edge])

    @property
    def window_bins(self) -> int:
        return max(round(_WINDOW_S / self.timing.bin_width_s), 2)

    def offsets_ps(self, guess: int, threshold: float) -> Floats:
        """For each delay: where the counts rise above the threshold for good, less the delay."""
        step_ps, offsets_ps = self.timing.bin_width_s * 1e12, []
        for histogram, delay_ps in zip(self.histograms, self.applied_ps, strict=True):
            first = guess + round(delay_ps / step_ps) - self.window_bins // 2
            counts = histogram.take(first + np.arange(2 * self.window_bins), mode="wrap")
            counts = counts[: counts.argmax() + 1]  # A strong return's shadow is no closed gate.
            before = np.concatenate([[0], np.cumsum(counts - threshold)])
            offsets_ps.append((first + int(before.argmin())) * step_ps - delay_ps)
        return np.array(offsets_ps)

    def plot(self) -> Plot:
        group = max(self.timing.bins // 250, 1)  # Bins are pooled into about 250 points.
        starts = np.arange(0, self.timing.bins - group + 1, group)
        counts = np.add.reduceat(self.histograms[:, : starts[-1] + group], starts, axis=1)
        times_ns = (starts + group / 2) * self.timing.bin_width_s * 1e9
        series = [
            Series(f"{self.applied_ps[i] / 1e3:.0f} ns", times_ns, counts[i])
            for i in (0, _DELAYS // 3, 2 * _DELAYS // 3)
        ]
        return Plot("The gate at three delays", "After the pulse (ns)", "Counts", series)


def measure_gate(setup: OpticalSetup) -> Outcome:
    setup.arrange("gated")
    period_ps = setup.timing.period_s * 1e12
    longest_ps = min(setup.assumptions.max_delay_ps, period_ps * (1 - 1 / _DELAYS))
    wanted_ps = [int(delay // 10 * 10) for delay in np.linspace(0, longest_ps, _DELAYS)]
    delays = _measure_delays(setup, wanted_ps)
    guess, before, after = delays.first_guess()
    offsets_ps = delays.offsets_ps(guess, before + _OPEN_SHARE * (after - before))
    spread_ps = float(np.ptp(offsets_ps)) / 2
    if before > after / 2 or spread_ps > _WORST_SPREAD_PS:
        raise StepFailed(
            "No gate follows the delayer. Check that the SPAD is gated by the delayer's output, "
            "with a gate at least 2 ns shorter than the laser's period."
        )
    centre_ps = float(offsets_ps.mean())
    offset_ps = setup.nearest_in_phase_ps(centre_ps, setup.config.delayer.offset_ps)
    step_ps = delays.timing.bin_width_s * 1e12
    error_ps = Z95 * math.hypot(offsets_ps.std(ddof=1) / math.sqrt(_DELAYS), step_ps / 2)

    delays_ns, found_ps = np.array(delays.applied_ps) / 1e3, offsets_ps + offset_ps - centre_ps
    series = Series("each delay", delays_ns, found_ps, "points").with_mean(offset_ps)
    plots = [
        delays.plot(),
        Plot("Gate offset at each delay", "Delay (ns)", "Gate offset (ps)", series),
    ]
    guard = _measure_guard(setup, wanted_ps)
    sensitivity = Sensitivity(setup, wanted_ps, (np.array(delays.applied_ps) + found_ps) / 1e12)
    for done in sensitivity.measure():
        setup.show_progress(done, lambda: [*plots, sensitivity.plot()])
    ringing_ps, warnings = sensitivity.ringing_ps(), sensitivity.warnings()
    if spread_ps > _WIDE_SPREAD_PS:
        warnings.append(
            f"The gate strays up to {spread_ps:.0f} ps from its delay. Let the delayer warm up."
        )
    values = {"gate_offset_ps": round(offset_ps, 1), "ringing_ps": ringing_ps}
    details = {"plus_minus_ps": rounded(error_ps, 2), "nonlinearity_ps": round(spread_ps)}
    lines = {
        "Gate offset": f"{offset_ps:.0f} ± {error_ps:.0f} ps; single delays stray by up to "
        f"{spread_ps:.0f} ps",
        "Ringing": "not measured"
        if ringing_ps is None
        else f"leave out {ringing_ps:.0f} ps; later ripples are under {sensitivity.limit:.0%}",
    }
    plots.append(sensitivity.plot(ringing_ps))
    return Outcome(
        values | guard.values, details, lines | guard.lines, plots, warnings + guard.warnings
    )


def _measure_guard(setup: OpticalSetup, delays_ps: list[int]) -> Outcome:
    """Between two delays that lie far apart. The rest of the step then waits only so long."""
    far_apart_ps = delays_ps[_DELAYS // 4], delays_ps[3 * _DELAYS // 4]
    try:
        guard_ms = GuardTime(setup, far_apart_ps).measure_ms()
    except NotMeasurable as reason:
        used_ms = gate_guard_s(setup.config, setup.calibration) * 1e3
        warning = f"The guard time was not measured, so scans will wait {used_ms:g} ms. {reason}"
        return Outcome({}, {}, {"Guard time": "not measured"}, [], [warning])
    setup.operation.guard_s = guard_ms / 1e3
    line = f"wait {guard_ms:.2f} ms after the delayer's reply; the gate has moved by then"
    return Outcome({"gate_guard_ms": guard_ms}, {}, {"Guard time": line}, [])


def _measure_delays(setup: OpticalSetup, wanted_ps: list[int]) -> _DelaySeries:
    """Go through the delays, each time for longer, until the edges have enough counts."""
    timing = Timing.for_period(setup.timing.period_s, setup.take(1, 0).data.resolution_s)
    delays = _DelaySeries(timing, list(wanted_ps), np.zeros((_DELAYS, timing.bins), np.int64))
    length_ms, per_ns = _FIRST_MS, 0.0
    while per_ns < _ENOUGH_PER_NS and length_ms <= _LONGEST_MS:
        for index, delay_ps in enumerate(wanted_ps):
            for block in setup.expose(length_ms, delay_ps):
                delays.histograms[index] += raw_histogram(block.data, timing)
                delays.applied_ps[index] = block.delay_ps or 0
            setup.show_progress(0.0, lambda: [delays.plot()])
        per_ns = delays.first_guess()[2] / timing.bin_width_s / 1e9
        length_ms *= 4
    if not delays.histograms.any():
        raise StepFailed(
            "No counts through the gate. Check that the delayer gets the laser's sync "
            "(delayer.threshold_mv), and that its output reaches the SPAD's trigger."
        )
    if per_ns < _LEAST_PER_NS:
        raise StepFailed(
            "Too few counts to see the gate's edge. Let some steady light reach the detector, "
            "such as a lamp's."
        )
    return delays
