"""How far a mirror trails, from the rows of a two-way scan."""

from typing import Any

import numpy as np

from lidarctl.model.arrays import Floats

_FURTHEST_COLUMNS = 32


def lag_columns(counts: Any, shape: tuple[int, int]) -> float:
    """By which even rows lie too far right, and odd rows left; 0 unless it is plain to see.

    `counts` is a sparse `[pixel, code]`. Both depth and brightness are compared.
    """
    reach = min(shape[1] // 4, _FURTHEST_COLUMNS)
    if shape[0] < 3 or not reach:
        return 0.0
    photons = counts.sum(axis=1).reshape(shape).astype(np.float64)
    weighted = counts.astype(np.float64)
    weighted.data *= weighted.indices
    mean_code = weighted.sum(axis=1).reshape(shape) / np.where(photons > 0, photons, np.nan)
    shifts = np.arange(-reach, reach + 1)
    # Photon noise alone makes one shift look better than another by about this share.
    margin = 0.05 + 8 / np.sqrt(shape[0] // 2 * (shape[1] - reach))
    for image in (mean_code, np.sqrt(photons)):
        misfit = np.array([_misfit(image, shift) for shift in shifts.tolist()])
        best = int(misfit.argmin())
        if misfit[best] < max(1 - margin, 0.2) * misfit[reach] and 0 < best < 2 * reach:
            before, at, after = misfit[best - 1 : best + 2]
            return float(shifts[best] + (before - after) / (2 * (before - 2 * at + after))) / 2
    return 0.0


def _misfit(image: Floats, shift: int) -> float:
    """Between odd rows moved right by `shift`, and the mean of the rows above and below."""
    between = (image[:-2:2] + image[2::2]) / 2
    odd, width = image[1::2][: len(between)], image.shape[1] - abs(shift)
    differences = between[:, max(shift, 0) :][:, :width] - odd[:, max(-shift, 0) :][:, :width]
    known = np.isfinite(differences)
    return float(np.mean(differences[known] ** 2)) if known.sum() >= 16 else np.inf
