"""What is reported of each pixel, as one record of a table `[row, column]`."""

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.timing import Value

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
        ("signal_sigma_per_pulse", "<f8"),
        ("second_depth_sigma_m", "<f8"),
        ("second_signal_sigma_per_pulse", "<f8"),
    ]
)
"""One pixel's result. Journals store it as it is, so a change needs a new format version."""

MAP_NAMES: tuple[str, ...] = PIXEL.names or ()
SECOND_MAP_NAMES = tuple(name for name in MAP_NAMES if name.startswith("second_"))
SINCE_FORMAT_4 = MAP_NAMES[MAP_NAMES.index("signal_sigma_per_pulse") :]


def unscanned(shape: tuple[int, ...]) -> Array:
    """A table of pixel results with nothing in it."""
    pixels = np.zeros(shape, PIXEL)
    for name in ("depth_m", "entropy_bits", "signal_per_pulse", "ambient_per_ns", "depth_sigma_m"):
        pixels[name] = np.nan
    for name in ("second_depth_m", *SINCE_FORMAT_4):
        pixels[name] = np.nan
    pixels["order"] = -1
    return pixels


def reflectance(signal_per_pulse: Value, depth_m: Value) -> Value:
    """The photons a pulse that a surface would return from 1 m, by the inverse square of range."""
    return signal_per_pulse * depth_m**2
