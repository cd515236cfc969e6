"""Under one gate, the strokes that settle most pixels for each second of rig time.

Time has a price, in pixels settled. A row's strokes are the spans whose gain exceeds the price of
their light and their turn. The price follows the rate that such strokes achieve.
"""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.open_pixels import CLOSED, Pool
from lidarctl.inference.policies.gates import SEEN_NATS
from lidarctl.inference.policies.sweeps.expected_gain import BANDS, Prospects
from lidarctl.inference.policies.sweeps.mechanics import Mechanics, quickest_s
from lidarctl.model.arrays import Floats, Floats32, Ints
from lidarctl.model.jit import inline, inner, kernel

_LEVELS = 9
_LOWEST = -24
_SETTLING = -np.expm1(-(2 ** (1.12 * np.arange(_LOWEST, 40) / 2)))
"""The chance that a pixel settles, for 2^(i/2) times the evidence it needs, from `_LOWEST`."""
_THRIFT = 0.48
"""The price of time over the rate achieved. What is skipped now must still be paid for later."""
_LEFTOVER_TURNS, _LEFTOVER_LIGHT = 0.52, 0.65
_TURN_SHARE = 0.73
"""Of a reversal at top speed. Most turns are at less."""
_BAND_NATS = math.log(2) / 2
ROW, START, END, GAIN, TIME = range(5)
_FREE_GAIN, _GAIN, _DWELL = range(3)


class Sight(NamedTuple):
    """What a gate sees."""

    first_bin: float
    """The first depth."""
    lead_bins: float
    """From the gate to there; 0 when free-running."""
    seen_bins: float
    lead_nats: float
    """The stray photons before the first depth."""
    shade_bins: float
    shade_nats: float
    """Those behind it are taken to come all at one distance: that, and their number."""


class Terms(NamedTuple):
    """What holds for one batch."""

    rows: tuple[int, int]
    sight: Sight
    overhead_s: float
    longest_s: float
    cap_s: float
    price: float
    """Pixels a second, to begin with."""


class Sheet(NamedTuple):
    """One gate's plan."""

    options: Floats32
    """`[slot, gain at top speed | gain if slowed for | that dwell]`."""
    spans: Floats
    """`[i, ROW | START | END | GAIN | TIME]`."""
    opened: Ints
    """Scratch, by column."""


def new_sheet(capacity: int, columns: int) -> Sheet:
    options, spans = np.zeros((capacity, 3), np.float32), np.zeros((capacity, 5))
    return Sheet(options, spans, np.zeros(columns + 1, np.int64))


@inline
def _before(prospects: Prospects, slot: int, position: float) -> float:
    """The worth of the depths up to a position in bins, which may be up to two periods on."""
    sums, turns = prospects.before, 0
    while position >= prospects.bins:
        position, turns = position - prospects.bins, turns + 1
    cell = position / prospects.cell_bins
    low = sums[slot, int(cell)]
    inside = low + (sums[slot, int(cell) + 1] - low) * (cell - int(cell))
    return float(inside + turns * sums[slot, sums.shape[1] - 1])


@inner
def _weigh_options(
    mechanics: Mechanics, terms: Terms, pool: Pool, prospects: Prospects, sheet: Sheet, slot: int
) -> None:
    """Depths are taken in bands, each seen √2 times less often than the one before."""
    sight, bands = terms.sight, prospects.bands
    loss = max(prospects.ambient[slot] if sight.lead_bins else 0.0, 1e-9)
    low, seen, end, count = _before(prospects, slot, sight.first_bin), 0.0, 0.0, 0
    while end < sight.seen_bins and count < BANDS:
        nats = (count + 1) * _BAND_NATS
        end = min(nats / loss, max(sight.shade_bins, (nats - sight.shade_nats) / loss))
        high = _before(prospects, slot, sight.first_bin + min(end, sight.seen_bins))
        bands[count], seen, low, count = high - low, seen + high - low, high, count + 1
    nats = sight.lead_nats + loss * sight.lead_bins + min(_BAND_NATS, loss * sight.seen_bins) / 2
    per_s = prospects.strength[slot] * math.exp(-min(nats, 30.0))
    left_s = max(terms.cap_s - pool.exposure_s[slot], mechanics.shortest_dwell_s)
    # In strong light a gate sees a small part of the period. The cap must last for all the parts.
    parts = max(loss * prospects.bins / SEEN_NATS, 1.0)
    most_s = min(left_s, terms.longest_s, max(terms.cap_s / parts, mechanics.shortest_dwell_s))
    fastest = min(
        max(round(2 * math.log2(mechanics.shortest_dwell_s * per_s)), _LOWEST + BANDS), 20
    )
    options, best = sheet.options[slot], -1e30
    options[_FREE_GAIN] = 0.0
    for band in range(count):
        options[_FREE_GAIN] += bands[band] * _SETTLING[fastest - band - _LOWEST]
    # A pixel that is left over costs a journey, and more light.
    leftover_s = _LEFTOVER_TURNS * mechanics.turn_s + _LEFTOVER_LIGHT / per_s
    leftover_s *= max(seen, 0.3) / max(seen, 1e-30)
    first = max(fastest, -1)
    dwell_s = 2.0 ** (first / 2) / per_s
    for level in range(first, first + _LEVELS):
        gain = 0.0
        for band in range(count):
            gain += bands[band] * _SETTLING[level - band - _LOWEST]
        taken_s = mechanics.shortest_dwell_s if level == fastest else dwell_s
        taken_s = min(max(taken_s, mechanics.shortest_dwell_s), most_s)
        if taken_s >= left_s:  # The cap ends it, whatever is seen.
            gain = max(gain, prospects.before[slot, prospects.before.shape[1] - 1])
        if gain * leftover_s - taken_s > best:
            best, options[_GAIN], options[_DWELL] = gain * leftover_s - taken_s, gain, taken_s
        if taken_s >= most_s:
            break
        dwell_s *= math.sqrt(2.0)


