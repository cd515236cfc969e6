"""For each open pixel: the gain expected from lighting it, by depth, and the light it needs."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.coarse import CoarseLikelihood
from lidarctl.inference.model import Model
from lidarctl.inference.open_pixels import CLOSED, Pool
from lidarctl.inference.posterior.evidence import poisson_nats
from lidarctl.inference.posterior.results import FOUND, LIKELY
from lidarctl.inference.priors.pixel_prior import NEIGHBOURS_PRIOR
from lidarctl.inference.rules import Rules
from lidarctl.model.arrays import Array, Floats, Floats32
from lidarctl.model.config.model import STOP_BELOW
from lidarctl.model.jit import inner, kernel

# These shape only where light goes, never a depth or its confidence. They were fitted by a search
# on simulated rooms, whose optimum is flat.
_REACH = 10
_FADING_DOWN, _FADING_ACROSS = 0.7, 0.55
"""Of a neighbour's weight, for each pixel of distance."""
_SPREAD_M, _SPREAD_M_PER_PIXEL = 0.06, 0.04
_UNSURE_SHARE = 0.75
_ANYWHERE_WEIGHT = 0.22
_KNOWN_WEIGHT = 0.53
_SCOUT_WEIGHT, _FOLLOWER_WEIGHT = 3.2, 0.21
_NEEDED_NATS = 5.8
"""With neighbours to help, to reach `STOP_BELOW`."""
_ESCALATION = 0.35
_DIM_UP_TO, _BRIGHT_FROM = 3, 25  # Ambient photons a period. Gates are scored for each class.
BANDS = 10


class Prospects(NamedTuple):
    """By slot, for one batch."""

    bins: int
    cell_bins: int
    before: Floats32
    """`[slot, cell]`: the running sum of what finding the pixel at each depth is worth."""
    strength: Floats
    """The share of the evidence it needs that a second gives, if no earlier photon interferes."""
    ambient: Floats
    near: Floats32
    unsure: Floats32
    bands: Floats32
    """These three are scratch."""
    totals: Floats32
    """`[class of ambient light, cell]`: the worth of all pixels together."""
    total_ambient: Floats
    """`[class]`: its ambient level times its worth."""


def new_prospects(model: Model, coarse: CoarseLikelihood) -> Prospects:
    capacity, cells = coarse.evidence.shape
    return Prospects(
        bins=model.bins,
        cell_bins=coarse.cell_bins,
        before=np.zeros((capacity, cells + 1), np.float32),
        strength=np.zeros(capacity),
        ambient=np.zeros(capacity),
        near=np.zeros(cells, np.float32),
        unsure=np.zeros(cells, np.float32),
        bands=np.zeros(BANDS, np.float32),
        totals=np.zeros((3, cells), np.float32),
        total_ambient=np.zeros(3),
    )


class Conditions(NamedTuple):
    """What is taken to hold for a pixel that nothing is known of."""

    rows: tuple[int, int]
    signal: float
    ambient: float
    allowed: Floats32
    """By cell: the prior of a surface anywhere."""
    sharpness: float
    """The sum of the squares of the pulse's taps."""
    gates_per_s: float
    """0 when free-running."""
    dead_bins: float
    sky_slot: int
    """Slot of the sky pixel that gets the full exposure. Its neighbours wait for its result."""


@inner
def _add_triangle(chances: Floats32, centre: float, half_width: float, weight: float) -> None:
    """A triangle, in cells, that wraps round the period."""
    cells, half_width = len(chances), min(max(half_width, 1.0), len(chances) / 2)
    first, height = math.ceil(centre - 0.5 - half_width), weight / half_width**2
    cell = first % cells
    for place in range(first, math.floor(centre - 0.5 + half_width) + 1):
        chances[cell] += height * (half_width - abs(place + 0.5 - centre))
        cell = cell + 1 if cell + 1 < cells else 0


class _Nearby(NamedTuple):
    """What the nearest finished pixels say."""

    weight: float
    signal: float
    ambient: float


