"""Setting a surface aside, so that the posterior can turn to another.

The bins under its return are left out of the counts. Those behind it need no correction for its
shadow, as they count only the cycles that got past it.
"""

import math

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.posterior.peak import wrap
from lidarctl.model.jit import inline, inner

OUTSIDE, OTHER_SURFACE, LOUD = 1, 2, 4
"""Why a bin is ignored: a surface just outside the range window, the pixel's other surface, or
more light than ambient farther outside the window."""
_PRIOR_LEFT = 1e-6  # Not 0, or a narrow window could be left with no hypothesis.


@inner
def set_aside(model: Model, belief: Belief, position: float, signal: float, reason: int) -> None:
    """Ignore a return's bins. The stronger it is, the farther its skirts reach past the taps."""
    skirt = math.ceil(model.sigma_bins * (1 + 0.2 * math.log1p(signal)))
    first = math.floor(position) % model.bins + model.first_tap - skirt
    for t in range(first, first + min(len(model.taps) + 2 * skirt, model.bins)):
        belief.ignored[t % model.bins] |= reason
    belief.state[0].aside |= reason


@inner
def take_back(belief: Belief, reasons: int) -> None:
    state = belief.state[0]
    if state.aside & reasons:
        state.aside &= ~reasons
        for t in range(len(belief.ignored)):
            belief.ignored[t] &= ~reasons


@inner
def look_for(belief: Belief, sought: int) -> None:
    """Take up the prior of the `FIRST` or `SECOND` surface, less the depths that are set aside."""
    state, expected, prior = belief.state[0], belief.expected[sought], belief.prior
    state.sought, state.no_return_prior = sought, expected.no_return
    for d in range(len(prior)):
        prior[d] = belief.depth_priors[sought, d]
    if state.aside & ~LOUD:
        for d in range(len(belief.ignored)):
            if belief.ignored[d] & ~LOUD:
                prior[d] *= _PRIOR_LEFT


@inline
def is_ignored(belief: Belief, t: int) -> bool:
    return bool(belief.ignored[wrap(t, len(belief.ignored))])
