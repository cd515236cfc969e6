"""Notices odd rows that are shifted or mirrored against the even ones, as in a two-way scan."""

from typing import Any

import numpy as np

from lidarctl.model.arrays import Floats

_FURTHEST_COLUMNS = 32  # Of the shifts that are tried. Each costs a pass over the picture.
_FEWEST_PIXELS = 16  # A shift that leaves fewer to compare is not judged.


def alignment_notices(
    counts: Any, shape: tuple[int, int], two_way: bool, dwell: float
) -> list[str]:
    """A notice with the option to pass, if such a fault is plain in the depths or the brightness.

    `counts` is a sparse `[pixel, code]`, and `dwell` the laser pulses of one pixel in one frame.
    """
    if shape[0] < 3 or shape[1] < 4:
        return []
    photons = counts.sum(axis=1).reshape(shape).astype(np.float64)
    weighted = counts.astype(np.float64)
    weighted.data *= weighted.indices
    codes = weighted.sum(axis=1).reshape(shape)
    # Photon noise alone makes one arrangement look better than another by about this share.
    margin = 0.05 + 10 / np.sqrt(shape[0] // 2 * shape[1])
    better = max(1 - margin, 0.2)
    for image in (codes / np.where(photons > 0, photons, np.nan), np.sqrt(photons)):
        between = (image[:-2:2] + image[2::2]) / 2
        odd = image[1::2][: len(between)]
        reach = min(shape[1] // 4, _FURTHEST_COLUMNS) if two_way else 0
        misfit = np.array([_misfit(between, odd, shift) for shift in range(-reach, reach + 1)])
        if _misfit(between, odd[:, ::-1], 0) < better * misfit.min():
            option = "--one-way" if two_way else "--two-way"
            return [f"Every second row looks mirrored. Try {option}."]
        best = int(misfit.argmin())
        if misfit[best] < better * misfit[reach] and 0 < best < 2 * reach:
            before, at, after = np.minimum(misfit[best - 1 : best + 2], 1e30)
            apart = best - reach + (before - after) / (2 * (before - 2 * at + after))
            return [
                f"Rows scanned in opposite directions lie {abs(apart):.1f} columns apart, as if "
                f"the mirror trailed its markers. Try --lag-pulses {round(apart * dwell / 2)}."
            ]
    return []


def _misfit(between: Floats, odd: Floats, shift: int) -> float:
    """The mean square difference from the even rows, with the odd ones moved right by `shift`."""
    width = odd.shape[1] - abs(shift)
    differences = between[:, max(shift, 0) :][:, :width] - odd[:, max(-shift, 0) :][:, :width]
    known = np.isfinite(differences)
    return float(np.mean(differences[known] ** 2)) if known.sum() >= _FEWEST_PIXELS else np.inf
