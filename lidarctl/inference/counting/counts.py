"""What is counted for a pixel: detections, armed cycles and gates in each bin."""

from dataclasses import dataclass

import numpy as np

from lidarctl.model.arrays import Counts, Floats, Ints


@dataclass(frozen=True, eq=False)
class Counted:
    """What one step or stroke gave. If it was spoilt, its pixels come back with nothing."""

    places: Ints
    exposure_s: Floats
    counts: Counts
    """`[i, detections | armed | gates, bin]`."""

    @classmethod
    def nothing(cls, places: Ints, bins: int) -> "Counted":
        return cls(places, np.zeros(len(places)), np.zeros((len(places), 3, bins), np.uint32))
