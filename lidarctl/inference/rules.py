"""What a scan is asked to do: which pixels, how the gate moves, and when a pixel is done."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.results import LIKELY
from lidarctl.inference.priors.pixel_prior import Priors
from lidarctl.inference.priors.surroundings import END_OF_SCAN
from lidarctl.model.arrays import Array, Counts, Ints
from lidarctl.model.config import Config, settled
from lidarctl.model.jit import kernel
from lidarctl.model.pulse import Pulse

FIXED, UNIFORM, FREE_RUNNING, THOMPSON, SEARCH, FUNCTION = range(6)
_GATINGS = ("fixed", "uniform", "free-running", "thompson", "search", "function")
_PULSE_CUT_OFF = 0.005  # The share of a pulse's front that may come before its gate.


class PolicySettings(NamedTuple):
    """The rule for the gate and the rule for stopping, which every policy in `policies/` obeys."""

    gating: int
    fixed_gate: int
    lead_bins: int
    """How long before a surface a gate opens, to see the front of its return."""
    exposure_s: float
    """The cap on a pixel's light."""
    stop_below: float
    """The doubt, or the entropy in bits, at which a pixel is done; 0 for none."""
    stop_on_entropy: bool
    seed: int
    stop_sigma_m: float
    """Infinite without a goal for precision."""
    sure_doubt: float
    """The doubt that may be left of a second surface, and of no return under an entropy rule."""
    stop_wrong_share: float = 0.0
    """The share of a swept frame that may be expected wrong; 0 holds each pixel to its rule."""


class Rules(NamedTuple):
    """All that inference assumes and is asked for, during one task."""

    model: Model
    priors: Priors
    policy: PolicySettings


@dataclass(frozen=True, eq=False)
class Task:
    """Pixels for a rig to take, row by row from the top."""

    rules: Rules
    places: Ints
    """`[i, row | column]`."""
    first_order: int = 0
    earlier_counts: Counts | None = None
    """For a second visit to a single pixel: the counts to add to."""
    second_pass: bool = False
    """Whether its time counts against `acquisition.second_pass_ms`."""

    def order(self, index: int) -> int:
        """The place in the scan of the pixel that finishes as number `index` of this task."""
        return self.first_order + index if self.earlier_counts is None else END_OF_SCAN


def build_policy(config: Config, model: Model, pulse: Pulse) -> PolicySettings:
    """The policy of a resolved configuration."""
    acquisition = config.acquisition
    lead_s = -pulse.span_s(_PULSE_CUT_OFF)[0]
    if acquisition.gate_lead_ps is not None:
        lead_s = acquisition.gate_lead_ps / 1e12
    return PolicySettings(
        gating=_GATINGS.index(settled(acquisition.gating)),
        fixed_gate=round(acquisition.fixed_gate_ns / 1e9 / model.bin_width_s) % model.bins,
        lead_bins=min(math.ceil(lead_s / model.bin_width_s - 1e-9), model.bins - 1),
        exposure_s=settled(acquisition.exposure_us) / 1e6,
        stop_below=float(settled(acquisition.stop_below)),
        stop_on_entropy=acquisition.stop_rule == "entropy",
        seed=config.scan.seed,
        stop_sigma_m=(acquisition.stop_sigma_mm or math.inf) / 1e3,
        sure_doubt=model.doubt,
        stop_wrong_share=float(config.resolved().acquisition.stop_wrong_share or 0),
    )


@kernel
def is_done(policy: PolicySettings, results: Array, index: int) -> bool:
    """Whether a `PIXEL` record meets the stopping rule, with a surface or with none."""
    result = results[index]
    if not (math.isnan(result.second_depth_m) or 1 - result.second_confidence < policy.sure_doubt):
        return False
    if result.depth_sigma_m > policy.stop_sigma_m and result.no_return < LIKELY:
        return False
    if policy.stop_on_entropy:
        if result.no_return > LIKELY:  # It is one state, so little entropy does not make it sure.
            return bool(1 - result.no_return < policy.sure_doubt)
        return bool(result.entropy_bits < policy.stop_below)
    return bool(1 - max(result.confidence, result.no_return) < policy.stop_below)


@kernel
def _mark_done(policy: PolicySettings, results: Array, done: Array) -> None:
    for index in range(len(results)):
        done[index] = is_done(policy, results, index)


def are_done(policy: PolicySettings, results: Array) -> Array:
    """`is_done` for a whole table."""
    done = np.zeros(results.shape, bool)
    _mark_done(policy, results.ravel(), done.ravel())
    return done
