"""Lists of arrival times, one for each pixel."""

import math
from dataclasses import replace

import numpy as np

from lidarctl.model.arrays import Array, Ints
from lidarctl.model.config.model import MAX_BINS, MIN_BINS
from lidarctl.model.errors import InputError
from lidarctl.storage.formats.arrays.times_or_counts import FEWEST_VALUES
from lidarctl.storage.formats.recording import Recording, RowPhotons, left_out_notices

_FILLER_RATIO = 5  # A value this much commoner than the next one stands for no photon.
_SLICES = 50  # Of the times' span. A window's edge shows as full ambient light in the outermost.


def from_lists(label: str, times: Array, sizes: Ints) -> Recording:
    """`times` are those of all pixels, row after row, and `sizes` is an image of their numbers."""
    if not len(times):
        raise InputError(f"{label} holds no photons: every list is empty.")
    if not 0 <= times.min() <= float(times.max()) < 2**53:
        raise InputError(f"{label} has negative, huge or invalid arrival times. Remove them.")
    whole = bool((times == np.floor(times)).all())
    times = times.astype(np.int64 if whole else np.float64)
    by_row = np.split(times, np.cumsum(sizes.sum(axis=1))[:-1])

    def row(index: int) -> RowPhotons:
        column = np.repeat(np.arange(sizes.shape[1]), sizes[index])
        return RowPhotons(column, by_row[index], np.ones(len(column), np.int64))

    facts = {
        "photons": len(times),
        "empty_pixels": int((sizes == 0).sum()),
        "first_time": times.min().item(),
        "last_time": times.max().item(),
    }
    shape = sizes.shape[0], sizes.shape[1]
    return Recording("arrival times", shape, row, _observed_span(times), facts=facts)


def from_array(label: str, times: Array) -> Recording:
    """From `[row, column, photon]`, in which some value stands for no photon."""
    is_time = np.isfinite(times) & (times >= 0)
    left_out = {"that are negative or not numbers": int(times.size - is_time.sum())}
    # A counter that sees nothing stays at 0, or runs to its end.
    most = float(times.max(initial=0, where=is_time))
    for filler, beside in [(0, 1), *[(most, most - 1)] * (math.log2(most + 1) % 1 == 0)]:
        is_filler = times == filler
        is_common = is_filler.sum() > _FILLER_RATIO * (times == beside).sum() + 1
        if is_common and (is_time & ~is_filler).any():
            is_time &= ~is_filler
            left_out[f"of the value {filler:.0f}, taken to mean no photon"] = int(is_filler.sum())
    recording = from_lists(label, times[is_time], is_time.sum(axis=2))
    fullest = np.unravel_index(is_time.sum(axis=2).argmax(), recording.shape)
    own = times[fullest][is_time[fullest]].astype(np.float64)
    rises = len(own) > FEWEST_VALUES and (np.diff(own) >= 0).all()
    is_clock = rises and (np.ptp(own) > MAX_BINS or (own % 1).any())
    notices = left_out_notices(int(is_time.sum()), left_out, "values")
    return replace(recording, needs_period=bool(is_clock), notices=notices)


def _observed_span(times: Array) -> tuple[float, float]:
    """When observation began and ended: where ambient light does, or else a whole span beyond."""
    first, last = float(times.min()), float(times.max()) + (times.dtype.kind != "f")
    room = (last - first) or last or 1.0
    slices = np.histogram(times, int(np.clip(room, 1, _SLICES)) if room >= 1 else _SLICES)[0]
    level = np.quantile(slices, 0.25) if len(slices) >= MIN_BINS else 0
    abrupt_start, abrupt_end = (level > 0 and count >= level / 3 for count in slices[[0, -1]])
    return first if abrupt_start else max(first - room, 0.0), last if abrupt_end else last + room
