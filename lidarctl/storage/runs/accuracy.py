"""When a pixel counts as sure or wrong; and errors against true depths."""

import numpy as np

from lidarctl.inference.posterior.results import LIKELY
from lidarctl.model.arrays import Array, Floats

SURE = 0.99  # The probability from which a result is called sure.
WRONG_BEYOND_M = 0.045  # Three default bins of 100 ps, as is the default tolerance of a confidence.


def is_wrong(depth_m: Floats, truth_m: Floats) -> Array:
    """Of depths alone: off by more than 45 mm, or NaN in either."""
    return ~(np.abs(depth_m - truth_m) <= WRONG_BEYOND_M)


def reports_surface(pixels: Array) -> Array:
    return np.asarray(pixels["confidence"] > pixels["no_return"])


def shows_no_return(pixels: Array) -> Array:
    """Those that pictures show as empty. Others with no likely surface are shown as doubtful."""
    return np.asarray((pixels["visits"] > 0) & (pixels["no_return"] > LIKELY))


def wrong_pixels(pixels: Array, truth_m: Floats) -> Array:
    """Those that report a surface that is off or is not there, and those that miss one."""
    surface = reports_surface(pixels)
    return np.where(np.isfinite(truth_m), ~surface | is_wrong(pixels["depth_m"], truth_m), surface)


def doubt_of(pixels: Array) -> Floats:
    """The chance that a pixel is wrong, by its own confidence."""
    return np.asarray(1 - np.maximum(pixels["confidence"], pixels["no_return"]))


def depth_errors(pixels: Array, truth_m: Floats) -> dict[str, float | None]:
    """The share of all pixels that is wrong, and the RMS error of the surfaces that are right.

    `rmse_m` is the paper's measure: of every true surface, by its best depth however doubtful.
    """
    wrong, errors_m = wrong_pixels(pixels, truth_m), pixels["depth_m"] - truth_m
    right_m, known_m = errors_m[~wrong & np.isfinite(truth_m)], errors_m[np.isfinite(errors_m)]
    return {
        "wrong_share": float(wrong.mean()) if wrong.size else None,
        "precision_m": float(np.sqrt(np.mean(right_m**2))) if right_m.size else None,
        "rmse_m": float(np.sqrt(np.mean(known_m**2))) if known_m.size else None,
        "median_error_m": float(np.median(known_m)) if known_m.size else None,
    }
