"""When a depth counts as found, sure or wrong; and errors against a simulated scene's truth."""

import numpy as np

from lidarctl.model.arrays import Array, Floats

SURE = 0.99  # The probability from which a result is called sure.
WRONG_BEYOND_M = 0.045  # Three default bins of 100 ps, as is the default tolerance of a confidence.


def is_wrong(depth_m: Floats, truth_m: Floats) -> Array:
    """Off by more than 45 mm, or NaN in either."""
    return ~(np.abs(depth_m - truth_m) <= WRONG_BEYOND_M)


def depth_errors(depth_m: Floats, truth_m: Floats) -> dict[str, float | None]:
    """Over the pixels that have a surface: the share wrong, and the RMS error of the others."""
    surface = np.isfinite(truth_m)
    errors_m = (depth_m - truth_m)[surface]
    right_m = errors_m[~is_wrong(depth_m, truth_m)[surface]]
    known_m = errors_m[np.isfinite(errors_m)]
    return {
        "wrong_share": 1 - right_m.size / errors_m.size if errors_m.size else None,
        "precision_m": float(np.sqrt(np.mean(right_m**2))) if right_m.size else None,
        "median_error_m": float(np.median(known_m)) if known_m.size else None,
    }
