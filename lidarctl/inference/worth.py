"""What it is worth to light each pixel in play, by depth, and how much light it will need."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.outlook import Outlook, Prospects, add_bump, hear_neighbours
from lidarctl.inference.priors import NEIGHBOURS
from lidarctl.inference.visits import CLOSED, Pool, Rules
from lidarctl.model.arrays import Array, Floats, Floats32
from lidarctl.model.jit import inner, kernel


class Light(NamedTuple):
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


@inner
def _nats_per_pass(light: Light, signal: float, ambient: float) -> float:
    """As for a square pulse, and no more than the chance of any photon at all allows."""
    under_pulse = max(ambient, 1e-9) / light.sharpness
    nats = (under_pulse + signal) * math.log1p(signal / under_pulse) - signal
    return min(nats, -2.5 * math.expm1(-signal))


@inner
def _scouting(row: int, T: Floats) -> float:
    """Where nothing is known, a few rows go first and tell the others where to look."""
    return float(
        T[10]
        if row % 8 == 4
        else T[11]
        if row % 4 == 0
        else T[11] ** 2
        if row % 2 == 0
        else T[11] ** 3
    )


@inner
def _weigh_pixel(
    rules: Rules,
    pixels: Array,
    pool: Pool,
    outlook: Outlook,
    prospects: Prospects,
    light: Light,
    place: tuple[int, int],
    T: Floats,
) -> None:
    model, (row, column), cells = rules.model, place, outlook.evidence.shape[1]
    slot, near = pool.slots[row, column], prospects.scratch[:cells]
    for cell in range(cells):
        near[cell] = 0.0
    word = hear_neighbours(model, pixels, place, outlook.cell_bins, near, T)
    weight, guide = word.weight, rules.priors.guide
    if guide.size and math.isfinite(guide[row, column, 0] + guide[row, column, 1]):
        centre, sigma = guide[row, column, 0] % model.bins, guide[row, column, 1]
        add_bump(near, centre / outlook.cell_bins, 1 + 2.4 * sigma / outlook.cell_bins, 1.0)
        weight += 1.0
    lit, anywhere = outlook.lit[slot], np.float32(T[1])
    known = weight > T[12] or (lit and pool.results[slot].confidence > 0.3)
    scouting = anywhere * np.float32(1.0 if known else _scouting(row, T))
    total = passes = np.float32(0.0)
    if lit:
        evidence, armed = outlook.evidence[slot], outlook.passes[slot]
        for cell in range(cells):
            chance = (near[cell] + anywhere * light.allowed[cell]) * evidence[cell]
            total, passes = total + chance, passes + chance * armed[cell]
            near[cell] = (near[cell] + scouting * light.allowed[cell]) * evidence[cell]
    if not 1e-30 < total < 1e30:
        total, passes = np.float32(weight + anywhere), np.float32(0.0)
        for cell in range(cells):
            near[cell] = (0 if lit else near[cell]) + scouting * light.allowed[cell]
    signal = outlook.signal[slot] = word.signal
    ambient = prospects.ambient[slot] = (
        outlook.ambient[slot] if lit else word.ambient or light.ambient
    )
    kind = (ambient * model.bins > 3) + (ambient * model.bins > 25)
    running, scale, least = np.float32(0.0), np.float32(1 / total), np.float32(1e-6 / cells)
    before, totals = prospects.before[slot], prospects.totals[kind]
    for cell in range(cells):
        near[cell] = near[cell] * scale + least
        totals[cell] += near[cell]
    for cell in range(cells):
        running += near[cell]
        before[cell + 1] = running
    prospects.total_ambient[kind] += ambient * running

    per_s = light.gates_per_s or 1 / (
        model.bins * model.bin_width_s * (1 + ambient * light.dead_bins)
    )
    nats = _nats_per_pass(light, signal or light.signal, ambient)
    # A pixel that has had light and is still in doubt is weaker than was thought.
    spent = nats * max(passes / total, 0.02 * pool.exposure_s[slot] * per_s)
    needed = T[4] if rules.priors.kind == NEIGHBOURS else 2 * T[4]
    needed *= (
        math.log(rules.policy.stop_below / 4) / math.log(0.005 / 4)
        if rules.policy.stop_below < 0.1
        else 1.0
    )
    prospects.strength[slot] = per_s * nats / (needed + T[13] * spent)


@kernel
def weigh_pixels(
    rules: Rules,
    pixels: Array,
    pool: Pool,
    outlook: Outlook,
    prospects: Prospects,
    light: Light,
    T: Floats,
) -> int:
    """Fill `prospects` for the pixels that no block is lighting. Returns how many they are."""
    count = 0
    for kind in range(len(prospects.totals)):
        prospects.total_ambient[kind] = 0.0
        for cell in range(prospects.totals.shape[1]):
            prospects.totals[kind, cell] = 0.0
    for row in range(light.rows[0], light.rows[1]):
        for column in range(pool.slots.shape[1]):
            slot = pool.slots[row, column]
            if slot != CLOSED and not pool.awaited[slot]:
                _weigh_pixel(rules, pixels, pool, outlook, prospects, light, (row, column), T)
                count += 1
    return count
