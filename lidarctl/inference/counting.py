"""From one measurement to `detections` and `armed`.

A bin counts as armed only when the detector and the TCSPC were both known to be ready. A photon
outside such bins is left out, though the dead time after it still counts.
"""

import math
from dataclasses import dataclass

import numpy as np

from lidarctl.inference.belief import ARMED, DETECTIONS, GATES
from lidarctl.inference.draws import uniform
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.devices import Histogram, TimeTags
from lidarctl.model.jit import kernel
from lidarctl.model.timing import Timing

_JITTER_S = 100e-12  # A dead time ends this much earlier or later than the time stamps suggest.
_EDGE_S = 500e-12  # The doubt about where a gate's edges are.
_RATE_DOUBT = 1e-3  # How much slower than declared the laser may be.


@dataclass(frozen=True)
class Gate:
    """A gate as it lies in the histogram."""

    opens_s: float
    width_s: float
    ringing_s: float
    rearms_inside: bool = False
    unseen_s: float = 0.0
    """How long before the end of the dead time the SPAD can fire with the TCSPC still blind."""

    def usable(self, timing: Timing) -> Array:
        """The bins that lie wholly in the gate, after its ringing."""
        starts_s = (np.arange(timing.bins) * timing.bin_width_s - self.opens_s) % timing.period_s
        ends_s = starts_s + timing.bin_width_s
        return np.asarray((starts_s >= self.ringing_s - 1e-15) & (ends_s <= self.width_s - _EDGE_S))


@kernel
def _count_tags(
    pulses: Ints,
    codes: Array,
    bins_per_code: float,
    dead_bins: float,
    gate: int,
    unseen_bins: float,
    known_pulses: int,
    stream: Array,
    counts: Ints,
) -> None:
    """Count as if no gate ever closed. With `gate` ≥ 0, arming resumes only in that bin."""
    bins = counts.shape[1]
    dead_pulses = int(dead_bins // bins)
    dead_rest = dead_bins - dead_pulses * bins
    steps, whole_periods = counts[ARMED], 0
    pulse, position = 0, 0.0  # A photon may have come just before the start.
    for i in range(len(pulses) + 1):
        ready_pulse, ready = pulse + dead_pulses, math.ceil(position + dead_rest)
        known = True
        if gate >= 0:
            # After a gate that only the SPAD was ready for, its state is unknown until a photon.
            known = (ready - 1 - gate) % bins >= unseen_bins if unseen_bins else True
            ready_pulse, ready = ready_pulse + (ready > gate) + (ready > gate + bins), gate
        elif ready >= bins:
            ready_pulse, ready = ready_pulse + 1, ready - bins
            ready_pulse, ready = ready_pulse + (ready >= bins), ready - bins * (ready >= bins)
        if i < len(pulses):
            # Spreading each photon over its code removes the comb of codes per bin.
            position = min((codes[i] + uniform(stream)) * bins_per_code, bins - 1e-6)
            pulse, last = pulses[i], int(position)
        else:
            pulse, last = known_pulses - 1, bins - 1
        if known and (pulse - ready_pulse) * bins + last >= ready:
            counts[DETECTIONS, last] += i < len(pulses)
            counts[GATES, ready] += 1
            whole_periods += pulse - ready_pulse
            steps[ready] += 1
            if last + 1 < bins:
                steps[last + 1] -= 1
    for t in range(bins):
        whole_periods += steps[t]
        steps[t] = whole_periods


def binned(histogram: Histogram, timing: Timing) -> Ints:
    """Codes shared between bins by their overlap, in whole photons."""
    total = np.concatenate([[0], np.cumsum(histogram.counts, dtype=np.int64)])
    edges = np.arange(timing.bins + 1) * (timing.bin_width_s / histogram.resolution_s)
    before = np.rint(np.interp(edges, np.arange(len(total)), total)).astype(np.int64)
    before[-1] = total[-1]
    return np.asarray(np.diff(before))


def _armed_by_balance(
    photons: Ints, pulses: float, dead_bins: float, gate_bin: int | None, edge_bins: int
) -> Floats:
    """The pulses, less those for which a counted photon left the bin dead."""
    bins = len(photons)
    if gate_bin is not None:
        start = gate_bin - edge_bins  # Photons just before the assumed edge belong to this gate.
        in_order, delays = np.roll(photons, -start), np.maximum(np.arange(bins) - edge_bins, 0)
        gates_missed = np.ceil((delays + 0.5 + dead_bins) / bins) - 1
        armed = pulses - in_order @ gates_missed - (np.cumsum(in_order) - in_order)
        return np.asarray(np.roll(armed, start))
    periods, rest = divmod(dead_bins, bins)
    total = np.concatenate([[0], np.cumsum(np.tile(photons, 2))])
    now = np.arange(bins) + bins
    recent = total[now] - np.interp(now + 0.5 - rest, np.arange(len(total)), total)
    return np.asarray(pulses - periods * photons.sum() - recent)


def count_block(
    data: TimeTags | Histogram, timing: Timing, dead_s: float, gate: Gate | None, stream: Array
) -> Ints:
    """`[detections | armed | gates, bin]` of a measurement; `gate` is None when free-running.

    `dead_s` is the longer of the detector's and the TCSPC's dead times, and `stream` one uint64
    of random state. A histogram has no order of photons, so its armed counts rest on `dead_s` and
    the number of pulses being exact.
    """
    width_s, pulses = timing.bin_width_s, data.elapsed_s / timing.period_s
    gate_bin = None if gate is None else int(gate.opens_s / width_s + 1e-9) % timing.bins
    rearm_bin = None if gate is None or gate.rearms_inside else gate_bin
    counts = np.zeros((3, timing.bins), np.int64)
    if isinstance(data, Histogram):
        counts[DETECTIONS] = photons = binned(data, timing)
        armed = _armed_by_balance(
            photons, pulses, dead_s / width_s, rearm_bin, round(_EDGE_S / width_s)
        )
        counts[ARMED] = np.maximum(np.rint(armed), photons)
        counts[GATES] = np.roll(photons, round(dead_s / width_s))
    else:
        _count_tags(
            data.pulse,
            data.code,
            data.resolution_s / width_s,
            (dead_s + (_JITTER_S if rearm_bin is None else _EDGE_S)) / width_s,
            -1 if rearm_bin is None else rearm_bin,
            gate.unseen_s / width_s if gate else 0.0,
            int(pulses * (1 - _RATE_DOUBT)),
            stream,
            counts,
        )
    if gate is not None:
        counts[GATES] = 0
        counts[GATES, gate_bin] = counts[ARMED, gate_bin]
        counts[:GATES] *= gate.usable(timing)
    return counts
