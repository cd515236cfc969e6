"""From a pixel's counts and its prior to its result. Steps, sweeps and files all come here."""

from dataclasses import dataclass

import numpy as np

from lidarctl.inference.counting.counts import coates
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief, new_belief
from lidarctl.inference.posterior.likelihood import set_group, sum_groups
from lidarctl.inference.posterior.masking import ANY_REASON, look_for, unmask
from lidarctl.inference.posterior.prior import FIRST, Prior, copy_prior
from lidarctl.inference.posterior.results import PIXEL
from lidarctl.inference.posterior.surfaces import finish_pixel
from lidarctl.inference.simd import LANES, load
from lidarctl.model.arrays import Array, Counts, Floats
from lidarctl.model.jit import inner, kernel

__all__ = ["coates", "estimate", "estimate_into", "finish_pixel"]


@dataclass(frozen=True, eq=False)
class Estimate:
    result: np.void
    """A `PIXEL` record. Its exposure, order and visits are left for the scan to enter."""
    belief: Belief

    @property
    def prior(self) -> Floats:
        """By bin, summing to 1 less the probability of no return."""
        belief, bins = self.belief, len(self.belief.mask)
        surface = 1 - belief.state["no_return_prior"][0]
        return np.asarray(belief.depth_prior[:bins].astype(np.float64) * surface)

    @property
    def posterior(self) -> Floats:
        """Likewise. Of a pixel's two surfaces, it is that of the one that is still in doubt."""
        state, mass = self.belief.state[0], self.belief.mass[: len(self.belief.mask)]
        return np.asarray(mass.astype(np.float64) / (state["surface"] + state["no_return_mass"]))


def estimate(model: Model, counts: Array, prior: Prior) -> Estimate:
    """Depends on nothing but its arguments, and changes none of them."""
    belief, results = new_belief(model), np.zeros(1, PIXEL)
    estimate_into(model, np.ascontiguousarray(counts, np.uint32), prior, belief, results, 0)
    return Estimate(results[0], belief)


@kernel
def estimate_into(
    model: Model, counts: Counts, prior: Prior, belief: Belief, results: Array, index: int
) -> None:
    """`estimate` for kernels, which allocate nothing. It overwrites `belief` and one result."""
    start_belief(model, counts, prior, belief)
    finish_pixel(model, belief, results, index)


@inner
def start_belief(model: Model, counts: Counts, prior: Prior, belief: Belief) -> None:
    """Give a belief these counts and this prior. Until a rebuild, its posterior is the prior."""
    for kind in range(3):
        for t in range(model.bins):
            belief.counts[kind, t] = counts[kind, t]
    copy_prior(prior, belief.prior)
    unmask(belief, ANY_REASON)
    look_for(belief, FIRST)
    for d in range(0, len(belief.depth_prior), LANES):
        set_group(belief, d // LANES, load(belief.depth_prior, d))
    sum_groups(belief)
    state = belief.state[0]
    state.no_return_mass, state.ambient = state.no_return_prior / (1 - state.no_return_prior), 0.0
