"""The scales of pictures, alike in saved figures, exports and the window."""

import numpy as np

from lidarctl.model.arrays import Array, Floats

MOST_NINES = 4.0
NINES_TICKS = ((0.0, "0"), (1.0, "0.9"), (2.0, "0.99"), (3.0, "0.999"), (4.0, "0.9999"))
"""Places on the scale of `nines`, each with its confidence as a label."""
DEPTH_COLOUR_SPAN = (0.1, 0.95)
"""The part of the turbo colours that depths use. Its ends would pass for a dark background."""
NO_RETURN_COLOUR = "#000000"
"""Of pixels with no return. No colour map is used down to its black end."""


def nines(confidence: Array | float) -> Floats:
    """Confidence on a scale that tells sure pixels apart: 0.9 is 1, 0.99 is 2, and so on to 4."""
    return np.asarray(-np.log10(np.maximum(1 - np.asarray(confidence), 10**-MOST_NINES)))


def robust_limits(values: Array, margin: float = 0.005) -> tuple[float, float]:
    """Colour limits that a few outliers cannot stretch: `margin` is the share beyond each."""
    finite = values[np.isfinite(values)]
    low, high = map(float, np.quantile(finite, [margin, 1 - margin])) if finite.size else (0, 1)
    pad = 0.0 if high - low > 1e-6 * abs(high) else 0.05 * abs(high) or 0.5
    return low - pad, high + pad
