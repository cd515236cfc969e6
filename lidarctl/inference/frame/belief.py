"""The belief about one surface in every pixel of some rows."""

import numpy as np

from lidarctl.inference.frame.cells import Cells
from lidarctl.inference.frame.combining import (
    SEEN,
    FramePrior,
    FrameStates,
    Shown,
    combine,
    pass_messages,
)
from lidarctl.inference.frame.coupling import Coupling
from lidarctl.inference.frame.levels import USUAL_AMBIENT_PER_NS, Levels, Remainder
from lidarctl.inference.frame.likelihood import NOTHING_MASKED, Changed, new_scratch, weigh
from lidarctl.inference.frame.messages import chain_of, new_work
from lidarctl.inference.frame.sums import Sums
from lidarctl.inference.posterior.prior import FRAME_LEVELS
from lidarctl.inference.posterior.results import FOUND
from lidarctl.inference.priors.coded import CODES_BEFORE_CELLS
from lidarctl.inference.simd import aligned_zeros
from lidarctl.model.arrays import Array, Floats32

_SECOND_ABSENT, _IN_EMPTY_FRAME = 0.5, 0.8
"""Probabilities of no return in a lone pixel: of a second surface, and where no first is found."""
STATES_A_PIXEL = 4.7
"""The memory of a pixel: four states, its passes and rivals, and a planner's gains."""


class FrameBelief:
    """Images are `[row, column]`, from the first row of the sums."""

    def __init__(self, sums: Sums, cells: Cells, coupling: Coupling, second: bool) -> None:
        self._sums, self._cells, self._second = sums, cells, second
        self._no_return = _SECOND_ABSENT if second else sums.model.no_return_prior
        self.coupling, self.levels = coupling, Levels(sums.model)
        rows, columns = shape = sums.exposure_s.shape
        usual = sums.model.ambient_hint or USUAL_AMBIENT_PER_NS * sums.model.bin_width_s * 1e9
        self.seen = np.zeros(shape, SEEN)
        self.rivals = np.zeros((*shape, cells.zones), np.float32)
        """The probability of a surface in each zone, that of the favourite aside."""
        self.ambient = np.full(shape, usual, np.float32)
        """Photons a bin. A pixel without light has the frame's usual level."""
        self.passes = aligned_zeros(rows * columns * cells.width).reshape(-1, cells.width)
        """`[pixel, cell]`: how often a bin there was armed."""
        self.lit = np.zeros(shape, bool)
        self.masked_cell = np.full(shape, NOTHING_MASKED, np.int32)
        self.depth_map = np.zeros((0, 4), np.float32)
        self.weighed = 0
        """How many likelihoods have been worked out. A virtual clock is charged for them."""
        self._stale, self._found = np.zeros(shape, bool), np.zeros(FRAME_LEVELS)
        self._scratch = new_scratch(sums.model, cells)

        def states(pixels: int) -> Floats32:
            ones = aligned_zeros(pixels * cells.size).reshape(pixels, cells.size)
            ones[:] = 1  # Touching the memory now spares the first round that time.
            return ones

        by_row, by_column = (rows * columns * n for n in (not coupling.is_none, self._all_round))
        sizes = rows * columns, by_row, by_column, by_column, columns, 1
        self._held = FrameStates._make([*map(states, sizes), new_work(cells)])

    @property
    def _all_round(self) -> bool:
        return self.coupling.mixture.all_round > 0

    @property
    def doubt(self) -> Floats32:
        """The chance that a pixel's favourite is wrong."""
        return np.asarray(1 - np.maximum(self.seen["confidence"], self.seen["no_return"]))

    def mask(self, cells: Array) -> None:
        """To look for a second surface: each pixel's first, as `likelihood.py` takes it."""
        self._stale |= (cells != self.masked_cell) & self.lit
        self.masked_cell[:] = cells

    def update(self, changed: Array, rows: tuple[int, int]) -> None:
        """Take in the pixels whose counts have `changed`, and pass messages within these rows."""
        sums, cells = self._sums, self._cells
        self.lit |= changed
        pixels = np.flatnonzero(self._stale | changed)
        counts = sums.counts.reshape(-1, *sums.counts.shape[2:])
        lit = Changed(pixels, counts, self.masked_cell.ravel(), self.ambient.ravel(), self.passes)
        weigh(sums.model, cells, self.levels.ladder, lit, self._scratch, self._held.own)
        self._stale[:], self.weighed = False, self.weighed + len(pixels)
        if len(pixels) and not self.lit.all():
            self.ambient[~self.lit] = np.median(self.ambient[self.lit])
        self._assumed = self._assume()
        if self._assumed.coupled:
            pass_messages(cells, self._assumed, self._held, rows)
        self._combine(rows, np.zeros((0, 0), np.uint8))

    def learn(self) -> bool:
        """After an update of all rows. Returns whether the next one will differ much."""
        if not self.lit.any():
            return False
        self.coupling.learn(self.seen, self.lit, self._cells.number)
        # Most frames have no second surface, but a frame with no first is suspect.
        empty = not self._second and bool(np.median(self.seen["no_return"]) > FOUND)
        ambient = float(np.median(self.ambient))
        moved = self.levels.learn(self._found, self.seen.size, ambient, empty, self._remainder())
        self._stale |= self.lit & moved
        return moved

    def _remainder(self) -> Remainder | None:
        sure = self.seen["confidence"] > FOUND
        if self._second or not (sure.any() and (rest := self.lit & ~sure).any()):
            return None
        return Remainder(
            ambient=float(np.median(self.ambient[rest])),
            seems_empty=bool(np.median(self.seen["no_return"][rest]) > FOUND),
            signal_elsewhere=float(np.median(self.seen["signal"][sure])),
        )

    def coded_priors(self, row: int | None = None) -> Array:
        """`[row, column, code]` of one row or all, as of the last update."""
        codes = np.zeros((self.seen.size, CODES_BEFORE_CELLS + self._cells.number), np.uint8)
        rows = (0, len(self.seen)) if row is None else (row, row + 1)
        self._combine(rows, codes)
        return codes.reshape(*self.seen.shape, -1)[slice(*rows)]

    def _combine(self, rows: tuple[int, int], codes: Array) -> None:
        self._found[:] = 0
        rivals = self.rivals.reshape(self.seen.size, -1)
        light = self.ambient.ravel(), self.passes
        shown = Shown(self.seen.ravel(), rivals, *light, codes, self._found)
        combine(self._cells, self._assumed, self._held, rows, shown)

    def _assume(self) -> FramePrior:
        cells, coupling, shares = self._cells, self.coupling, self.levels.shares
        lone, end = aligned_zeros(cells.size), FRAME_LEVELS * cells.width
        empty = self._no_return > 0 and self.levels.patch_level == 0
        no_return = max(self._no_return, _IN_EMPTY_FRAME * empty)
        surface = (1 - no_return) * cells.allowed / cells.allowed.sum()
        lone[:end], lone[end] = np.outer(shares, surface).ravel(), no_return
        return FramePrior(
            along_rows=chain_of(lone, shares, coupling.along_rows),
            along_columns=chain_of(lone, shares, coupling.along_columns),
            mixture=coupling.mixture,
            coupled=not coupling.is_none,
            ladder=self.levels.ladder,
            depth_map=self.depth_map,
            columns=self.seen.shape[1],
            patch_level=self.levels.patch_level,
        )
