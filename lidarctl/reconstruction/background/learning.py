"""Learns the background from a recording itself: it is the light that is left without the returns.

A return is a peak that one patch of the picture has and the others lack, or, as a flat wall gives
all of them the same, a peak about as narrow as the pulse.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lidarctl.model.arrays import Array, Floats
from lidarctl.model.pulse import Pulse
from lidarctl.reconstruction.background import curves
from lidarctl.reconstruction.background.patches import Patches
from lidarctl.reconstruction.background_shape import BackgroundShape
from lidarctl.reconstruction.range_window import Crop

_ROUNDS = 3  # Of finding returns and averaging the rest. More would cost time.
_OWN_PEAK_NATS = 6.0  # 3.5 σ. A return that is missed does more harm than noise that is left out.
_LEAST_WIDTH_BINS = 1.5  # Even the shortest pulse may fall into two bins.
_PULSE_END_SHARE = 0.02  # Of a return, left in on either side.
_LOCAL_WIDTHS = 12  # Over this many pulse widths, a patch may have more light than the others.
_TAIL_HEIGHT, _TAIL_WIDTHS = 0.1, 10  # A SPAD's tail is taken to stay under this exponential.
_FEWEST_PHOTONS = 2.0  # A pixel's. Fewer in a hump make no surface, and may be a faint scene's own.
_LEAST_SHARE = 0.2  # Of all photons. Fewer than both do not even show a gate.


def learn_background(
    patches: Patches, pulse: Pulse, bin_width_s: float, crop: Crop | None = None
) -> BackgroundShape:
    """The background under returns of this pulse. Outside a range window, it is all the light."""
    known = used = patches.observed
    flat = BackgroundShape.flat(len(known))
    # In a steep or ragged scene, each pixel may show its return although no patch does.
    if patches.singles and learn_background(patches.singles, pulse, bin_width_s, crop).is_flat:
        return flat
    width = max(pulse.fwhm_s / bin_width_s, _LEAST_WIDTH_BINS)
    front, back = (math.ceil(abs(s) / bin_width_s + 1) for s in pulse.span_s(_PULSE_END_SHARE))
    walls = np.zeros(len(known), np.bool_)
    shut = patches.outside_gate  # A short gate would else pass for a wall.
    lit = known & ~shut
    pool = patches.counts.sum(axis=0)[lit], patches.passes.sum(axis=0)[lit]
    walls[lit] = curves.pulse_like_peaks(*pool, width)

    rest = _without_returns(
        patches, width, walls, (front, back), known, shut if shut.any() else None
    )
    closed = rest.closed if rest and not rest.is_dark(patches) else np.zeros_like(known)
    if crop and crop.sources is not None:
        searched, used = crop.masks(len(known))
        rest = _without_returns(patches, width, walls & searched, (front, back), searched, closed)
    if rest is None or rest.is_dark(patches):
        return BackgroundShape.of_curve(lit.astype(np.float64), known, shut) if shut.any() else flat
    judged, light = known & used & ~closed, rest.light
    level = float(np.average(light, weights=rest.passes * judged + 1e-300))
    misplaced = rest.passes * judged @ (light - level).clip(0) / patches.pixels
    if misplaced < _FEWEST_PHOTONS or curves.is_level(rest.counts * judged, rest.exposure * judged):
        if not (closed & used).any():
            return flat
        light = np.full(len(light), level)
    return BackgroundShape.of_curve(light, known, closed)


class _Rest(NamedTuple):
    """What the patches hold besides their returns. Each array is by bin."""

    counts: Floats
    exposure: Floats
    """Of those counts: the armed passes, weighted by how bright their patch is."""
    passes: Floats
    """The same with the bins of the returns."""
    light: Floats
    """The counts over their exposure, without noise."""
    closed: Array

    def is_dark(self, patches: Patches) -> bool:
        """Whether so little is left that it may all have come from the returns."""
        least = min(_FEWEST_PHOTONS * patches.pixels, _LEAST_SHARE * patches.counts.sum())
        return bool(self.counts.sum() < least)


def _without_returns(
    patches: Patches,
    width: float,
    walls: Array,
    reach: tuple[int, int],
    searched: Array,
    given_closed: Array | None,
) -> _Rest | None:
    """Find returns in the `searched` bins and average the rest, in turn. None if nothing is left.

    `walls` are the peaks that all patches have, whose light has this `reach` before and after.
    """
    counts, passes, known = patches.counts, patches.passes, patches.observed
    returns = everywhere = _widened(walls, *reach)
    peaks, weighted, closed = walls, passes, given_closed
    for turn in range(_ROUNDS + 1):
        seen, exposed = (counts * ~returns).sum(axis=0), (weighted * ~returns).sum(axis=0)
        if given_closed is None and seen.any():
            closed = patches.closed_bins(curves.smoothed(seen, exposed), peaks, width)
        if closed is None or not (seen * ~closed).any():
            return None
        # Only up to a gate's edge, which would otherwise be rounded off.
        light = curves.smoothed(seen * ~closed, exposed * ~closed)
        if turn < _ROUNDS:
            shape, left = BackgroundShape.of_curve(light, known, closed), ~returns & ~closed
            weighted = passes * _brightness(shape, counts * left, passes * left)
            heights = _own_peaks(counts, weighted * light, width) * searched
            tails = _under_tails(heights, weighted * light, width) & searched
            peaks = walls | heights.any(axis=0)
            returns = everywhere | tails | _widened(heights > 0, math.ceil(width), math.ceil(width))
    assert closed is not None
    return _Rest(seen, exposed, weighted.sum(axis=0), light, closed)


def _brightness(shape: BackgroundShape, counts: Floats, passes: Floats) -> Floats:
    """`[patch, bin]`: how much more background each patch has than the average one."""
    scales = shape.scales(counts, passes)
    own = scales / scales.mean(axis=0) @ np.stack([shape.ambient, shape.stray])
    return np.where(shape.is_open, own / shape.light.clip(1e-300), 1)


def _own_peaks(counts: Floats, expected: Floats, width: float) -> Floats:
    """In counts a bin, the peaks of each patch that the background does not explain; else 0."""
    seen, due = (curves.window_sums(each, int(width / 2)) for each in (counts, expected))
    due *= curves.running_median((seen + 1) / (due + 1), width, _LOCAL_WIDTHS).clip(1)
    is_peak = seen > due + 1
    is_peak[is_peak] = curves.nats(seen[is_peak], due[is_peak]) > _OWN_PEAK_NATS
    return np.asarray(is_peak * (seen - due) / (2 * int(width / 2) + 1))


def _under_tails(heights: Floats, expected: Floats, width: float) -> Array:
    """The bins behind peaks of these `heights` in which a tail may outshine the background."""
    bins = heights.shape[1]
    decay = np.arange(2 * bins) / (_TAIL_WIDTHS * width)  # Twice, as a tail may wrap round.
    starts = np.log(np.tile(_TAIL_HEIGHT * heights, 2).clip(1e-300))
    tails = np.exp(np.maximum.accumulate(starts + decay, axis=1) - decay)[:, bins:]
    return np.asarray(tails > np.maximum(expected, 1 / width))


def _widened(peaks: Array, before: int, after: int) -> Array:
    """The peaks' bins, with so many more on each side."""
    size = before + after + 1
    origin = after - size // 2
    return np.asarray(ndimage.maximum_filter1d(peaks, size, mode="wrap", origin=origin))
