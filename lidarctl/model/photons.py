"""What a TCSPC hands back from one measurement."""

import math
from dataclasses import dataclass

from lidarctl.model.arrays import Array, Counts, Ints


@dataclass(frozen=True)
class TimeTags:
    """Every photon of one measurement, in order of arrival."""

    pulse: Ints
    """Laser pulses since the measurement began."""
    code: Array
    """Time since that pulse as uint16; code i covers `[i, i + 1) × resolution_s`."""
    resolution_s: float
    elapsed_s: float
    records: Counts | None = None
    """The PicoHarp T3 records as read, where the device has them."""
    began_pulse: int | None = None
    """The instrument's own pulse count at `pulse` 0, if the driver has cut off the blind start."""


LONGEST_BLIND_START_S = 0.5e-3
"""A TCSPC may count pulses for a while after a start, yet record no photon."""


def first_live_pulse(first_photon_pulse: int | None, period_s: float) -> int:
    """The first pulse that is surely past the blind start, which a photon proves to be over."""
    cap = math.ceil(LONGEST_BLIND_START_S / period_s)
    return cap if first_photon_pulse is None else min(first_photon_pulse + 1, cap)


@dataclass(frozen=True)
class Histogram:
    """One measurement in histogram mode: photons per code, without their order."""

    counts: Counts
    resolution_s: float
    elapsed_s: float
