"""Finds stray light in short looks that go in several directions, under several gates.

Counts in here are `[look, DETECTIONS | ARMED | GATES, bin]`. Each look has its own ambient level.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.counting.counts import ARMED, DETECTIONS, coates
from lidarctl.inference.model import Model
from lidarctl.model.arrays import Array, Floats, Ints

FEW_PASSES = 5
"""A bin that was armed no more often tells nothing."""
_PEAK_SIGMAS, _LEAST_CONTRAST = 5.0, 0.13  # By which a peak must stand above its valleys.
_LEAST_HUMP, _FAINTEST_HUMP = 0.12, 0.01  # Of all the light there, and in photons a pulse.
_VALLEY_SIGMAS = 6  # Of the pulse: how far from a peak its valleys may be.
_LEAST_HIDDEN = 0.003  # Photons a pulse. A weaker peak of stray light hides nothing.
_MOST_STRAY = 0.5  # Stray photons between a gate's opening and a surface that can still be seen.
_DECAYS_S = 0.25e-9 * 2 ** np.arange(0, 6.5, 0.5)  # That are tried for a tail.
_COMPONENT_CHI2 = 16.0  # What each exponential must gain.
_TAIL_MARGIN = 1.05  # Too high a background makes no false surface, and too low a one does.
_USUAL_DECAY_S, _TAIL_SIGMAS = 1.4e-9, 2.0
_DRIFT_REACH_S, _DRIFT_STEPS = 1.5e-9, 4  # Shifts that are tried, and how many in each bin.


class NarrowPeak(NamedTuple):
    bin: int
    per_pulse: float
    error: float


class Drift(NamedTuple):
    bins: float
    error_bins: float
    scale: float
    """How much stronger than calibrated the stray light is."""


def _smoothed(values: Floats, sigma_bins: float) -> Floats:
    """Round the period, by a Gaussian that is 1 at its centre."""
    reach = min(math.ceil(4 * sigma_bins), len(values) // 2)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma_bins) ** 2)
    return np.convolve(np.pad(values, reach, "wrap"), kernel, "valid")


def _passes(model: Model, counts: Array) -> Floats:
    """How often each bin was watched in full: its photons over this are Coates' estimate."""
    photons, armed = counts[..., DETECTIONS, :], counts[..., ARMED, :]
    rate = np.nan_to_num(coates(photons, armed))
    return np.asarray(np.where(photons, photons / (rate + 1e-30), armed) * model.sensitivity)


def ambient_levels(model: Model, counts: Array) -> Floats:
    """Of each look, leaving out the stretches that hold more."""
    photons, passes = counts[:, DETECTIONS].astype(float), _passes(model, counts)
    starts = np.arange(0, model.bins, len(model.taps))
    photons, passes = (np.add.reduceat(each, starts, axis=1) for each in (photons, passes))
    kept = np.ones(photons.shape, bool)
    for _ in range(5):
        levels = ((photons * kept).sum(axis=1) + 0.5) / ((passes * kept).sum(axis=1) + 1)
        expected = levels[:, None] * passes
        kept = photons <= expected + 3 * np.sqrt(expected) + 1
    return np.asarray(levels)


