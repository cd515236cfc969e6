"""How many wrong pixels more light is expected to put right, for each gate and dwell.

A pixel is put right if a rival depth is the true one, and the new evidence makes it win. Under a
gate, a depth gains evidence at a rate that ambient and stray light before it cut down. Over a
dwell, that evidence is about normal, with a variance of twice its mean.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lidarctl.inference import simd
from lidarctl.inference.frame.cells import Cells, nats_a_pass
from lidarctl.inference.simd import LANES, load, store
from lidarctl.model.arrays import Array, Floats, Floats32
from lidarctl.model.jit import inline, kernel

CANDIDATES = 2 * LANES
"""How many candidates a round weighs."""
DWELLS = np.array([1, 2, 4, 8, 16, 32, 80, 256.0])
"""In shortest dwells."""
BARRED = -1e9
"""The gain of a dwell that would pass the pixel's cap."""
_NEGLIGIBLE = 0.004  # Of a pixel's doubt: a zone with less is passed over.
_SKY_WEIGHT = 4.0  # A surface in the sky is a worse error than others.
_PEAK_SHARE = 0.7  # Of a zone's probability, within the tolerance of its likeliest depth.
_LEAST_ODDS = 1.35  # Where there is no real favourite, any evidence is of use.


class Sight(NamedTuple):
    """What the candidate gates see."""

    passes_hz: Floats32
    """`[cell, gate]`: how often a return there is watched, if there is no ambient light."""
    waited_bins: Floats32
    """`[cell, gate]`: for how long before it an ambient photon may end the cycle."""
    dead_bins: float
    """When free-running, for how long an ambient photon blinds the detector. Else 0."""
    dwells_s: Floats
    roots: Floats32
    """Those of the dwells, and then their inverses."""


class Doubts(NamedTuple):
    """By pixel, of one surface."""

    seen: Array
    rivals: Floats32
    ambient: Floats32
    passes: Floats32
    wanted: Array
    """Whether to weigh it."""


class Owed(NamedTuple):
    """By pixel: the light that it needs at one depth, whatever the belief says."""

    passes: Floats32
    cell: Array


@inline
def _passes_hz(sight: Sight, cell: int, gates: int, ambient: float) -> Any:
    waited = load(sight.waited_bins[cell], gates)
    passing = simd.exp(simd.maximum(waited * -ambient, -20.0))
    return load(sight.passes_hz[cell], gates) * passing * (1 / (1 + ambient * sight.dead_bins))


@inline
def _add_rival(sight: Sight, nats_hz: Any, odds: float, mass: float, gains: Floats32) -> None:
    """`gains` begins at this group of gates, for the first dwell."""
    spread = simd.sqrt(nats_hz * 2.0 + 1e-6)
    up, down, prize = spread * 0.1, 0.2 * math.log(odds) / spread, mass * (1 - 1 / odds)
    for i in range(len(DWELLS)):
        root = sight.roots[i]
        # A polynomial for the normal distribution, out to 2.5 deviations.
        u = simd.minimum(
            simd.maximum(up * root - down * sight.roots[len(DWELLS) + i] + 0.5, 0.0), 1.0
        )
        wins = u * u * u * (u * (u * 6.0 - 15.0) + 10.0)
        store(gains, i * CANDIDATES, load(gains, i * CANDIDATES) + wins * prize)


@inline
def _add_fading(sight: Sight, nats_hz: Any, mass: float, gains: Floats32) -> None:
    for i in range(len(DWELLS)):
        nats = nats_hz * sight.dwells_s[i]
        left = 1.0 / ((nats * 0.5 + 1.0) * nats + 1.0)  # About e^−nats.
        store(gains, i * CANDIDATES, load(gains, i * CANDIDATES) + (1.0 - left) * mass)


@kernel
def add_gains(cells: Cells, sight: Sight, doubts: Doubts, gains: Floats32) -> None:
    """To `gains[pixel, dwell × CANDIDATES + gate]`."""
    for pixel in range(len(gains)):
        if not doubts.wanted[pixel]:
            continue
        seen, ambient, mine = doubts.seen[pixel], float(doubts.ambient[pixel]), gains[pixel]
        sure, has_surface = max(seen.confidence, seen.no_return), seen.confidence > seen.no_return
        doubt = max(1 - sure, 1e-9)
        of_rival = nats_a_pass(cells, ambient, seen.rival_signal)
        of_favourite = nats_a_pass(cells, ambient, seen.signal) * has_surface
        for gates in range(0, CANDIDATES, LANES):
            favourite_hz = _passes_hz(sight, seen.cell, gates, ambient) * of_favourite
            if has_surface and seen.no_return > _NEGLIGIBLE * doubt:
                odds = max(sure / seen.no_return, _LEAST_ODDS)
                _add_rival(sight, favourite_hz, odds, seen.no_return * _SKY_WEIGHT, mine[gates:])
            for zone in range(cells.zones):
                mass = doubts.rivals[pixel, zone]
                if mass < _NEGLIGIBLE * doubt:
                    continue
                cell = min(zone * cells.zone_cells + cells.zone_cells // 2, cells.number - 1)
                passes_hz = _passes_hz(sight, cell, gates, ambient)
                if seen.patch:  # Ruling it out is gain enough, though it would never have won.
                    unseen = math.exp(-seen.patch_nats * doubts.passes[pixel, cell])
                    patch = min(seen.patch * unseen / cells.zones, mass)
                    _add_fading(sight, passes_hz * seen.patch_nats, patch, mine[gates:])
                    if (mass - patch) < _NEGLIGIBLE * doubt:
                        continue
                    mass -= patch
                # A rival gains by the favourite's loss only as far as it leads the other rivals.
                # One next to the favourite shares half of its photons.
                beside = abs(cell - seen.cell) <= cells.zone_cells
                leads = mass / doubt * (0.5 if beside else 1.0)
                nats_hz = passes_hz * of_rival + favourite_hz * leads
                odds = max(sure / (_PEAK_SHARE * mass), _LEAST_ODDS)
                _add_rival(sight, nats_hz, odds, mass, mine[gates:])


@kernel
def add_owed(sight: Sight, owed: Owed, ambient: Floats32, gains: Floats32) -> None:
    """Giving a pixel all that it is owed counts as putting it right."""
    for pixel in range(len(gains)):
        if owed.passes[pixel] > 0:
            for gates in range(0, CANDIDATES, LANES):
                passes_hz = _passes_hz(sight, owed.cell[pixel], gates, float(ambient[pixel]))
                for i in range(len(sight.dwells_s)):
                    paid = simd.minimum(passes_hz * (sight.dwells_s[i] / owed.passes[pixel]), 1.0)
                    at = i * CANDIDATES + gates
                    store(gains[pixel], at, load(gains[pixel], at) + paid)


@kernel
def bar_beyond_cap(dwells_s: Floats, left_s: Floats, gains: Floats32) -> None:
    for pixel in range(len(gains)):
        for i in range(len(dwells_s)):
            if dwells_s[i] > left_s[pixel]:
                for gates in range(0, CANDIDATES, LANES):
                    store(gains[pixel], i * CANDIDATES + gates, simd.splat(BARRED))
