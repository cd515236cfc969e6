"""A researcher's own gate policy: what it sees of a pixel, and what its answer means."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lidarctl.inference.counting.counts import ARMED, DETECTIONS, GATES
from lidarctl.inference.posterior.belief import Belief
from lidarctl.model.arrays import Floats, Ints
from lidarctl.model.errors import InputError
from lidarctl.model.timing import Timing


@dataclass(frozen=True, eq=False)
class LivePixel:
    """The pixel whose next gate is to be chosen. Arrays are by bin."""

    row: int
    column: int
    range_m: Floats
    """Of each bin's centre. It wraps if the rig has a time zero."""
    posterior: Floats
    """Given that there is a surface, so it sums to 1."""
    no_return: float
    detections: Ints
    armed: Ints
    gates: Ints
    exposure_s: float
    lead_m: float
    """How far before a surface a gate must open to see all of its return, on this rig."""


GatingFunction: TypeAlias = Callable[[LivePixel], float | None]
"""Returns the range at which the gate is to open, modulo the period, or None to run freely."""


def ask_for_gate(
    function: GatingFunction,
    belief: Belief,
    timing: Timing,
    *,
    place: tuple[int, int],
    exposure_s: float,
    lead_bins: int,
) -> int | None:
    """The bin that `function` chooses, or None to run freely."""
    state, mass = belief.state[0], belief.mass[: timing.bins].astype(np.float64)
    pixel = LivePixel(
        *place,
        timing.bin_ranges_m(),
        mass / mass.sum(),
        float(state["no_return_mass"] / (state["surface"] + state["no_return_mass"])),
        belief.counts[DETECTIONS].copy(),
        belief.counts[ARMED].copy(),
        belief.counts[GATES].copy(),
        exposure_s=exposure_s,
        lead_m=lead_bins * timing.bin_m,
    )
    range_m: object = function(pixel)
    if range_m is None:
        return None
    if isinstance(range_m, np.ndarray) and range_m.size == 1:
        range_m = range_m.item()
    if not isinstance(range_m, numbers.Real) or not math.isfinite(range_m):
        raise InputError(
            f"The gating function returned {range_m!r}. Return a range in metres, or None to run "
            "freely."
        )
    return int(timing.position(float(range_m))) % timing.bins
