"""How weak a return a pixel's "no return" rules out."""

from collections.abc import Callable

import numpy as np

from lidarctl.inference.counting.counts import ARMED
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief, new_belief
from lidarctl.inference.posterior.evidence import poisson_nats
from lidarctl.inference.posterior.results import LIKELY
from lidarctl.inference.posterior.unevenness import weigh_background
from lidarctl.model.arrays import Array, Counts, Ints
from lidarctl.model.jit import kernel

CountsOf = Callable[[int, int], Counts]
"""A pixel's `[detections | armed | gates, bin]`, by row and column."""

LONE_NATS, WIDE_NATS = 4.0, 1.0
"""With this much evidence to expect in a pixel, a surface is seldom overlooked: if it fills only
that pixel, and if it fills many, whose evidence the neighbours prior adds up."""
_MOST_DEPTHS = 0.75  # The share of the range window in which a signal must be ruled out.
_SKY_SAMPLE = 12


def sample(chosen: Array, count: int) -> Ints:
    """The places of at most so many of the chosen pixels."""
    places = np.argwhere(chosen)
    return places[np.random.default_rng(0).choice(len(places), min(count, len(places)), False)]


def weakest_in_sky(
    model: Model, pixels: Array, counts_of: CountsOf, nats: float = LONE_NATS
) -> float | None:
    """In photons a pulse, for a usual one of the pixels with no return. None if there is none."""
    places = sample(pixels["no_return"] > LIKELY, _SKY_SAMPLE).tolist()
    signals = [
        weakest_ruled_out(model, counts_of(r, c), pixels["ambient_per_ns"][r, c], nats)
        for r, c in places
    ]
    return float(np.median(signals)) if signals else None


def weakest_ruled_out(
    model: Model, counts: Counts, ambient_per_ns: float, nats: float = LONE_NATS
) -> float:
    """The signal that a pixel's counts would have shown at most depths in the window."""
    belief = new_belief(model)
    if model.uneven:  # Ripples limit what any exposure can rule out.
        belief.counts[:] = counts
        _weigh(model, belief)
    trusted = np.sort((counts[ARMED] * belief.weight)[model.allowed[: model.bins] > 0])
    passes = trusted[int((1 - _MOST_DEPTHS) * len(trusted))]
    ambient, signals = ambient_per_ns * model.bin_width_s * 1e9, np.geomspace(1e-7, 100, 200)
    returns = np.outer(signals, model.taps)
    evidence = passes * poisson_nats(ambient + returns, -returns).sum(axis=1)
    return float(np.interp(nats, evidence, signals))


@kernel
def _weigh(model: Model, belief: Belief) -> None:
    weigh_background(model, belief)
