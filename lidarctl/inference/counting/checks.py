"""Signs in the photons themselves that a measurement cannot be trusted."""

import functools
import math

import numpy as np

from lidarctl.inference.counting.counts import ARMED, DETECTIONS
from lidarctl.inference.counting.histograms import binned
from lidarctl.inference.counting.time_tags import Gate
from lidarctl.model.arrays import Array, Ints
from lidarctl.model.errors import DeviceError
from lidarctl.model.photons import Histogram, TimeTags
from lidarctl.model.timing import Timing

GATE_OFFSET_SLACK_S = 0.5e-9
"""A gate that opens this near to where it is assumed to counts as right."""
_ENOUGH_PHOTONS = 2000  # To see a gate's edge.
_LEAST_GAP_S, _LEAST_GAP_BINS = 1e-9, 8  # A shorter silence says nothing of the SPAD's mode.
_EDGE_BIN_S, _EDGE_SPAN_S, _EDGE_PHOTONS = 100e-12, 4e-9, 10
"""An edge is found in bins this wide, and trusted if those just after it hold so many photons."""
_LIT_PHOTONS = 3  # In a typical bin. With fewer, bins are empty by chance.
_SHADOW_SHARE = 0.3  # Of all photons, just before a silence: that is a return's dead time.
_SILENT_WAITS, _SILENT_SHARE = 60, 0.01
"""A silence at the end counts if it lasts this many mean waits, and this share of the whole."""
_SPREAD_OUT_S, _QUARTILES_APART_S = 5e-9, 2e-9  # Far wider than any return.
_SLOPE_BINS, _SLOPE_PHOTONS, _MOST_SLOPE = 40, 15, 1.25
"""Quarters of a gate with so many bins, and photons in each, must agree within this factor."""
_BRIGHT_PHOTONS_PER_GATE = 4.0  # Then fewer than 2 % of the gates stay empty.
_BLIND_FACTOR, _BLIND_GATES = 3, 20  # Empty gates this far above expectation are not chance.


def photons_in(data: TimeTags | Histogram) -> int:
    return int(data.counts.sum()) if isinstance(data, Histogram) else len(data.code)


def ends_early(data: TimeTags | Histogram, timing: Timing) -> bool:
    """Whether photons stop well before the end, as they do when the sync or the gate drops out."""
    if isinstance(data, Histogram) or len(data.pulse) < 10:
        return False
    pulses, last = data.elapsed_s / timing.period_s, float(data.pulse[-1])
    return pulses - last > max(_SILENT_SHARE * pulses, _SILENT_WAITS * last / len(data.pulse))


def raw_histogram(data: TimeTags | Histogram, timing: Timing) -> Ints:
    if isinstance(data, TimeTags):
        counts = np.bincount(data.code).astype(np.uint32)
        data = Histogram(counts, data.resolution_s, data.elapsed_s)
    return binned(data, timing)


def _longest_silence(histogram: Ints) -> tuple[int, int]:
    """The length of the longest run of empty bins, and the bin after it."""
    lit = np.flatnonzero(histogram)
    gaps = np.diff(lit, prepend=lit[-1] - len(histogram)) - 1
    return int(gaps.max()), int(lit[gaps.argmax()])


