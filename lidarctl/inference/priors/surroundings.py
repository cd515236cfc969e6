"""A pixel's place in a scan, from which it sees the neighbours that came before it."""

from typing import Any, NamedTuple

from lidarctl.inference.model import Model
from lidarctl.model.arrays import Array
from lidarctl.model.jit import inline


class Site(NamedTuple):
    pixels: Array
    """Every result so far, `[row, column]`."""
    row: int
    column: int
    before: int
    """Only pixels of a lower `order` are known."""


@inline
def order_at(site: Site, down: int, across: int) -> int:
    """A neighbour's place in the scan; -1 if it is unknown, off the image, or the pixel itself."""
    row, column, shape = site.row + down, site.column + across, site.pixels.shape
    if (down or across) and 0 <= row < shape[0] and 0 <= column < shape[1]:
        order: int = site.pixels[row, column].order
        if order < site.before:
            return order
    return -1


@inline
def neighbour(site: Site, down: int, across: int) -> Any:
    """Its `PIXEL` record. Ask `order_at` first."""
    return site.pixels[site.row + down, site.column + across]


@inline
def heading(site: Site) -> int:
    """1 if the scan reached this pixel going right, else -1."""
    left, right = order_at(site, 0, -1), order_at(site, 0, 1)
    return 1 if left > right or (left == right and site.column == 0) else -1


@inline
def position_of(model: Model, depth_m: float) -> float:
    """In bins, and not wrapped round the period."""
    return depth_m / model.bin_m + model.zero_bins
