"""One pixel's counts and posterior, for people to look at."""

import math
from dataclasses import dataclass

import numpy as np

from lidarctl.inference.counting.counts import coates
from lidarctl.inference.estimate import estimate
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.prior import Prior
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.timing import Timing

ESTIMATES = (
    "depth_m",
    "confidence",
    "no_return",
    "entropy_bits",
    "signal_per_pulse",
    "ambient_per_ns",
    "second_depth_m",
    "second_confidence",
    "depth_sigma_m",
    "second_depth_sigma_m",
    "signal_sigma_per_pulse",
)
"""The fields that a view shares with a pixel's result."""


@dataclass(frozen=True, eq=False)
class PixelView:
    """Everything about one pixel, finished or not. Arrays are by bin."""

    row: int
    column: int
    range_m: Floats
    """Of each bin's centre. It wraps if the rig has a time zero."""
    prior: Floats
    posterior: Floats
    """Sums to 1 less the probability of no return."""
    detections: Ints
    armed: Ints
    gates: Ints
    """How many cycles opened in each bin."""
    depth_m: float
    confidence: float
    no_return: float
    entropy_bits: float
    signal_per_pulse: float
    ambient_per_ns: float
    exposure_s: float
    stray_per_pulse: Floats | None = None
    """The bench's own light, where a scan has looked for it. It is NaN where it hides the scene."""
    second_depth_m: float = math.nan
    second_confidence: float = 0.0
    """Of the weaker surface, if two were asked for. The posterior is that of the stronger."""
    depth_sigma_m: float = math.nan
    second_depth_sigma_m: float = math.nan
    signal_sigma_per_pulse: float = math.nan

    @property
    def transient(self) -> Floats:
        """Coates' estimate, in photons a pulse."""
        return coates(self.detections, self.armed)


def view_of(
    model: Model,
    timing: Timing,
    counts: Array,
    prior: Prior,
    *,
    place: tuple[int, int],
    exposure_s: float,
) -> PixelView:
    """The pixel as it stands. Watching it does not change its result."""
    drawn = estimated = estimate(model, counts, prior)
    if model.surfaces == 2:  # The posterior may have turned to the second.
        drawn = estimate(model._replace(surfaces=1), counts, prior)
    detections, armed, gates = drawn.belief.counts
    return PixelView(
        row=int(place[0]),
        column=int(place[1]),
        range_m=timing.bin_ranges_m(),
        prior=drawn.prior,
        posterior=drawn.posterior,
        detections=detections,
        armed=armed,
        gates=gates,
        exposure_s=exposure_s,
        stray_per_pulse=np.where(model.set_aside, np.nan, model.stray) if model.uneven else None,
        **{name: float(estimated.result[name]) for name in ESTIMATES},
    )
