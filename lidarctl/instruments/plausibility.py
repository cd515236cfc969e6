"""Signs in the photons themselves that a measurement cannot be trusted."""

import numpy as np

from lidarctl.arrays import Ints
from lidarctl.devices import Histogram, TimeTags
from lidarctl.errors import DeviceError
from lidarctl.instruments.counting import Gate, binned
from lidarctl.timing import Timing

_ENOUGH_PHOTONS = 2000
_GATE_SLACK_S = 1e-9


def photons_in(data: TimeTags | Histogram) -> int:
    return int(data.counts.sum()) if isinstance(data, Histogram) else len(data.code)


def ends_early(data: TimeTags | Histogram, timing: Timing) -> bool:
    """Whether photons stop well before the end, as they do when the sync or the gate drops out."""
    if isinstance(data, Histogram) or len(data.pulse) < 10:
        return False
    pulses, last = data.elapsed_s / timing.period_s, float(data.pulse[-1])
    return pulses - last > max(0.01 * pulses, 60 * last / len(data.pulse))


def _raw_histogram(data: TimeTags | Histogram, timing: Timing) -> Ints:
    if isinstance(data, TimeTags):
        counts = np.bincount(data.code).astype(np.uint32)
        data = Histogram(counts, data.resolution_s, data.elapsed_s)
    return binned(data, timing)


def _longest_silence(histogram: Ints) -> tuple[int, int]:
    """The length of the longest run of empty bins, and the bin after it."""
    lit = np.flatnonzero(histogram)
    gaps = np.diff(lit, prepend=lit[-1] - len(histogram)) - 1
    return int(gaps.max()), int(lit[gaps.argmax()])


def check_gate(data: TimeTags | Histogram, timing: Timing, gate: Gate | None) -> str | None:
    """Look for the gate in ambient light, since a SPAD that is set by hand may be set wrongly.

    Raises if the mode is wrong, and returns a warning if the gate is not where it is assumed.
    """
    if photons_in(data) < _ENOUGH_PHOTONS:
        return None
    histogram = _raw_histogram(data, timing)
    silent_bins, edge = _longest_silence(histogram)
    silent_s = silent_bins * timing.bin_width_s
    bright = np.median(histogram) >= 3
    if gate is None:
        if bright and silent_s > _GATE_SLACK_S and silent_bins > 8:
            raise DeviceError("The SPAD seems to be gated. Switch it to free-running mode.")
        return None
    closed_s = timing.period_s - gate.width_s
    if bright and closed_s > max(_GATE_SLACK_S, 4 * timing.bin_width_s) and silent_s < closed_s / 4:
        raise DeviceError(
            f"Photons arrive all through the period, so the SPAD is not gated as declared. Switch "
            f"it to gated mode with a width of {gate.width_s * 1e9:g} ns (detector.gate_width_ns)."
        )
    half_s = timing.period_s / 2
    error_s = (edge * timing.bin_width_s - gate.opens_s + half_s) % timing.period_s - half_s
    after_edge = np.roll(histogram, -edge)[: max(round(4e-9 / timing.bin_width_s), 4)]
    if after_edge.all() and np.median(after_edge) >= 10 and abs(error_s) > _GATE_SLACK_S:
        return (
            f"The gate opens {abs(error_s) * 1e9:.1f} ns {'later' if error_s > 0 else 'earlier'} "
            "than assumed, which can give wrong depths. Run lidarctl calibrate."
        )
    return None
