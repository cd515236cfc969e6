"""The sample of a recording from which its background is judged."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from lidarctl.inference.counting.counts import ARMED, DETECTIONS
from lidarctl.model.arrays import Array, Floats
from lidarctl.reconstruction.background import curves
from lidarctl.reconstruction.binned import BinnedRecording

_PATCH_PHOTONS = 100  # A patch takes in pixels until it has these, so that faint surfaces show.
_MOST_PATCHES, _MOST_CELLS = 400, 500_000  # And patches times bins. More would cost time.
_SURELY_OPEN_PHOTONS = 4  # In one bin of one pixel. Stray counts do not pile up so.
_FEWEST_GATE_BINS, _GATE_EDGE_PHOTONS, _GATE_EDGE_SHARE = 12, 50, 0.5
"""A gate's edges have so many photons, and this share of those of its dimmer bins."""
_MOST_STRAY_PHOTONS = 0.1  # In a pixel and a pulse's width. More is dim light, in open bins.


@dataclass(frozen=True, eq=False)
class Patches:
    """Squares of neighbouring pixels from all over a picture. Arrays are `[patch, bin]`."""

    counts: Floats
    passes: Floats
    """Armed counts. If those are unknown, the number of pixels."""
    pixels: int
    fullest: Array
    """By bin, the most counts in any pixel of the whole picture."""
    singles: Self | None = None
    """Single pixels, if the patches are larger."""

    @classmethod
    def of(cls, binned: BinnedRecording) -> Self:
        side = round(math.sqrt(_PATCH_PHOTONS * binned.pixels.size / binned.total_photons))
        singles = cls._squares(binned, 1)
        return replace(cls._squares(binned, side), singles=singles) if side > 1 else singles

    @classmethod
    def _squares(cls, binned: BinnedRecording, side: int) -> Self:
        (rows, columns), timing = binned.pixels.shape, binned.timing
        high = min(side, rows)
        wide = -(-(side**2) // high)
        row, column = np.indices((rows, columns))
        squares = (row // high * columns + column // wide).ravel()
        most = min(_MOST_PATCHES, max(_MOST_CELLS // timing.bins, 16))
        chosen = np.sort(np.random.default_rng(0).permutation(np.unique(squares))[:most])
        pixels = np.flatnonzero(np.isin(squares, chosen))
        places = np.searchsorted(chosen, squares[pixels]), pixels
        members = sparse.csr_array((np.ones(len(pixels)), places), (len(chosen), rows * columns))
        fullest = np.zeros(timing.bins, np.uint32)
        if binned.counts is None:
            passes = np.outer(members.sum(axis=1), np.arange(timing.bins) >= timing.first_bin)
            photons = binned.photons()
            np.maximum.at(fullest, photons.indices, photons.data)
            return cls((members @ photons).toarray(), passes, len(pixels), fullest)
        sums = np.zeros((2, len(chosen), timing.bins))
        for index in range(rows):
            own, counts = members[:, index * columns : (index + 1) * columns], binned.counts(index)
            sums += [own @ counts[:, kind] for kind in (DETECTIONS, ARMED)]
            fullest = np.maximum(fullest, counts[:, DETECTIONS].max(axis=0))
        return cls(sums[0], sums[1], len(pixels), fullest)

    @property
    def observed(self) -> Array:
        """By bin, whether it was ever armed."""
        return np.asarray(self.passes.any(axis=0))

    @property
    def outside_gate(self) -> Array:
        """The bins round one lit stretch that begins and ends abruptly, as no return does."""
        counts = self.counts.sum(axis=0)
        lit = np.flatnonzero(counts)
        if len(lit) < _FEWEST_GATE_BINS or np.ptp(lit) >= len(lit):
            return np.zeros(len(counts), bool)
        edge = counts[lit[[0, 1, -2, -1]]].reshape(2, 2).max(axis=1).min()
        is_abrupt = edge > max(
            _GATE_EDGE_PHOTONS, _GATE_EDGE_SHARE * np.quantile(counts[lit], 0.25)
        )
        return np.asarray((counts == 0) & self.observed & is_abrupt)

    def closed_bins(self, light: Floats, peaks: Array, width: float) -> Array:
        """The bins that have neither the background `light` of the rest, nor `peaks` of returns."""
        surely_open = peaks | (self.fullest >= _SURELY_OPEN_PHOTONS)
        most = _MOST_STRAY_PHOTONS * max(self.pixels / width, 1)
        counts, passes = self.counts.sum(axis=0), self.passes.sum(axis=0)
        return curves.closed_bins(counts, passes, light, surely_open, most)
