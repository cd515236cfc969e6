"""How far a pixel's counts depart from its known background, and how the likelihood allows for it.

Light that changes from one gate to the next, backscatter, and ripples of the sensitivity all leave
bumps that would pass for a surface. The counts away from the highest peak tell how large they are.

- If stretches much wider than the pulse differ beyond chance, each bin's background is taken from
  the brighter of its two flanks, as a radar does at the edge of clutter.
- If windows as wide as the pulse differ beyond chance, by a share σ, then N photons in one of them
  count as N / (1 + N σ²). No exposure can then make a ripple sure.
"""

import math

import numpy as np

from lidarctl.inference.counting.counts import ARMED, DETECTIONS
from lidarctl.inference.model import Model, sharpness_of
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.posterior.peak import wrap
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.jit import inline, inner

_PHOTONS, _PASSES, _STRAY, _KEPT = range(4)
"""Rows of `Belief.windows`. Stray light is in photons, and `_KEPT` is 0 under a peak."""
_FLANK, _LEVEL_ROUNDS = 4, 5  # The first is in windows.
_FEWEST_EXPECTED = 4.0  # Photons, for χ² to hold.
_WIDE_SIGMAS, _ROUGH_SIGMAS, _CERTAIN_SIGMAS, _PEAK_SIGMAS = 3.5, 1.5, 4.0, 4.0
_MOST_VARIANCE = 0.08**2  # More than this is the slope of a hump, which the flanks allow for.
_VARIANCE_MARGIN = 2.0  # A false peak stands on the highest of the ripples.
_STEP_ERROR, _HUMP_ERROR = 0.25, 0.15
"""The flanks' level is off by these shares of their difference, and of its excess."""
_FAINT_TAIL = 0.05  # Of the pulse's peak.
_NEGLIGIBLE = 3e-3  # Of the ambient level.


@inner
def weigh_background(model: Model, belief: Belief) -> None:
    """Set `extra`, `weight`, `ripple_variance` and a first level, from the counts alone."""
    windows = belief.windows
    width, count = _fill_windows(model, belief.counts, windows)
    level = _level(windows, count)
    belief.state[0].first_level = level
    wide, rough, error = _variances(windows, count, level)
    # A ripple excuses a pixel from ruling out weak returns, so for that it must be certain.
    certain = min(_VARIANCE_MARGIN * (rough - _CERTAIN_SIGMAS * error), _MOST_VARIANCE)
    belief.state[0].ripple_variance = max(certain, model.ripple_variance)
    rough = min(_VARIANCE_MARGIN * rough, _MOST_VARIANCE) * (rough > _ROUGH_SIGMAS * error)
    rough = max(rough, model.ripple_variance)
    for i in range(count):
        local, variance = level, rough
        if wide:
            left = _flank(windows, count, i, -1, level, wide)
            right = _flank(windows, count, i, 1, level, wide)
            local = max(left, right)
            step = _STEP_ERROR * abs(left - right) / local
            variance += (step + _HUMP_ERROR * abs(local - level) / max(local, level)) ** 2
        weight = 1 / (1 + variance * (local * windows[_PASSES, i] + windows[_STRAY, i]))
        for t in range(i * width, model.bins if i == count - 1 else (i + 1) * width):
            stray = model.stray[t] * (model.stray[t] > _NEGLIGIBLE * level)
            belief.extra[t] = stray + local - level
            belief.weight[t] = weight * (not model.set_aside[t])


@inner
def ambient_of(model: Model, counts: Array, windows: Floats) -> tuple[float, float]:
    """The ambient photons away from any peak, and the passes in which they came."""
    return _totals(windows, _fill_windows(model, counts, windows)[1])


@inner
def _fill_windows(model: Model, counts: Array, windows: Floats) -> tuple[int, int]:
    """Returns their width and their number."""
    width = min(max(round(1 / sharpness_of(model)), 1), model.bins)
    count, all_photons = model.bins // width, 0.0
    for i in range(count):
        photons = passes = stray = 0.0
        for t in range(i * width, model.bins if i == count - 1 else (i + 1) * width):
            at = np.uintp(t)
            if not model.set_aside[at]:  # A pass that ends in a photon lasts half of the bin.
                lit = (counts[ARMED, at] - counts[DETECTIONS, at] / 2) * model.sensitivity[at]
                photons, passes = photons + counts[DETECTIONS, at], passes + lit
                stray += lit * model.stray[at]
        windows[_PHOTONS, i], windows[_PASSES, i] = photons, passes
        windows[_STRAY, i], windows[_KEPT, i], all_photons = stray, 1.0, all_photons + photons
    if all_photons:
        _leave_out_peak(model, windows, width, count, False)
        _leave_out_peak(model, windows, width, count, True)  # A net, or an edge's other side.
    return width, count


