"""What all pixels share: the sensitivity of each bin, and the bench's own light."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from calibration.optical_setup import OpticalSetup
from calibration.outcome import Z95, Outcome, Plot, Series, StepFailed
from calibration.photon_statistics import find_returns
from calibration.transient_fit import TransientFit
from lidarctl.inference.counting.counts import ARMED, DETECTIONS, coates
from lidarctl.inference.survey import NEAR_M
from lidarctl.model.arrays import Floats, Ints
from lidarctl.model.digits import rounded
from lidarctl.storage.calibration_reflection import SAME_PLACE_PS, moved_ps, reflection_in

_SLICE_MS = 200  # The exposure between two updates of the plots.
_GOAL_NOISE, _LONGEST_S = 0.003, 6.0  # In a bin's sensitivity. Daylight gets there in that time.
_POOR_NOISE = 0.01  # As much as a TCSPC's bins usually differ, so little has been learnt.
_MOST_UNEVEN, _PEAK_S = 0.2, 0.3e-9  # So much more light, over so long, is no TCSPC's doing.
_STRAY_S = 1.0  # In sunlight that places a reflection of 0.05 photons a pulse to a few ps.
_SENSITIVITY_SHARE = _LONGEST_S / (_LONGEST_S + _STRAY_S)  # Of the progress bar.


class _BinSensitivity:
    """Each bin's share of steady light, shrunk towards the mean by its counting noise."""

    def __init__(self, counts: Ints) -> None:
        bins, flux = counts.shape[1], np.nan_to_num(coates(*counts))
        self.noise = math.sqrt(bins / max(counts[DETECTIONS].sum(), 1))
        self.measured = flux / flux.mean() if flux.any() else np.ones(bins)
        # Only the variance that exceeds the noise's by two standard errors counts as the bins'.
        variance = max(self.measured.var() - self.noise**2 * (1 + 2 * math.sqrt(2 / bins)), 0)
        self.scatter = math.sqrt(variance)
        trust = variance / (variance + self.noise**2)  # Wiener's filter.
        self.by_bin: Floats = 1 + trust * (self.measured - 1)

    def plot(self, setup: OpticalSetup) -> Plot:
        series = [Series("stored", _times_ns(setup), 100 * (self.by_bin - 1))]
        return Plot("Sensitivity of the bins", "After the pulse (ns)", "From the mean (%)", series)


def measure_background(setup: OpticalSetup) -> Outcome:
    sensitivity = _measure_sensitivity(setup)
    first_plot = sensitivity.plot(setup)
    setup.arrange("free-running", dumped=True)

    def show(counts: Ints, exposure_s: float) -> float:
        done = exposure_s / _STRAY_S
        plot = partial(_stray_plot, setup, counts, sensitivity.by_bin)
        share = _SENSITIVITY_SHARE + (1 - _SENSITIVITY_SHARE) * done
        setup.show_progress(share, lambda: [first_plot, plot()])
        return done

    counts = _count(setup, setup.prepare_transient()[1], show)
    transient = TransientFit(counts, setup.timing.bin_width_s, sensitivity.by_bin)
    stray = [rounded(flux, 4) for flux in transient.stray_light().per_pulse]
    values = {
        "stray_per_pulse": stray,
        "sensitivity": [max(round(float(each), 4), 1e-4) for each in sensitivity.by_bin],
    }
    details = {
        "sensitivity_rms": rounded(sensitivity.scatter, 2),
        "sensitivity_plus_minus": rounded(Z95 * sensitivity.noise, 2),
    }
    reflection = reflection_in(setup.calibration.model_copy(update=values), setup.config)
    if reflection:
        details["reflection_per_pulse"] = rounded(reflection.per_pulse, 3)
        details["reflection_m"] = round(reflection.range_m, 3)
        details["clear_from_m"] = round(reflection.clear_from_m, 2)
    lines = {
        "Reflection": str(reflection or "none stands out of the noise"),
        "Sensitivity": f"the bins differ by {sensitivity.scatter:.1%} RMS; each is measured to "
        f"± {Z95 * sensitivity.noise:.1%}",
    }
    plots = [first_plot, _stray_plot(setup, counts, sensitivity.by_bin)]
    warnings = _warnings(setup, sensitivity, stray, reflection.range_m if reflection else None)
    return Outcome(values, details, lines, plots, warnings)


