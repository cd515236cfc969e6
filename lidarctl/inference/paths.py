"""The order in which pixels are visited. Each path is `[i, row | column]`."""

import math

import numpy as np

from lidarctl.model.arrays import Ints


def _row_by_row(rows: Ints, columns: Ints, serpentine: bool) -> Ints:
    """Row by row, turning round at each end or flying back."""
    path = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).astype(np.int64)
    if serpentine:
        path[1::2] = path[1::2, ::-1].copy()
    return path.reshape(-1, 2)


def full_path(shape: tuple[int, int], serpentine: bool) -> Ints:
    return _row_by_row(np.arange(shape[0]), np.arange(shape[1]), serpentine)


def sparse_path(shape: tuple[int, int], count: int, serpentine: bool) -> Ints:
    """About `count` pixels on an even lattice."""
    rows = int(np.clip(round(math.sqrt(count * shape[0] / shape[1])), 1, shape[0]))
    columns = int(np.clip(round(count / rows), 1, shape[1]))
    return _row_by_row(
        ((np.arange(rows) + 0.5) * shape[0] / rows).astype(np.int64),
        ((np.arange(columns) + 0.5) * shape[1] / columns).astype(np.int64),
        serpentine,
    )