@inner
def _totals(windows: Floats, count: int) -> tuple[float, float]:
    """Windows count less where stray light outweighs the ambient, as an error in it would too."""
    level = 1.0
    for _ in range(_LEVEL_ROUNDS):
        photons, passes = 0.0, 1.0
        for i in range(count):
            ambient = level * windows[_PASSES, i]
            weight = windows[_KEPT, i] * ambient / (ambient + windows[_STRAY, i] + 1e-30)
            photons += weight * (windows[_PHOTONS, i] - windows[_STRAY, i])
            passes += weight * windows[_PASSES, i]
        photons = max(photons, 0.5)
        if photons / passes > level / 2:
            break
        level = photons / passes
    return photons, passes


@inline
def _level(windows: Floats, count: int) -> float:
    photons, passes = _totals(windows, count)
    return photons / passes


@inner
def _flank(windows: Floats, count: int, i: int, way: int, level: float, variance: float) -> float:
    """The level on one side of a window. With few photons it stays near the mean `level`."""
    photons, passes, taken = 1 / variance, 1 / (variance * level), 0.0
    for distance in range(2, count // 2):
        other = wrap(i + way * distance, count)
        photons += windows[_KEPT, other] * (windows[_PHOTONS, other] - windows[_STRAY, other])
        passes += windows[_KEPT, other] * windows[_PASSES, other]
        taken += windows[_KEPT, other]
        if taken == _FLANK:
            break
    return max(photons, 0.5) / passes


@inline
def _sigmas(windows: Floats, i: int, level: float) -> float:
    """Of a window's photons above this level, by Anscombe's transform."""
    expected = level * windows[_PASSES, i] + windows[_STRAY, i]
    return 2 * (math.sqrt(windows[_PHOTONS, i] + 3 / 8) - math.sqrt(expected + 3 / 8))


@inner
def _leave_out_peak(model: Model, windows: Floats, width: int, count: int, if_clear: bool) -> None:
    """The highest that is left. With `if_clear`, only if it stands above both of its flanks."""
    level, peak, most = _level(windows, count), 0, 0.0
    for i in range(count):
        sigmas = _sigmas(windows, i, level) * windows[_KEPT, i]
        if sigmas > most:
            peak, most = i, sigmas
    if if_clear:
        for way in (-1, 1):
            most = min(most, _sigmas(windows, peak, _flank(windows, count, peak, way, level, 1.0)))
        if most < _PEAK_SIGMAS:
            return
    end, least = len(model.taps), _FAINT_TAIL * model.taps[-model.first_tap]
    while model.taps[end - 1] < least:  # Or the flanks would lie a whole long tail away.
        end -= 1
    # The highest window may hold either of a response's two peaks.
    reach = max((max(-model.first_tap, model.first_tap + end) + width // 2) // width, 1)
    for i in range(peak - reach, peak + reach + 1):
        windows[_KEPT, i % count] = 0.0


@inner
def _variances(windows: Floats, count: int, level: float) -> tuple[float, float, float]:
    """Relative, beyond counting noise: between stretches, and of windows within a stretch.

    The first is 0 unless it is significant. The second is followed by its error.
    """
    chi2 = all_expected = rough = rough_weight = 0.0
    stretches = 0
    for first in range(0, count, _FLANK):
        end, photons, expected = min(first + _FLANK, count), 0.0, 0.0
        for i in range(first, end):
            photons += windows[_KEPT, i] * windows[_PHOTONS, i]
            expected += windows[_KEPT, i] * (level * windows[_PASSES, i] + windows[_STRAY, i])
        if max(photons, expected) < _FEWEST_EXPECTED:
            continue
        chi2 += 4 * (math.sqrt(photons + 3 / 8) - math.sqrt(expected + 3 / 8)) ** 2
        stretches, all_expected = stretches + 1, all_expected + expected
        for i in range(first, end):
            share = (level * windows[_PASSES, i] + windows[_STRAY, i]) / max(expected, 1e-9)
            own = photons * share * windows[_KEPT, i]
            if own >= _FEWEST_EXPECTED:
                noise = own * (1 - share)
                rough += (windows[_PHOTONS, i] - own) ** 2 - noise
                rough_weight += own * noise
    excess = chi2 - stretches
    wide = excess / all_expected if excess > _WIDE_SIGMAS * (math.sqrt(2 * stretches) + 1) else 0.0
    return wide, rough / (rough_weight + 1), math.sqrt(2 / (rough_weight + 1))
