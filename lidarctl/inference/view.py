"""One pixel's counts and posterior, for people to look at."""

from dataclasses import dataclass

import numpy as np

from lidarctl.inference.counting.counts import ARMED, DETECTIONS, GATES, coates
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.posterior.surfaces import finish_pixel
from lidarctl.model.arrays import Floats, Ints
from lidarctl.model.timing import Timing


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

    @property
    def transient(self) -> Floats:
        """Coates' estimate, in photons a pulse."""
        return coates(self.detections, self.armed)


def view_of(
    model: Model, timing: Timing, belief: Belief, row: int, column: int, exposure_s: float
) -> PixelView:
    """Conclude on a copy, so that watching a pixel does not change its result."""
    belief = Belief._make(array.copy() for array in belief)
    results = unscanned((1,))
    finish_pixel(model, belief, results, 0)
    state, result = belief.state[0], results[0]
    if model.surfaces == 2:  # The posterior may have turned to the second.
        finish_pixel(model._replace(surfaces=1), belief, unscanned((1,)), 0)
    return PixelView(
        row=int(row),
        column=int(column),
        range_m=timing.bin_ranges_m(),
        prior=belief.prior[: model.bins].astype(np.float64) * (1 - state["no_return_prior"]),
        posterior=belief.mass[: model.bins].astype(np.float64)
        / (state["surface"] + state["no_return"]),
        detections=belief.counts[DETECTIONS],
        armed=belief.counts[ARMED],
        gates=belief.counts[GATES],
        depth_m=float(result["depth_m"]),
        confidence=float(result["confidence"]),
        no_return=float(result["no_return"]),
        entropy_bits=float(result["entropy_bits"]),
        signal_per_pulse=float(result["signal_per_pulse"]),
        ambient_per_ns=float(result["ambient_per_ns"]),
        exposure_s=exposure_s,
    )
