"""A prior from the frame's belief, in a few hundred bytes, as a run stores it.

Results are worked out from these bytes, so a stored pixel's posterior agrees with its result.
Each byte c stands for the number e^(7 − c / 10), but 0 for no prior at all and 255 for zero. One
surface has: the odds of no return, the ambient photons a bin, four signals, their probabilities,
and then the probabilities of the cells.
"""

import math

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.prior import FRAME_LEVELS, SECOND, Prior, new_prior
from lidarctl.inference.priors.density import complete
from lidarctl.model.arrays import Array, Floats32
from lidarctl.model.jit import inline, inner, kernel

_TOP_NATS, _STEP_NATS, _ZERO = 7.0, 0.1, 255
_ODDS, _AMBIENT, _SIGNALS, _WEIGHTS = 0, 1, 2, 2 + FRAME_LEVELS
CODES_BEFORE_CELLS = _WEIGHTS + FRAME_LEVELS
_AMBIENT_PHOTONS = 10.0  # Enough for a pixel with no light, or with none beside its return.
_LEAST_FLAT = 1e-6


@inline
def _code(value: float) -> int:
    return min(max(round((_TOP_NATS - math.log(value + 1e-30)) / _STEP_NATS), 1), _ZERO)


@inline
def _value(code: int) -> float:
    return math.exp(_TOP_NATS - _STEP_NATS * code) * (code != _ZERO)


@inner
def encode(
    by_cell: Floats32, levels: tuple[Floats32, Floats32], odds: float, ambient: float, codes: Array
) -> None:
    """`levels` are the signals and their probabilities. Neither distribution need sum to 1."""
    (signals, weights), total = levels, 0.0
    codes[_ODDS], codes[_AMBIENT] = _code(odds), min(_code(ambient), _ZERO - 1)
    for k in range(FRAME_LEVELS):
        total += weights[k]
    for k in range(FRAME_LEVELS):
        codes[_SIGNALS + k] = min(_code(signals[k]), _ZERO - 1)
        codes[_WEIGHTS + k] = _code(weights[k] / total)
    for d in range(len(by_cell)):
        codes[CODES_BEFORE_CELLS + d] = _code(by_cell[d] / total)


@kernel
def decode(model: Model, codes: Array, prior: Prior) -> None:
    """Of `codes[surface]`. Without a second, that of the first serves for both."""
    prior.ambient[0].level, prior.ambient[0].photons = _value(codes[0, _AMBIENT]), _AMBIENT_PHOTONS
    cells = codes.shape[1] - CODES_BEFORE_CELLS
    bins = -(-model.bins // cells)
    for surface in range(SECOND + 1):
        if surface >= max(model.surfaces, len(codes)):
            break
        own, expected = codes[min(surface, len(codes) - 1)], prior.surfaces[surface]
        odds, density, strongest = _value(own[_ODDS]), prior.depths[surface], 0
        expected.no_return, expected.power, expected.sky_support = odds / (1 + odds), 0.0, 0.0
        for k in range(FRAME_LEVELS):
            expected.levels[k] = _value(own[_SIGNALS + k])
            expected.weights[k] = _value(own[_WEIGHTS + k])
            strongest = k if expected.weights[k] > expected.weights[strongest] else strongest
        # A return may be any amount above the highest level.
        expected.signal = expected.levels[strongest] * (strongest < FRAME_LEVELS - 1)
        before, here = _value(own[-1]), _value(own[CODES_BEFORE_CELLS])
        for cell in range(cells):  # Straight between the cells' centres.
            after = _value(own[CODES_BEFORE_CELLS + (cell + 1) % cells])
            for t in range(cell * bins, min((cell + 1) * bins, model.bins)):
                offset = (t + 0.5) / bins - cell - 0.5
                density[t] = (
                    here + abs(offset) * ((after if offset > 0 else before) - here)
                ) / bins
            before, here = here, after
        complete(model, prior, surface, _LEAST_FLAT)


def decoded(model: Model, codes: Array) -> Prior:
    prior = new_prior(model)
    decode(model, codes, prior)
    return prior
