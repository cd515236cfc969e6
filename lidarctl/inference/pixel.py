"""The start and the end of a visit to a pixel, the same on every rig."""

from lidarctl.inference import simd
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.ambient import FEW_CYCLES
from lidarctl.inference.posterior.belief import Belief
from lidarctl.inference.posterior.likelihood import set_block, sum_blocks
from lidarctl.inference.priors.pixel_prior import EVERY_PIXEL, Priors, learn_pixel, set_prior
from lidarctl.inference.random_numbers import seed_stream
from lidarctl.inference.simd import LANES
from lidarctl.model.arrays import Array, Counts
from lidarctl.model.jit import kernel


@kernel
def start_visit(
    model: Model,
    priors: Priors,
    belief: Belief,
    pixels: Array,
    row: int,
    column: int,
    order: int,
    seed: int,
    counts: Counts,
) -> None:
    """Give the belief a pixel's prior and these counts. `order` is its place in the scan."""
    state, depths = belief.state[0], len(belief.prior)
    again = order == EVERY_PIXEL
    visit = pixels[row, column].visits if again else 0
    seed_stream(belief.stream, seed, (visit << 40) + row * pixels.shape[1] + column)
    for kind in range(3):
        for t in range(model.bins):
            belief.counts[kind, t] = counts[kind, t]
    for t in range(model.bins):
        belief.armed_steps[t] = 0
    set_prior(model, priors, belief, pixels, row, column, order)
    for d in range(0, depths, LANES):
        set_block(belief, d // LANES, simd.load(belief.prior, d))
    sum_blocks(belief)
    state.no_return = state.no_return_prior / (1 - state.no_return_prior)
    state.ambient, state.next_check = 0.0, 0
    state.cycles = pixels[row, column].cycles if again else 0
    # Without a hint, the first few cycles only gather an ambient level to update with.
    state.next_rebuild = 0 if state.ambient_hint > 0 else FEW_CYCLES


@kernel
def store_visit(
    model: Model,
    priors: Priors,
    pixels: Array,
    row: int,
    column: int,
    order: int,
    results: Array,
    index: int,
    exposure_s: float,
) -> None:
    """Complete `results[index]`, enter it in the scan, and let the priors learn from it."""
    result, earlier, again = results[index], pixels[row, column], order == EVERY_PIXEL
    result.exposure_s = exposure_s + earlier.exposure_s
    result.visits = earlier.visits + 1
    result.order = earlier.order if again else order
    pixels[row, column] = result
    if not again:
        learn_pixel(model, priors, pixels, row, column)
