"""The pulse's shape and time zero, from a flat target at a known distance."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage, signal

from calibration.optical_setup import OpticalSetup
from calibration.options import DEFAULT_TARGET_M
from calibration.outcome import Z95, Outcome, Plot, Series, StepFailed
from calibration.photon_statistics import find_returns
from calibration.pulse_reference import measure_reference
from calibration.transient_fit import StrayLight
from lidarctl.inference.counting.counts import coates
from lidarctl.model.arrays import Floats, Ints
from lidarctl.model.digits import rounded
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import METRES_PER_SECOND, Timing
from lidarctl.storage.calibration_file import PulseShape
from lidarctl.storage.calibration_reflection import SAME_PLACE_PS, delayed, moved_ps

_SLICE_MS = 50  # The exposure between two looks at the return.
_GIVE_UP_S, _LONGEST_S = 1.0, 4.0  # The most exposure with no return in sight, and with a weak one.
_GOAL_SIGMAS, _LEAST_SIGMAS = 150, 25  # The return's signal to noise: to end, and not to fail.
_SEARCH_WIDTHS_S = (50e-12, 200e-12, 800e-12, 3200e-12)  # Tried in turn, as the width is unknown.
_FLOOR = 2e-3  # Of the peak. Afterpulses lie below it, and a longer tail would slow inference.
_BEFORE, _AFTER = 0.12, 0.33  # The stored part, in periods from the peak. Inference takes a half.
_MOST_LEFT_OUT = 0.05  # With more of the light outside that part, another surface is suspected.
_STRONG_PER_PULSE = 1.5  # Above it, under a quarter of the pulses reach their end with no photon.
_RESAMPLES = 60  # Fits with added noise, whose spread gives the ± to about a tenth.


class _Return:
    """The strongest return beside the stray light, rolled so that it is well inside the period."""

    def __init__(self, counts: Ints, timing: Timing, stray: StrayLight) -> None:
        self.step_s, bins = timing.bin_width_s, timing.bins
        self.flux, counts = np.nan_to_num(coates(*counts)), stray.masked(counts)
        rough = find_returns(counts, self.step_s, _SEARCH_WIDTHS_S, stray.floor, stray.fitted)
        self.sigmas = 0.0
        """The return's signal-to-noise ratio; 0 if none was found."""
        self.shift = bins // 4 - int(rough.excess.argmax())
        self.counts = np.roll(counts, self.shift, axis=1)
        self.stray = np.roll(stray.fitted, self.shift)
        self.hidden = np.roll(stray.in_peak, self.shift)
        transient = np.nan_to_num(coates(*self.counts))
        self.excess = (transient - rough.level - self.stray) * ~self.hidden
        self.noise = np.sqrt(np.maximum(transient, rough.level) / np.maximum(self.counts[1], 1))
        if (found := np.roll(rough.excess, self.shift)).any():
            self.sigmas = float(found @ self.excess / np.linalg.norm(found * self.noise))
            self.width_bins = _main_peak(found)[1]
            for _ in range(2):  # Noise makes the first width too narrow.
                self.peak, self.width_bins = _main_peak(self.smoothed(self.excess))

    def smoothed(self, values: Floats) -> Floats:
        """Fit parabolas over two thirds of the pulse's width, which keeps the peak's height."""
        window = int(self.width_bins * 2 / 3) | 1
        return np.asarray(signal.savgol_filter(values, window, 2)) if window >= 5 else values

    def cleaned(self) -> Floats:
        """The smoothed pulse shape, with zeros wherever nothing stands out of the noise."""
        smooth, width = self.smoothed(self.excess), self.width_bins
        widths_s = [width * factor * self.step_s for factor in (0.5, 1.5, 4)]
        returns = find_returns(
            self.counts, self.step_s, widths_s, _FLOOR * smooth.max(), self.stray
        )
        # In the skirts the parabola is noisier than the plain mean, which is no longer too wide.
        return np.where(returns.sharp & (smooth > 0.02 * smooth.max()), smooth, returns.excess)

    def errors_bins(self) -> tuple[float, float]:
        """The 95 % ± of the peak's place and of its width, from resampling the noise."""
        draws = np.random.default_rng(0).normal(size=(_RESAMPLES, len(self.noise)))
        near = np.abs(np.arange(len(self.noise)) - self.peak) < 3 * self.width_bins + 2
        found = [_main_peak(self.smoothed(self.excess + self.noise * d) * near) for d in draws]
        place, width = Z95 * np.std(found, axis=0)
        return float(place), float(width)