class ExcessLight:
    """Of several looks together: their light beyond the ambient and the model's stray light."""

    def __init__(self, model: Model, counts: Array) -> None:
        self._model, passes = model, _passes(model, counts)
        self.photons, self.passes = counts[:, DETECTIONS].sum(axis=0) + 0.0, passes.sum(axis=0)
        self.ambient_photons = ambient_levels(model, counts) @ passes
        excess = self.photons - self.ambient_photons - model.stray * self.passes
        self.excess = excess / np.maximum(self.passes, 1)
        watched = _smoothed(self.passes, model.sigma_bins) + 1
        seen = _smoothed(self.photons, model.sigma_bins) + 1
        self.smooth = _smoothed(excess, model.sigma_bins) / watched
        self._whole, self._variance = seen / watched, seen / watched**2 / math.sqrt(2)

    @property
    def clear_excess(self) -> Floats:
        """`smooth`, where it is beyond doubt; else 0."""
        return np.asarray(self.smooth * (self.smooth > _PEAK_SIGMAS * np.sqrt(self._variance)))

    def wide_excess(self, width: int) -> Floats:
        """Photons a bin, over so many bins. It is 0 where that is in doubt, or small."""
        excess, photons, passes = (
            _smoothed(each, width / 2.5)
            for each in (self.excess * self.passes, self.photons, self.passes)
        )
        clear = (excess > _PEAK_SIGMAS * np.sqrt(photons + 1)) & (excess > _LEAST_HUMP * photons)
        return np.asarray(
            excess / (passes + 1) * (clear & (excess > _FAINTEST_HUMP * passes / width))
        )

    def peak_at(self, place: int) -> NarrowPeak:
        """What stands above the higher of the valleys on either side."""
        model = self._model
        reach = np.arange(1, math.ceil(_VALLEY_SIGMAS * model.sigma_bins) + 1)
        sides = ((place + way * reach) % model.bins for way in (-1, 1))
        upper = self.smooth + np.sqrt(self._variance)  # A bin that was hardly watched is no valley.
        valley = max((side[upper[side].argmin()] for side in sides), key=self.smooth.__getitem__)
        width = 2 * math.sqrt(math.pi) * model.sigma_bins
        error = math.sqrt(self._variance[place] + self._variance[valley])
        return NarrowPeak(place, width * (self.smooth[place] - self.smooth[valley]), width * error)

    def peaks(self, among: Array | bool = True) -> list[NarrowPeak]:
        """Those that are about as narrow as the pulse, in the bins that `among` marks."""
        # Behind a return that ends every cycle, smoothing would carry its height on.
        smooth = self.smooth * (self.passes > FEW_PASSES)
        width = 2 * math.sqrt(math.pi) * self._model.sigma_bins
        highest = (smooth > np.roll(smooth, 1)) & (smooth >= np.roll(smooth, -1))
        places = np.flatnonzero(among & highest & (smooth > 3 * np.sqrt(self._variance)))
        return [
            peak
            for peak in map(self.peak_at, places.tolist())
            if peak.per_pulse > _PEAK_SIGMAS * peak.error
            and peak.per_pulse > _LEAST_CONTRAST * width * self._whole[peak.bin]
        ]


def is_everywhere(peak: NarrowPeak, directions: list[ExcessLight]) -> bool:
    """Whether no direction that watched its bin has much less of it than the others."""
    watching = [each for each in directions if each.passes[peak.bin] > FEW_PASSES]
    own = [each.peak_at(peak.bin) for each in watching or directions]
    usual = np.median([each.per_pulse for each in own])
    least = min(each.per_pulse + 3 * each.error for each in own)
    return bool(min(usual, least) > peak.per_pulse / 2)


def under_pulse(model: Model, peaks: list[NarrowPeak], early_bins: int = 0) -> Array:
    """The bins that these returns reach, with the skirts of strong ones, and so many before."""
    marked = np.zeros(model.bins, bool)
    for peak in peaks:
        skirt = math.ceil(model.sigma_bins * math.log1p(max(peak.per_pulse, 0.0)) / 2)
        first = model.first_tap - skirt - early_bins
        reach = np.arange(first, math.ceil(3 * model.sigma_bins) + skirt + 1)
        marked[(peak.bin + reach) % model.bins] = True
    return marked


def pulse_at(model: Model, peak: NarrowPeak, excess: Floats) -> Floats:
    """By bin: at least the light of this return, whose response may have later peaks."""
    shape = np.roll(
        np.pad(model.taps, (0, model.bins - len(model.taps))), peak.bin + model.first_tap
    )
    core = under_pulse(model, [peak])
    widened = np.max([np.roll(shape, shift) for shift in (-1, 0, 1)], axis=0)
    return np.asarray(widened * max(excess[core].sum(), 0.0) / shape[core].sum())


def peaks_of(model: Model, stray: Floats) -> list[NarrowPeak]:
    """In stray light that is known."""
    width = 2 * math.sqrt(math.pi) * model.sigma_bins
    smooth = _smoothed(stray, model.sigma_bins) / _smoothed(np.ones(model.bins), model.sigma_bins)
    reach = math.ceil(_VALLEY_SIGMAS * model.sigma_bins)
    standing = width * (smooth - np.maximum(np.roll(smooth, reach), np.roll(smooth, -reach)))
    highest = (smooth > np.roll(smooth, 1)) & (smooth >= np.roll(smooth, -1))
    places = np.flatnonzero(highest & (standing > _LEAST_HIDDEN)).tolist()
    return [NarrowPeak(place, float(standing[place]), 0.0) for place in places]


def beyond_any_gate(stray: Floats, lead_bins: int) -> Array:
    """The depths that no gate reaches, as it must open so long before them."""
    before = np.cumsum(np.concatenate([stray[len(stray) - lead_bins :], stray]))
    return np.asarray(before[lead_bins:] - before[: len(stray)] > _MOST_STRAY)


