"""The coarse depth axis of the frame's belief, and the layout of one pixel's state on it.

A cell is about as wide as the pulse's σ, which loses little evidence. A state is one flat vector:
`[level, cell]` for a surface, each level padded to `width`, and then one group of lanes whose first
is for no return.
"""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.evidence import poisson_nats
from lidarctl.inference.posterior.prior import FRAME_LEVELS
from lidarctl.inference.simd import LANES, aligned_zeros, padded
from lidarctl.model.arrays import Floats, Floats32
from lidarctl.model.jit import inner

_MOST_CELLS, _FEWEST_CELLS = 1024, 16
_ZONE_S, _MOST_ZONES = 0.8e-9, 256  # In sunlight, a gate that opens so much too early loses 12 %.
_TAP_CUT_OFF = 0.02  # Of the highest. Fainter taps carry next to no evidence.


class Cells(NamedTuple):
    bins: int
    """In each cell. The last one may have fewer."""
    number: int
    width: int
    first_tap: int
    taps: Floats32
    """The share of a return in each bin of cell `d + first_tap + j`, for a surface in cell d."""
    allowed: Floats32
    """1 where a surface is sought."""
    counted: Floats32
    """By bin: 1 where its counts are used."""
    reach: int
    """Confidence is the probability within so many cells."""
    zone_cells: int
    zones: int
    """Gates are planned on zones of several cells."""

    @property
    def size(self) -> int:
        """Of a state."""
        return FRAME_LEVELS * self.width + LANES

    def by_zone(self, by_cell: Floats32) -> Floats:
        starts = np.arange(0, self.number, self.zone_cells)
        return np.asarray(np.add.reduceat(by_cell[: self.number], starts), np.float64)


@inner
def nats_a_pass(cells: Cells, ambient: float, signal: float) -> float:
    """The mean evidence for a return, each time that the detector is armed for it."""
    nats = 0.0
    for share in cells.taps:
        nats += poisson_nats(ambient, signal * share)
    return nats * cells.bins


def cells_of(model: Model) -> Cells:
    bins = min(round(model.sigma_bins), model.bins // _FEWEST_CELLS)
    bins = max(bins, math.ceil(model.bins / _MOST_CELLS), 1)
    number = math.ceil(model.bins / bins)
    bins = math.ceil(model.bins / number)  # So that a stored prior's length tells it.
    # The surface may lie in any bin of its cell.
    spread = np.convolve(model.taps, np.full(bins, 1 / bins))
    in_cell = (model.first_tap + np.arange(len(spread))) // bins
    taps = np.bincount(in_cell - in_cell[0], spread) / bins
    first, last = np.flatnonzero(taps > _TAP_CUT_OFF * taps.max())[[0, -1]]
    allowed = aligned_zeros(padded(number))
    allowed[:number] = np.maximum.reduceat(
        model.allowed[: model.bins], np.arange(0, model.bins, bins)
    )
    zone_cells = max(round(_ZONE_S / (bins * model.bin_width_s)), math.ceil(number / _MOST_ZONES))
    zone_cells = min(zone_cells, max(number // _FEWEST_CELLS, 1))
    return Cells(
        bins=bins,
        number=number,
        width=padded(number),
        first_tap=int(in_cell[0] + first),
        taps=taps[first : last + 1].astype(np.float32),
        allowed=allowed,
        counted=np.array(model.allowed[: model.bins]),
        reach=int(np.clip(round(model.tolerance_bins / bins - 0.5), 0, (number - 1) // 2)),
        zone_cells=zone_cells,
        zones=math.ceil(number / zone_cells),
    )