def _main_peak(values: Floats) -> tuple[float, float]:
    """The centre of the top half of the highest peak, and its width at half height, in bins."""
    top = np.maximum(values - values.max() / 2, 0)
    runs = ndimage.label(top)[0]
    top[runs != runs[values.argmax()]] = 0
    return float(top @ (np.arange(len(top)) + 0.5) / top.sum()), Pulse(values, 1.0, 0.0).fwhm_s


def measure_pulse(setup: OpticalSetup) -> Outcome:
    distance_m = setup.options.target_m or DEFAULT_TARGET_M
    stray, warnings = measure_reference(setup, distance_m)
    setup.arrange("free-running", target_m=distance_m)
    found, timing = _expose(setup, stray)
    step_ps = timing.bin_width_s * 1e12

    shape = found.cleaned()
    places = np.arange(timing.bins) - found.peak
    inside = (places > -_BEFORE * timing.bins) & (places < _AFTER * timing.bins)
    if found.width_bins > _BEFORE * timing.bins:
        raise StepFailed(
            f"The return is {found.width_bins * step_ps / 1e3:.1f} ns wide, too much of the "
            "period. Check that the target is flat and square to the beam."
        )
    if found.hidden[np.abs(places) < found.width_bins].any():
        raise StepFailed("The return overlaps the bench's own reflection. Move the target away.")
    if (outside := shape[~inside].sum() / shape.sum()) > _MOST_LEFT_OUT:
        warnings.append(
            f"{outside:.0%} of the laser's light arrives far from the strongest peak, and was left "
            "out. Check that the strongest is the target's, and that it takes the whole beam."
        )
    shape *= inside
    first, last = np.flatnonzero(shape)[[0, -1]]
    strength = float(shape.sum())
    stored = PulseShape(
        step_ps=rounded(step_ps, 7),
        start_ps=round((first - found.peak) * step_ps, 1),
        shares=[rounded(share, 3) for share in shape[first : last + 1] / strength],
    )
    zero_ps = (found.peak - found.shift) * step_ps - distance_m / METRES_PER_SECOND * 1e12
    zero_ps = setup.nearest_in_phase_ps(zero_ps, setup.config.rig.time_zero_ps)
    zero_error_ps, width_error_ps = (error * step_ps for error in found.errors_bins())
    width_ps = found.width_bins * step_ps

    lines = {
        "Time zero": f"{zero_ps:.0f} ± {math.ceil(zero_error_ps)} ps, and 6.7 ps for each mm that "
        f"the target is off {distance_m:.3f} m",
        "Pulse": f"{width_ps:.0f} ± {math.ceil(width_error_ps)} ps wide at half height, "
        f"{strength:.3g} photons a pulse",
    }
    if (second := _second_peak(shape, found.width_bins)) is not None:
        warnings.append(
            f"A second peak, {(second + 0.5 - found.peak) * step_ps:+.0f} ps from the first and "
            f"{shape[second] / shape.max():.0%} as high, is kept as part of the pulse. If it is "
            "another surface, let the target take the whole beam and measure again."
        )
    if strength > _STRONG_PER_PULSE:
        warnings.append(
            "So strong a return seldom leaves the detector armed for the pulse's end. Attenuate it "
            "to under 1 photon a pulse and measure again."
        )
    details = {
        "target_m": distance_m,
        "time_zero_plus_minus_ps": rounded(zero_error_ps, 2),
        "fwhm_ps": rounded(width_ps, 4),
        "fwhm_plus_minus_ps": rounded(width_error_ps, 2),
        "signal_per_pulse": rounded(strength, 3),
    }
    values = {"time_zero_ps": round(zero_ps, 1), "pulse": stored} | _follow(setup, stray, step_ps)
    return Outcome(values, details, lines, _plots(found, shape), warnings)


