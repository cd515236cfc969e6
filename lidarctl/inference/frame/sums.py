"""The sums of all visits to some rows of a frame."""

import numpy as np

from lidarctl.inference.counting.visits import Visits, unpack
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.levelling import add_visit
from lidarctl.model.arrays import Array, Counts, Floats, Ints
from lidarctl.model.jit import kernel


class Sums:
    def __init__(self, model: Model, rows: range, columns: int) -> None:
        self.model, self.rows = model, rows
        self.counts = np.zeros((len(rows), columns, 3, model.bins), np.uint32)
        self.exposure_s = np.zeros((len(rows), columns))
        self.changed = np.zeros((len(rows), columns), bool)
        """Since whoever reads the counts last cleared it."""
        self.revisits = self.changes_of_light = 0
        """The visits after a pixel's first, and those of them in which the light had changed."""
        self._scratch = np.zeros((3, model.bins), np.uint32), np.zeros((4, model.bins))

    def set_row(self, row: int, counts: Counts, exposure_s: Floats) -> None:
        at = row - self.rows.start
        self.counts[at], self.exposure_s[at] = counts, exposure_s
        self.changed[at] = (exposure_s > 0) | counts.any(axis=(1, 2))

    def add(self, visits: Visits) -> None:
        """Visits to other rows are passed over."""
        rows, columns = visits.places[:, 0] - self.rows.start, visits.places[:, 1]
        mine = (rows >= 0) & (rows < len(self.rows)) & (visits.exposure_s > 0)
        where = rows[mine], columns[mine]
        self.revisits += int((self.exposure_s[where] > 0).sum())
        np.add.at(self.exposure_s, where, visits.exposure_s[mine])
        self.changed[where] = True
        pixels = np.where(mine, rows * self.counts.shape[1] + columns, -1)
        packed = pixels, np.array(visits.ends), np.array(visits.packed)
        counts = self.counts.reshape(-1, *self.counts.shape[2:])
        varying = visits.varying or self.model.varying
        self.changes_of_light += _add(self.model, packed, varying, counts, self._scratch)


@kernel
def _add(
    model: Model,
    visits: tuple[Ints, Ints, Array],
    varying: bool,
    counts: Counts,
    scratch: tuple[Counts, Floats],
) -> int:
    (pixels, ends, packed), (visit, windows), changes = visits, scratch, 0
    for i in range(len(pixels)):
        if pixels[i] >= 0:
            unpack(packed, ends[i - 1] if i else 0, ends[i], visit)
            changes += add_visit(model, counts[pixels[i]], visit, varying, windows)
    return changes