def sees_ambient(data: TimeTags | Histogram) -> bool:
    """Whether the photons are spread out, so that any gate would have caught some."""
    if isinstance(data, Histogram):
        return bool(np.count_nonzero(data.counts) * data.resolution_s > _SPREAD_OUT_S)
    codes = np.sort(data.code[:200])
    spread = int(codes[3 * len(codes) // 4]) - int(codes[len(codes) // 4]) if len(codes) else 0
    return spread * data.resolution_s > _QUARTILES_APART_S


def gate_error_s(data: TimeTags | Histogram, timing: Timing, gate: Gate | None) -> float | None:
    """How much later than assumed the gate opens, where there is ambient light enough to see it.

    Raises if the mode is wrong, since a SPAD that is set by hand may be set wrongly.
    """
    if photons_in(data) < _ENOUGH_PHOTONS:
        return None
    histogram = raw_histogram(data, timing)
    silent_bins, edge = _longest_silence(histogram)
    silent_s = silent_bins * timing.bin_width_s
    bright = np.median(histogram) >= _LIT_PHOTONS
    if gate is None:
        # The dead time after a very strong return is silent too.
        just_before = np.roll(histogram, silent_bins - edge)[-max(timing.bins // 20, 1) :]
        in_shadow = just_before.sum() > _SHADOW_SHARE * histogram.sum()
        if bright and silent_s > _LEAST_GAP_S and silent_bins > _LEAST_GAP_BINS and not in_shadow:
            raise DeviceError("The SPAD seems to be gated. Switch it to free-running mode.")
        return None
    closed_s = timing.period_s - gate.width_s
    if bright and closed_s > max(_LEAST_GAP_S, 4 * timing.bin_width_s) and silent_s < closed_s / 4:
        raise DeviceError(
            f"Photons arrive all through the period, so the SPAD is not gated as declared. Switch "
            f"it to gated mode with a width of {gate.width_s * 1e9:g} ns (detector.gate_width_ns)."
        )
    if timing.bin_width_s > 2 * _EDGE_BIN_S:  # Wide bins would blur the edge, or hide the gap.
        timing = Timing.for_period(timing.period_s, _EDGE_BIN_S)
        histogram = raw_histogram(data, timing)
        silent_bins, edge = _longest_silence(histogram)
    if not silent_bins:
        return None
    half_s = timing.period_s / 2
    error_s = (edge * timing.bin_width_s - gate.opens_s + half_s) % timing.period_s - half_s
    after_edge = np.roll(histogram, -edge)[: max(round(_EDGE_SPAN_S / timing.bin_width_s), 4)]
    return error_s if after_edge.all() and np.median(after_edge) >= _EDGE_PHOTONS else None


def _middle(values: Array) -> float:
    """The median, without numpy's overhead, which would be paid after every block."""
    return float(np.sort(values)[len(values) // 2])


@functools.lru_cache(256)
def _usable_in_order(timing: Timing, gate: Gate) -> Array:
    order = np.roll(np.arange(timing.bins), -int(gate.opens_s / timing.bin_width_s))
    return np.asarray(order[gate.usable(timing)[order]])


def ambient_slopes(counts: Ints, timing: Timing, gate: Gate) -> bool:
    """Whether ambient light seems to change along the gate, as wrong armed counts make it."""
    levels = [
        _middle(counts[DETECTIONS, part] / np.maximum(counts[ARMED, part], 1))
        for part in np.array_split(_usable_in_order(timing, gate), 4)
        if len(part) >= _SLOPE_BINS and _middle(counts[DETECTIONS, part]) >= _SLOPE_PHOTONS
    ]
    return len(levels) > 1 and not 1 / _MOST_SLOPE < levels[-1] / levels[0] < _MOST_SLOPE


def drop_blind_gates(counts: Ints, timing: Timing, gate: Gate, estimated: bool = False) -> float:
    """Remove gates that stayed empty although the light made that all but impossible.

    A missed trigger or an unseen avalanche looks like an empty gate. In sunlight a few of them
    lower the apparent ambient level, and make the start of the gate look like a surface.
    Returns their share of all gates. Armed counts that were only `estimated`, from a histogram,
    always get the number of empty gates that such light predicts.
    """
    usable = _usable_in_order(timing, gate)
    photons, armed = counts[DETECTIONS, usable], counts[ARMED, usable]
    early = slice(max(len(usable) // 4, 1))
    if gate.rearms_inside or _middle(photons[early]) < _LIT_PHOTONS:
        return 0.0
    filled = np.cumsum(photons[::-1])[::-1]  # Gates that were still to see their photon.
    chance = _middle(photons[early] / np.maximum(filled[early], 1))  # Ignores a return.
    level = -math.log1p(-min(chance, 0.999))
    if level * len(usable) < _BRIGHT_PHOTONS_PER_GATE:
        return 0.0
    empty, expected = armed[-1] - photons[-1], filled[0] / math.expm1(min(level * len(usable), 50))
    if estimated or empty > _BLIND_FACTOR * expected + _BLIND_GATES:
        counts[ARMED, usable] = filled + round(expected)
        return 0.0 if estimated else float((empty - expected) / armed[0])
    return 0.0