@inline
def chosen(
    mechanics: Mechanics, pool: Pool, sheet: Sheet, slot: int, price: float
) -> tuple[float, float]:
    """A pixel's gain and dwell, if a stroke passes over it."""
    if slot == CLOSED or pool.awaited[slot]:
        return 0.0, mechanics.shortest_dwell_s
    free_gain = sheet.options[slot, _FREE_GAIN]
    gain, dwell_s = sheet.options[slot, _GAIN], sheet.options[slot, _DWELL]
    if gain - free_gain >= price * (dwell_s - mechanics.shortest_dwell_s):
        return float(gain), float(dwell_s)
    return float(free_gain), mechanics.shortest_dwell_s


@inner
def _find_spans(mechanics: Mechanics, terms: Terms, pool: Pool, sheet: Sheet, price: float) -> int:
    """Each row's most profitable spans, by dynamic programming. Returns how many there are."""
    turn_s, opened, count = _TURN_SHARE * mechanics.turn_s, sheet.opened, 0
    for row in range(terms.rows[0], terms.rows[1]):
        slots, outside, inside, began = pool.slots[row], 0.0, -1e30, 0
        for column in range(len(slots)):
            if outside - price * turn_s > inside:
                inside, began = outside - price * turn_s, column
            gain, dwell_s = chosen(mechanics, pool, sheet, slots[column], price)
            inside += gain - price * dwell_s
            opened[column], outside = began if inside > outside else -1, max(inside, outside)
        free_to = len(slots)
        for last in range(len(slots) - 1, -1, -1):
            if last < free_to and opened[last] >= 0:
                span, free_to = sheet.spans[count], opened[last]
                span[ROW], span[START], span[GAIN], span[TIME] = row, free_to, 0.0, turn_s
                for column in range(free_to, last + 1):
                    gain, dwell_s = chosen(mechanics, pool, sheet, slots[column], price)
                    if column > free_to and span[TIME] + dwell_s > terms.longest_s + turn_s:
                        break
                    span[END] = column
                    span[GAIN] += gain
                    span[TIME] += dwell_s
                count += 1
    return count


@kernel
def plan_under_gate(
    mechanics: Mechanics, terms: Terms, pool: Pool, prospects: Prospects, sheet: Sheet
) -> tuple[int, float, float]:
    """Fill the sheet. Returns the number of spans, their rate in pixels a second, and the price."""
    for row in range(terms.rows[0], terms.rows[1]):
        for slot in pool.slots[row]:
            if slot != CLOSED and not pool.awaited[slot]:
                _weigh_options(mechanics, terms, pool, prospects, sheet, slot)
    price, rounds = terms.price, 0
    while price > 1e-30:
        count, gain, time_s = _find_spans(mechanics, terms, pool, sheet, price), 0.0, 0.0
        if not count:
            price /= 4
            continue
        for i in range(count):
            gain, time_s = gain + sheet.spans[i, GAIN], time_s + sheet.spans[i, TIME]
        rate = gain / (time_s + terms.overhead_s * max(time_s / terms.longest_s, 1.0))
        rounds += 1
        if rounds == 5 or 0.85 < _THRIFT * rate / price < 1.15:
            return count, rate, price
        price = _THRIFT * rate
    return 0, 0.0, terms.price


@kernel
def route(
    mechanics: Mechanics,
    pool: Pool,
    sheet: Sheet,
    spans: Floats,
    price: float,
    from_deg: tuple[float, float],
    dwell_s: Floats,
) -> None:
    """Sort spans so that each is the quickest to reach, and swap the ends of those taken leftwards.

    `dwell_s` gets every pixel's dwell, in the order in which they are lit.
    """
    (x_deg, y_deg), speed, lit = from_deg, 0.0, 0
    for done in range(len(spans)):
        best, best_s, leftwards = done, 1e30, False
        for i in range(done, len(spans)):
            row, pixels = spans[i, ROW], spans[i, END] - spans[i, START] + 1
            down_s = quickest_s(
                mechanics, mechanics.top_deg + row * mechanics.row_deg - y_deg, 0.0, 0.0
            )
            lit_s = spans[i, TIME] - mechanics.turn_s / 2
            entry = (pixels > 1) * mechanics.column_deg * pixels / lit_s
            for end, sign in ((START, 1.0), (END, -1.0)):
                to_deg = mechanics.left_deg + spans[i, end] * mechanics.column_deg
                to_deg -= sign * entry * mechanics.lag_s
                arrival = sign * min(entry, mechanics.speed)
                time_s = max(down_s, quickest_s(mechanics, to_deg - x_deg, speed, arrival))
                if time_s < best_s:
                    best, best_s, leftwards = i, time_s, end == END
        for field in range(spans.shape[1]):
            spans[done, field], spans[best, field] = spans[best, field], spans[done, field]
        span, step = spans[done], -1 if leftwards else 1
        if leftwards:
            span[START], span[END] = span[END], span[START]
        for column in range(int(span[START]), int(span[END]) + step, step):
            slot = pool.slots[int(span[ROW]), column]
            dwell_s[lit] = chosen(mechanics, pool, sheet, slot, price)[1]
            lit += 1
        x_deg = mechanics.left_deg + span[END] * mechanics.column_deg
        y_deg = mechanics.top_deg + span[ROW] * mechanics.row_deg
        speed = (span[START] != span[END]) * step * mechanics.column_deg / dwell_s[lit - 1]