@inner
def _ask_neighbours(
    model: Model,
    pixels: Array,
    pool: Pool,
    coarse: CoarseLikelihood,
    place: tuple[int, int],
    prospects: Prospects,
) -> _Nearby:
    """Look in four directions. The nearest finished pixel in each adds its depth to `near`, and one
    on the way that is lit but unsure multiplies `unsure` by what it has seen and not seen."""
    total = weight_of_all = log_signal = ambient = 0.0
    near, unsure, cells = (prospects.near, prospects.unsure, model.bins / prospects.cell_bins)
    per_m, zero = 1 / (model.bin_m * prospects.cell_bins), model.zero_bins / prospects.cell_bins
    for cell in range(len(near)):
        near[cell], unsure[cell] = 0.0, 1.0
    for down, across in ((0, -1), (0, 1), (-1, 0), (1, 0)):
        (row, column), weight, asked = place, 1.0, False
        for distance in range(1, _REACH + 1):
            row, column = row + down, column + across
            if not (0 <= row < pixels.shape[0] and 0 <= column < pixels.shape[1]):
                break
            slot, other = pool.slots[row, column], pixels[row, column]
            if slot != CLOSED:
                if coarse.lit[slot] and not asked:
                    share, blurred = np.float32(_UNSURE_SHARE * weight), coarse.blurred[slot]
                    asked = True
                    for cell in range(len(near)):
                        unsure[cell] *= np.float32(1) + share * (blurred[cell] - np.float32(1))
            elif other.order >= 0:
                weight_of_all += weight
                ambient += weight * other.ambient_per_ns
                if other.confidence > LIKELY:
                    half_width = (_SPREAD_M + _SPREAD_M_PER_PIXEL * distance) * per_m
                    _add_triangle(near, (other.depth_m * per_m + zero) % cells, half_width, weight)
                    if other.second_confidence > LIKELY:
                        centre = (other.second_depth_m * per_m + zero) % cells
                        _add_triangle(near, centre, half_width, weight)
                    total += weight
                    log_signal += weight * math.log(max(other.signal_per_pulse, 1e-6))
                break
            weight *= _FADING_DOWN if down else _FADING_ACROSS
    signal = math.exp(log_signal / total) if total else 0.0
    per_ns = ambient / weight_of_all if weight_of_all else 0.0
    return _Nearby(total, signal, per_ns * model.bin_width_s * 1e9)


@inner
def _nats_per_pass(usual: Conditions, signal: float, ambient: float) -> float:
    """As for a square pulse, and no more than the chance of any photon at all allows."""
    # Below this signal the difference that follows is lost to rounding.
    signal, under_pulse = max(signal, 1e-4), max(ambient, 1e-9) / usual.sharpness
    nats = float(poisson_nats(under_pulse, signal))
    return max(min(nats, -2.5 * math.expm1(-signal)), 1e-9)


@inner
def _scouting(row: int) -> float:
    """Where nothing is known, a few rows go first and tell the others where to look."""
    if row % 8 == 4:
        return _SCOUT_WEIGHT
    return _FOLLOWER_WEIGHT ** (1 + (row % 4 != 0) + (row % 2 != 0))


@inner
def _is_lone_sky(rules: Rules, pixels: Array, pool: Pool, row: int, column: int) -> bool:
    """Whether a pixel has long found nothing, and no finished neighbour can tell it anything.

    To be sure of that alone takes about the whole cap. So one goes ahead, and the others wait.
    """
    slot = pool.slots[row, column]
    if (
        rules.priors.kind != NEIGHBOURS_PRIOR
        or pool.exposure_s[slot] < rules.policy.exposure_s / 15
    ):
        return False
    own = pool.results[slot]
    seeks_second = own.confidence > FOUND and math.isfinite(own.second_depth_m)
    if (own.second_confidence if seeks_second else own.confidence) > 0.7:
        return False
    for r in range(max(row - 1, 0), min(row + 2, pixels.shape[0])):
        for c in range(max(column - 1, 0), min(column + 2, pixels.shape[1])):
            other = pixels[r, c]
            decided = max(other.confidence, other.no_return) > FOUND
            if seeks_second:
                decided = math.isnan(other.second_depth_m) or other.second_confidence > FOUND
            if other.order >= 0 and decided:
                return False
    return True


@kernel
def choose_sky_pixel(rules: Rules, pixels: Array, pool: Pool, rows: tuple[int, int]) -> int:
    sky_slot, most_s = CLOSED, 0.0
    for row in range(rows[0], rows[1]):
        for column in range(pool.slots.shape[1]):
            slot = pool.slots[row, column]
            if (
                slot != CLOSED
                and pool.exposure_s[slot] > most_s
                and _is_lone_sky(rules, pixels, pool, row, column)
            ):
                sky_slot, most_s = slot, pool.exposure_s[slot]
    return sky_slot