def fit_tail(model: Model, counts: Array, clear: Array, start: int) -> Floats:
    """By bin: up to two exponentials from `start` on, in the `clear[look, bin]` bins."""
    since = (np.arange(model.bins) - start) % model.bins
    shapes = np.exp(-since * model.bin_width_s / _DECAYS_S[:, None])
    passes = _passes(model, counts) * clear
    rates = counts[:, DETECTIONS] / np.maximum(passes, 1e-9) - model.stray
    levels, tail = ambient_levels(model, counts), np.zeros(model.bins)
    for _ in range(4):  # Weighted least squares, with each look's ambient level left free.
        weights = passes / (levels[:, None] + model.stray + tail)
        totals, by_look = weights.sum(axis=1) + 1e-30, weights @ shapes.T
        means = (weights * rates).sum(axis=1) / totals
        normal = shapes * weights.sum(axis=0) @ shapes.T - by_look.T / totals @ by_look
        target = shapes @ (weights * rates).sum(axis=0) - means @ by_look
        chosen, heights = _best_sum(normal, target)
        tail = heights @ shapes[chosen]
        levels = np.maximum(means - by_look[:, chosen] @ heights / totals, levels / 10)
    # What the fit cannot rule out. Every pixel shares it, so a frame would add it up to a surface.
    usual = int(np.abs(_DECAYS_S - _USUAL_DECAY_S).argmin())
    error = 1 / math.sqrt(normal[usual, usual] + 1)
    unfitted = max(target[usual] - normal[usual, chosen] @ heights, 0.0) * error**2
    return np.asarray(_TAIL_MARGIN * tail + (unfitted + _TAIL_SIGMAS * error) * shapes[usual])


def _best_sum(normal: Floats, target: Floats) -> tuple[Ints, Floats]:
    """Of no, one or two shapes with positive heights."""
    best, most = (np.zeros(0, np.int64), np.zeros(0)), 0.0
    for count in (1, 2):
        sets = np.array(list(itertools.combinations(range(len(target)), count)))
        matrices = normal[sets[:, :, None], sets[:, None, :]] + 1e-9 * np.eye(count)
        heights = np.linalg.solve(matrices, target[sets][..., None])[..., 0]
        gains = (heights * target[sets]).sum(axis=1) * (heights > 0).all(axis=1)
        if (gain := gains.max() - count * _COMPONENT_CHI2) > most:
            best, most = (sets[gains.argmax()], heights[gains.argmax()]), gain
    return best


def shifted(stray: Floats, bins: float) -> Floats:
    places = np.arange(len(stray))
    return np.asarray(np.interp(places - bins, places, stray, period=len(stray)))


def find_drift(model: Model, counts: Array, calibrated: Floats) -> Drift | None:
    """How much later the highest peak of calibrated stray light comes. None if it is not there."""
    seen, steps = ExcessLight(model, counts), round(_DRIFT_REACH_S / model.bin_width_s) + 1
    reach = steps + len(model.taps) // 2
    near = (int(calibrated.argmax()) + np.arange(-reach, reach + 1)) % model.bins
    photons, passes, ambient = seen.photons[near], seen.passes[near], seen.ambient_photons[near]
    shifts = np.arange(-steps * _DRIFT_STEPS, steps * _DRIFT_STEPS + 1) / _DRIFT_STEPS
    expected = np.array([shifted(calibrated, shift)[near] for shift in shifts]) * passes + 1e-12
    scales = np.ones((len(shifts), 1))
    for _ in range(20):  # Towards the likeliest scale for each shift.
        own = (photons * scales * expected / (ambient + scales * expected)).sum(axis=1)
        scales = (own / expected.sum(axis=1))[:, None]
    nats = (photons * np.log1p(scales * expected / (ambient + 1e-9)) - scales * expected).sum(
        axis=1
    )
    best = int(nats.argmax())
    place = (int(calibrated.argmax()) + round(shifts[best])) % model.bins
    found = seen.peak_at(place)
    if not 0 < best < len(shifts) - 1 or found.per_pulse < 3 * found.error:
        return None
    left, top, right = nats[best - 1 : best + 2]
    curvature = max(2 * top - left - right, 1e-9)
    shift = shifts[best] + (right - left) / (2 * curvature) / _DRIFT_STEPS
    return Drift(float(shift), 1 / math.sqrt(curvature) / _DRIFT_STEPS, float(scales[best, 0]))
