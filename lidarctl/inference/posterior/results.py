"""What is reported of each pixel, as one record of a table `[row, column]`."""

import numpy as np

from lidarctl.model.arrays import Array

LIKELY, FOUND = 0.5, 0.9
"""The probabilities above which a result counts as likely, and as settled for its neighbours."""

PIXEL = np.dtype(
    [
        ("depth_m", "<f8"),
        ("confidence", "<f8"),
        ("entropy_bits", "<f8"),
        ("signal_per_pulse", "<f8"),
        ("ambient_per_ns", "<f8"),
        ("exposure_s", "<f8"),
        ("depth_sigma_m", "<f8"),
        ("no_return", "<f8"),
        ("cycles", "<i8"),
        ("order", "<i4"),  # Place in the scan's sequence; -1 until scanned.
        ("visits", "<i4"),
        ("second_depth_m", "<f8"),
        ("second_confidence", "<f8"),
        ("second_signal_per_pulse", "<f8"),
    ]
)
"""One pixel's result. Journals store it as it is, so a change needs a new format version."""

MAP_NAMES: tuple[str, ...] = PIXEL.names or ()
SECOND_MAP_NAMES = tuple(name for name in MAP_NAMES if name.startswith("second_"))


def unscanned(shape: tuple[int, ...]) -> Array:
    """A table of pixel results with nothing in it."""
    pixels = np.zeros(shape, PIXEL)
    for name in ("depth_m", "entropy_bits", "signal_per_pulse", "ambient_per_ns", "depth_sigma_m"):
        pixels[name] = np.nan
    pixels["second_depth_m"], pixels["order"] = np.nan, -1
    return pixels
