"""The results of swept rows, from their counts."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from lidarctl.inference.frame.band import Band, Finished
from lidarctl.inference.frame.sums import Sums
from lidarctl.inference.method import Method
from lidarctl.model.arrays import Counts, Floats
from lidarctl.storage.runs.cubes import MOST_THREADS

LightOfRow = Callable[[int], tuple[Counts, Floats] | None]
"""A row's counts and exposures, or None if it has had no light."""


def load_band(method: Method, rows: range, columns: int, light: LightOfRow) -> Band:
    sums = Sums(method.model, rows, columns)
    for row in rows:
        if lit := light(row):
            sums.set_row(row, *lit)
    return method.band(sums)


def finish_band(band: Band, unlit_too: bool) -> Iterator[Finished]:
    """Its belief must be up to date. A pixel without light shows what its neighbours suggest."""
    lit = band.beliefs[0].lit
    if lit.any():
        with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS), "results") as pool:
            band.results(among=False, map_rows=pool.map)
        yield from band.finished(np.ones_like(lit) if unlit_too else lit)
