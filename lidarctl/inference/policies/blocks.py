"""A block is what a policy asks a source to light next, under one gate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lidarctl.model.arrays import Floats, Ints


class Stroke(NamedTuple):
    """Neighbouring pixels of a row, lit one after another. A step is a stroke of one."""

    row: int
    column: int
    """The first to be lit."""
    direction: int
    """1 to the right, −1 to the left, or 0 to hold still."""
    dwell_s: Floats

    @property
    def places(self) -> Ints:
        places = np.full((len(self.dwell_s), 2), self.row)
        places[:, 1] = self.column + self.direction * np.arange(len(places))
        return places

    def split(self, pixels: int) -> tuple["Stroke", "Stroke"]:
        """So many pixels, and the rest."""
        column = self.column + self.direction * pixels
        rest = self._replace(column=column, dwell_s=self.dwell_s[pixels:])
        return self._replace(dwell_s=self.dwell_s[:pixels]), rest


@dataclass(frozen=True, eq=False)
class Block:
    """Which pixels to light, for how long each, and at which gate."""

    strokes: Sequence[Stroke]
    delay_ps: int | None
    """None is free-running."""
    divider: int = 1
    exact: bool = True
    """Otherwise a source may cut the time a little short, where that is quicker."""
    ahead: tuple[int, int] | None = None
    """The pixel that will most likely be next, to which the mirrors may set off at once."""