def _measure_sensitivity(setup: OpticalSetup) -> _BinSensitivity:
    setup.arrange("free-running", blocked=True)

    def show(counts: Ints, exposure_s: float) -> float:
        found = _BinSensitivity(counts)
        done = max((_GOAL_NOISE / found.noise) ** 2, exposure_s / _LONGEST_S)
        setup.show_progress(_SENSITIVITY_SHARE * min(done, 1), lambda: [found.plot(setup)])
        return done

    setup.prepare_transient()
    counts = _count(setup, setup.assumptions.dead_s, show)  # These afterpulses are steady too.
    if not counts[DETECTIONS].any():
        raise StepFailed("No counts. Check that the detector is on and uncovered, and its cable.")
    floor = _MOST_UNEVEN * counts[DETECTIONS].sum() / counts[ARMED].sum()
    if find_returns(counts, setup.timing.bin_width_s, [_PEAK_S], floor).excess.any():
        raise StepFailed(
            "The laser's light still reaches the detector. Block the beam at the laser, before "
            "the beam splitter and all other optics."
        )
    return _BinSensitivity(counts)


def _count(
    setup: OpticalSetup, window_s: float, share_done: Callable[[Ints, float], float]
) -> Ints:
    """Count in a scan's bins, until the counts and their exposure in seconds are enough."""
    counts, exposure_s = np.zeros((2, setup.timing.bins), np.int64), 0.0
    while True:
        for block in setup.expose(_SLICE_MS):
            counts = counts + setup.count(block.data, window_s)
        exposure_s += _SLICE_MS / 1e3
        if share_done(counts, exposure_s) >= 1 - 1e-9:
            return counts


def _warnings(
    setup: OpticalSetup, sensitivity: _BinSensitivity, stray: list[float], range_m: float | None
) -> list[str]:
    warnings, known = [], setup.calibration
    if sensitivity.noise > _POOR_NOISE:
        warnings.append(
            "The light is too weak to show the bins' sensitivity, which matters in sunlight. Add "
            "some steady light to measure it."
        )
    if range_m is None:
        return warnings
    if known.time_zero_ps is None:
        return [*warnings, "These ranges rest on rig.time_zero_ps. Measure the pulse too."]
    if abs(range_m) > NEAR_M:
        warnings.append(
            f"Light from {range_m:.2f} m is hardly the bench's own, and scans will be blind there. "
            "Check that the beam ends in the dump, and that time zero still holds."
        )
    if abs(late_ps := moved_ps(known, np.array(stray), known.bin_ps)) > SAME_PLACE_PS:
        warnings.append(
            f"The reflection has moved by {late_ps:+.0f} ps. Unless you have moved the optics, so "
            "has time zero, and scans can no longer tell. Measure the pulse again."
        )
    return warnings


def _times_ns(setup: OpticalSetup) -> Floats:
    return (np.arange(setup.timing.bins) + 0.5) * setup.timing.bin_width_s * 1e9


def _stray_plot(setup: OpticalSetup, counts: Ints, sensitivity: Floats) -> Plot:
    """On a logarithmic scale, which shows the tail."""
    step_s, times_ns = setup.timing.bin_width_s, _times_ns(setup)
    transient = TransientFit(counts, step_s, sensitivity)
    stray = transient.stray_light()

    def decades(flux: Floats) -> Floats:
        return np.log10(np.where(flux > 0, flux, np.nan) / step_s / 1e9)

    series = [
        Series("measured", times_ns, decades(transient.flux), "points"),
        Series("stored, with ambient light", times_ns, decades(stray.per_pulse + stray.level)),
    ]
    return Plot("With the beam dumped", "After the pulse (ns)", "log₁₀ photons per ns", series)
