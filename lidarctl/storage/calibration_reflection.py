"""The reflection in a calibration's stray light: where it lies, and what gate shuts it out."""

import math
from dataclasses import dataclass

import numpy as np

from lidarctl.model.arrays import Floats
from lidarctl.model.config import Config, settled
from lidarctl.model.digits import rounded
from lidarctl.model.timing import METRES_PER_SECOND
from lidarctl.storage.calibration_file import Calibration

SAME_PLACE_PS = 20  # Two measurements of a reflection's peak agree within this: 3 mm.
_FAINT_PER_PULSE = 0.01  # Where less than this is left of a reflection, a range is clear of it.
_FAINT_SHARE = 0.1  # Of a reflection that is itself faint.


@dataclass(frozen=True)
class Reflection:
    per_pulse: float
    range_m: float
    """Of its highest peak."""
    begins_m: float
    clear_from_m: float

    def __str__(self) -> str:
        return (
            f"{self.per_pulse:.3g} photons a pulse from {self.range_m:z.2f} m; ranges from "
            f"{self.clear_from_m:.2f} m on are clear of it"
        )

    def gate_advice(self, config: Config, calibration: Calibration | None) -> str:
        """The longest gate that fits between one pulse's reflection and the next."""
        period_m = config.timing().range_m
        measured_ps = calibration.ringing_ps if calibration else None
        ringing_ps = config.detector.ringing_ps if measured_ps is None else measured_ps
        between_m = period_m + self.begins_m - self.clear_from_m
        width_ns = math.floor(between_m / METRES_PER_SECOND * 1e9)
        if width_ns <= ringing_ps / 1e3:
            return "No gate fits between one pulse's reflection and the next."
        near_m = self.clear_from_m + ringing_ps / 1e12 * METRES_PER_SECOND
        far_m = self.clear_from_m + width_ns / 1e9 * METRES_PER_SECOND
        present_ns = settled(config.resolved().detector.gate_width_ns)
        if present_ns <= width_ns:
            return f"The gate of {present_ns:g} ns is short enough to shut it out."
        return (
            f"A gate of {width_ns} ns (detector.gate_width_ns, now {present_ns:g}) that opens "
            f"behind it would shut it out, and see from {near_m:.1f} to {far_m:.1f} m."
        )


def reflection_in(calibration: Calibration | None, config: Config) -> Reflection | None:
    """None if the calibration has found none, or has not looked."""
    if calibration is None or not any(calibration.stray_per_pulse or ()):
        return None
    zero_ps = calibration.time_zero_ps
    zero_ps = config.rig.time_zero_ps if zero_ps is None else zero_ps
    return reflection_of(np.array(calibration.stray_per_pulse), calibration.bin_ps, zero_ps)


def reflection_of(stray: Floats, bin_ps: float, time_zero_ps: float) -> Reflection:
    """`stray` is in photons a pulse by bin, and not all 0."""
    bins, total, peak = len(stray), float(stray.sum()), _peak_bins(stray)
    first = int(peak) - bins // 4  # A tail needs more room than a leading edge.
    arrived = np.roll(stray, -first).cumsum()
    faint = min(_FAINT_PER_PULSE, _FAINT_SHARE * total)
    begins, ends = first + arrived.searchsorted([faint, total - faint]) + [0, 1]
    peak_ps = math.remainder(peak * bin_ps - time_zero_ps, bins * bin_ps)

    def range_m(position: float) -> float:
        return float(peak_ps + (position - peak) * bin_ps) / 1e12 * METRES_PER_SECOND

    return Reflection(total, range_m(peak), range_m(begins), range_m(ends))


def moved_ps(calibration: Calibration, stray: Floats, bin_ps: float) -> float:
    """How much later `stray` lies than the calibration's; 0 if either has none.

    It may have finer bins. It is put into the calibration's at each delay, and the best match wins.
    """
    then = np.array(calibration.stray_per_pulse or [0.0])
    if not (then.any() and stray.any()):
        return 0.0
    period_ps = calibration.period_ns * 1e3
    arrived = np.append(0.0, np.tile(stray, 3).cumsum())
    times_ps = np.arange(len(arrived)) * bin_ps - len(stray) * bin_ps

    def rebinned(late_ps: float) -> Floats:
        edges_ps = np.arange(len(then) + 1) * calibration.bin_ps + late_ps
        now = np.diff(np.interp(edges_ps, times_ps, arrived))
        return np.asarray(now / np.linalg.norm(now))

    overlaps = np.fft.irfft(np.fft.rfft(rebinned(0)) * np.fft.rfft(then).conj(), len(then))
    rough_ps = math.remainder(int(overlaps.argmax()) * calibration.bin_ps, period_ps)
    tried_ps = rough_ps + np.arange(-calibration.bin_ps, calibration.bin_ps)
    return float(max(tried_ps, key=lambda late_ps: float(rebinned(late_ps) @ then)))


def delayed(stray: list[float], delay_bins: float) -> list[float]:
    """The same light so much later, round the period."""
    from scipy.interpolate import PchipInterpolator  # Slow to import, and seldom needed.

    # A monotonic cubic through the running sum keeps the total, the zeros and the peak's width.
    whole, bins = math.floor(delay_bins), len(stray)
    arrived = np.append(0.0, np.tile(np.roll(stray, whole), 3).cumsum())
    edges = bins + np.arange(bins + 1) - (delay_bins - whole)
    moved = np.diff(PchipInterpolator(np.arange(len(arrived)), arrived)(edges))
    return [rounded(flux, 4) for flux in moved.round(12).clip(0) + 0.0]


def _peak_bins(stray: Floats) -> float:
    """The centre of the highest peak above a quarter of its height, which clears its tail."""
    first = int(stray.argmax()) - len(stray) // 2
    top = (np.roll(stray, -first) - stray.max() / 4).clip(0)
    runs = (top == 0).cumsum()
    top[runs != runs[len(stray) // 2]] = 0
    return first + float(top @ (np.arange(len(top)) + 0.5) / top.sum())