@inner
def _strength(
    rules: Rules, usual: Conditions, signal: float, ambient: float, passes: float, exposure_s: float
) -> float:
    """The share of the evidence a pixel needs that it gets in a second under a perfect gate."""
    period_s = rules.model.bins * rules.model.bin_width_s
    per_s = usual.gates_per_s or 1 / (period_s * (1 + ambient * usual.dead_bins))
    nats = _nats_per_pass(usual, signal, ambient)
    needed = _NEEDED_NATS if rules.priors.kind == NEIGHBOURS_PRIOR else 2 * _NEEDED_NATS
    if rules.policy.stop_below < 0.1:
        needed *= math.log(rules.policy.stop_below / 4) / math.log(STOP_BELOW / 4)
    # A pixel that has had light and is still in doubt is weaker than was thought.
    spent = nats * max(passes, 0.02 * exposure_s * per_s)
    return per_s * nats / (needed + _ESCALATION * spent)


@inner
def _weigh_pixel(
    rules: Rules,
    pixels: Array,
    pool: Pool,
    coarse: CoarseLikelihood,
    prospects: Prospects,
    usual: Conditions,
    place: tuple[int, int],
) -> None:
    model, (row, column), cells = rules.model, place, coarse.evidence.shape[1]
    slot, near, unsure = pool.slots[row, column], prospects.near, prospects.unsure
    nearby = _ask_neighbours(model, pixels, pool, coarse, place, prospects)
    weight, depth_map = nearby.weight, rules.priors.depth_map
    if depth_map.size and math.isfinite(depth_map[row, column, 0] + depth_map[row, column, 1]):
        centre, sigma = depth_map[row, column, 0] % model.bins, depth_map[row, column, 1]
        _add_triangle(near, centre / coarse.cell_bins, 1 + 2.4 * sigma / coarse.cell_bins, 1.0)
        weight += 1.0
    lit, anywhere = coarse.lit[slot], np.float32(_ANYWHERE_WEIGHT)
    known = weight > _KNOWN_WEIGHT or (lit and pool.results[slot].confidence > 0.3)
    scouting = anywhere * np.float32(1.0 if known else _scouting(row))
    total, passes = np.float32(1e-30), np.float32(0.0)
    if lit:
        evidence, armed = coarse.evidence[slot], coarse.passes[slot]
        for cell in range(cells):
            unsure[cell] *= evidence[cell]
            passes += (near[cell] + anywhere * usual.allowed[cell]) * unsure[cell] * armed[cell]
    for cell in range(cells):
        total += (near[cell] + anywhere * usual.allowed[cell]) * unsure[cell]
        near[cell] = (near[cell] + scouting * usual.allowed[cell]) * unsure[cell]
    signal = coarse.signal[slot] = nearby.signal
    ambient = prospects.ambient[slot] = (
        coarse.ambient[slot] if lit else nearby.ambient or usual.ambient
    )
    kind = (ambient * model.bins > _DIM_UP_TO) + (ambient * model.bins > _BRIGHT_FROM)
    share = (
        1e-4 if slot != usual.sky_slot and _is_lone_sky(rules, pixels, pool, row, column) else 1.0
    )
    scale, least = np.float32(share / total), np.float32(1e-6 * share / cells)
    before, totals, running = prospects.before[slot], prospects.totals[kind], np.float32(0.0)
    for cell in range(cells):
        near[cell] = near[cell] * scale + least
        totals[cell] += near[cell]
    for cell in range(cells):
        running += near[cell]
        before[cell + 1] = running
    prospects.total_ambient[kind] += ambient * running
    prospects.strength[slot] = _strength(
        rules, usual, signal or usual.signal, ambient, float(passes / total), pool.exposure_s[slot]
    )


@kernel
def weigh_pixels(
    rules: Rules,
    pixels: Array,
    pool: Pool,
    coarse: CoarseLikelihood,
    prospects: Prospects,
    usual: Conditions,
) -> int:
    """Fill `prospects` for the pixels that no block is lighting. Returns how many they are."""
    count = 0
    for kind in range(len(prospects.totals)):
        prospects.total_ambient[kind] = 0.0
        for cell in range(prospects.totals.shape[1]):
            prospects.totals[kind, cell] = 0.0
    for row in range(usual.rows[0], usual.rows[1]):
        for column in range(pool.slots.shape[1]):
            slot = pool.slots[row, column]
            if slot != CLOSED and not pool.awaited[slot]:
                _weigh_pixel(rules, pixels, pool, coarse, prospects, usual, (row, column))
                count += 1
    return count
