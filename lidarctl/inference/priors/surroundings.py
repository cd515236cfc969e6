"""The finished pixels round one pixel, from which its prior is made."""

from typing import Any, NamedTuple

from lidarctl.inference.model import Model
from lidarctl.model.arrays import Array
from lidarctl.model.jit import inline

END_OF_SCAN = 2**31 - 1
"""As an order: later than every first visit. A second visit has it, and so sees every pixel."""
SURFACE_SHARE = 0.75
"""Of the prior that is kept for the unexpected, the part for a surface. No return has the rest."""


class Surroundings(NamedTuple):
    pixels: Array
    """Every result so far, `[row, column]`."""
    row: int
    column: int
    order: int
    """The pixel's place in the scan. Only pixels of a lower order count as known."""


@inline
def order_at(around: Surroundings, down: int, across: int) -> int:
    """A neighbour's place in the scan; -1 if it is unknown, off the image, or the pixel itself."""
    row, column, shape = around.row + down, around.column + across, around.pixels.shape
    if (down or across) and 0 <= row < shape[0] and 0 <= column < shape[1]:
        order: int = around.pixels[row, column].order
        if order < around.order:
            return order
    return -1


@inline
def neighbour(around: Surroundings, down: int, across: int) -> Any:
    """Its `PIXEL` record. Ask `order_at` first."""
    return around.pixels[around.row + down, around.column + across]


@inline
def heading(around: Surroundings) -> int:
    """1 if the scan reached this pixel going right, else -1."""
    left, right = order_at(around, 0, -1), order_at(around, 0, 1)
    return 1 if left > right or (left == right and around.column == 0) else -1


@inline
def position_of(model: Model, depth_m: float) -> float:
    """In bins, and not wrapped round the period."""
    return depth_m / model.bin_m + model.zero_bins
