"""From a stroke's photons to counts by pixel.

If the light changes while the beam crosses a pixel, its brighter part fills the front of each gate
and its darker part the rest. That looks like a surface at the gate's front. So only the stretch
round the pixel's centre in which the light is steady is counted.
"""

import math

from lidarctl.inference.counting.time_tags import Arming, Scratch, Span, count_span
from lidarctl.model.arrays import Array, Ints
from lidarctl.model.jit import inline, inner, kernel

_VOTERS, _AGREEING = 64, 0.8  # Photons that vote on the divider's phase; the majority needed.
_CHANGE_NATS = 5.0  # A pixel's end is cut off where two rates are e⁵ times likelier than one.
_MOST_TRIMS = 8  # Bounds the time that one pixel can take.


@kernel
def count_stroke(
    arming: Arming, pulses: Ints, codes: Array, edges: Ints, scratch: Scratch, counts: Array
) -> bool:
    """Fill `counts[pixel]` from the photons between `edges[pixel]` and the next edge.

    Returns False if the photons do not keep to the divider's gates.
    """
    phase, low = _phase(arming, pulses, codes), 0
    if phase < 0:
        return False
    for pixel in range(len(counts)):
        first, end, high = edges[pixel], edges[pixel + 1], low
        while high < len(pulses) and pulses[high] < end:
            high += 1
        own, own_codes = pulses[low:high], codes[low:high]
        count_span(arming, own, own_codes, Span(first, end, phase), scratch)
        kept_from, kept_to = _steady_stretch(own, scratch.waited, (first + end) // 2)
        if kept_from >= 0 or kept_to < len(own):
            # It runs from just after one photon up to another, which keeps the counts unbiased.
            first = own[kept_from] + 1 if kept_from >= 0 else first
            end = own[kept_to] + 1 if kept_to < len(own) else end
            kept = slice(kept_from + 1, kept_to + 1)
            count_span(arming, own[kept], own_codes[kept], Span(first, end, phase), scratch)
        for kind in range(3):
            for t in range(counts.shape[2]):
                counts[pixel, kind, t] = scratch.counts[kind, t]
        low = high
    return True


@inline
def _fit_nats(photons: int, waited: int) -> float:
    return photons * math.log(photons / max(waited, 1)) if photons else 0.0


@inner
def _steady_stretch(pulses: Ints, waited: Ints, centre: int) -> tuple[int, int]:
    """The photons after which it begins, and with which it ends; −1 and their number if none.

    Either end is cut off where the photons' rate differs beyond chance from that of the rest.
    """
    first, last = -1, len(pulses)
    for _ in range(_MOST_TRIMS):
        before = waited[first] if first >= 0 else 0
        photons, whole = min(last, len(pulses) - 1) - first, waited[last] - before
        most, cut, step = _fit_nats(photons, whole) + _CHANGE_NATS, -1, 1
        while step < last - first:
            for at in (first + step, last - step):
                inside = pulses[at] < centre if at == first + step else pulses[at] >= centre
                nats = _fit_nats(at - first, waited[at] - before)
                nats += _fit_nats(photons - at + first, waited[last] - waited[at])
                if inside and nats > most:
                    most, cut = nats, at
            step += 1 + step // 3
        if cut < 0:
            break
        # A little more, as the change may lie anywhere up to the next place tried.
        if pulses[cut] < centre:
            first = min(cut + 1 + (cut - first) // 3, last - 1)
        else:
            last = max(cut - 1 - (last - cut) // 3, first + 1)
    return first, last


@inner
def _phase(arming: Arming, pulses: Ints, codes: Array) -> int:
    """In which pulses the gates open, which only the photons tell; −1 if they disagree."""
    if arming.divider == 1 or len(pulses) == 0:
        return 0
    step, leader, lead, agreeing = max(len(pulses) // _VOTERS, 1), 0, 0, 0
    for counting in (False, True):  # Boyer and Moore's majority vote, then its check.
        for i in range(0, len(pulses), step):
            position = (codes[i] + 1) * arming.bins_per_code - arming.gate_bin + arming.edge_bins
            vote = (pulses[i] + math.floor(position / len(arming.usable))) % arming.divider
            if counting:
                agreeing += vote == leader
            else:
                leader = leader if lead else vote
                lead += 1 if vote == leader else -1
    return leader if (agreeing + 2) * step >= _AGREEING * len(pulses) else -1