def _follow(setup: OpticalSetup, stray: StrayLight, step_ps: float) -> dict[str, Any]:
    """The stored stray light, moved to where it is now, or scans would correct a drift twice."""
    known = setup.calibration
    late_ps = moved_ps(known, stray.per_pulse, step_ps)
    if known.stray_per_pulse is None or abs(late_ps) <= SAME_PLACE_PS:
        return {}
    return {"stray_per_pulse": delayed(known.stray_per_pulse, late_ps / known.bin_ps)}


def _expose(setup: OpticalSetup, stray: StrayLight) -> tuple[_Return, Timing]:
    """Count at the TCSPC's own resolution until the return is clear enough."""
    timing, window_s = setup.prepare_transient()
    # The rate meter's last digit must not give this another number of bins than the reference.
    timing = Timing(len(stray.per_pulse), timing.period_s / len(stray.per_pulse))
    counts, exposure_s = np.zeros((2, timing.bins), np.int64), 0.0
    while True:
        for block in setup.expose(_SLICE_MS):
            counts += setup.count(block.data, window_s, None, timing)
            exposure_s += block.data.elapsed_s
        found = _Return(counts, timing, stray)
        done = max((found.sigmas / _GOAL_SIGMAS) ** 2, exposure_s / _LONGEST_S)
        setup.show_progress(done, partial(_plots, found))
        if done >= 1 or (not found.sigmas and exposure_s >= _GIVE_UP_S):
            break
    if not counts[0].any():
        raise StepFailed("No counts. Check that the detector is on and uncovered, and its cable.")
    if not found.sigmas:
        raise StepFailed(
            "No return found. Check that the beam is unblocked, that it hits the target, and that "
            "the detector looks at the same spot."
        )
    if found.sigmas < _LEAST_SIGMAS:
        raise StepFailed(
            "The return is too weak to give a shape. Use a whiter or nearer target, or shade it."
        )
    return found, timing


def _second_peak(shape: Floats, width_bins: float) -> int | None:
    """The bin of the second highest peak, if it stands out by a tenth of the highest."""
    peaks, _ = signal.find_peaks(shape, prominence=0.1 * shape.max(), distance=max(width_bins, 1))
    return int(peaks[np.argsort(shape[peaks])[-2]]) if len(peaks) > 1 else None


def _plots(found: _Return, shape: Floats | None = None) -> list[Plot]:
    step_ns, bins = found.step_s * 1e9, np.arange(len(found.excess)) + 0.5
    whole = [Series("measured", bins * step_ns, found.flux / step_ns)]
    if found.hidden.any():
        own = np.where(np.roll(found.hidden, -found.shift), found.flux / step_ns, np.nan)
        whole.append(Series("the bench's own, left out", bins * step_ns, own))
    plots = [Plot("Corrected for pile-up", "After the pulse (ns)", "Photons per ns", whole)]
    if found.sigmas:
        core = np.abs(bins - found.peak) < 3 * found.width_bins + 3
        lit = np.flatnonzero(core if shape is None else core | (shape > 0))
        near = slice(lit[0], lit[-1] + 1)
        times_ps = (bins[near] - found.peak) * step_ns * 1e3
        series = [Series("measured", times_ps, found.excess[near] / step_ns, "points")]
        if shape is not None:
            series.append(Series("stored", times_ps, shape[near] / step_ns))
        plots.append(Plot("The pulse", "From its peak (ps)", "Photons per ns", series))
    return plots
