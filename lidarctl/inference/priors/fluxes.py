"""What the neighbours suggest for a pixel's signal and ambient levels.

A pale patch returns more of the laser and more sunlight alike, so a pixel's own ambient level
hints at its signal. How closely the one follows the other is learnt during the scan.
"""

import math

from lidarctl.inference.model import Model
from lidarctl.inference.posterior.prior import FIRST, Prior
from lidarctl.inference.posterior.results import FOUND, LIKELY
from lidarctl.inference.priors.surroundings import Surroundings, neighbour, order_at
from lidarctl.model.arrays import Floats
from lidarctl.model.jit import inner

_MEMORY_STEPS = 2000.0  # The regression forgets over this many pairs of pixels.
_LEAST_STEP = 0.3  # In log ambient. Smaller steps between pixels are mostly noise.
_LEAST_POWER = 0.2  # A weaker dependence of the signal on ambient light is taken as none.
_LEAST_VARIANCE, _PIXEL_VARIANCE = 0.01, 0.02
"""Of the ambient level, relative: what even uniform neighbours leave, and one neighbour's noise."""


@inner
def hint_fluxes(model: Model, steps: Floats, prior: Prior, around: Surroundings) -> None:
    """Pool the signal and ambient levels of the pixels around."""
    hint, expected = prior.ambient[0], prior.surfaces[FIRST]
    power = min(steps[0] / (steps[1] + 1), 1.0)
    power = power if power > _LEAST_POWER else 0.0
    signal = lit = ambient = square = count = 0.0
    for down in range(-2, 3):
        for across in range(-2, 3):
            if order_at(around, down, across) >= 0:
                other, weight = neighbour(around, down, across), 1 / (down**2 + across**2)
                level = other.ambient_per_ns * model.bin_width_s * 1e9
                count, ambient = count + weight, ambient + weight * level
                square += weight * level * level
                # By exposure: a pixel that stopped early did so because its signal looked high.
                weight *= other.exposure_s * (1 - other.no_return) * (other.no_return < LIKELY)
                signal += weight * other.signal_per_pulse
                lit += weight * level**power if power else weight
    if lit > 0:
        expected.signal, expected.power = signal / lit, power
    if count > 0:
        hint.level = ambient / count
        variance = max(square / count / hint.level**2 - 1, 0.0)
        hint.photons = 1 / (_LEAST_VARIANCE + _PIXEL_VARIANCE / count + 2 * variance)


@inner
def learn_fluxes(steps: Floats, around: Surroundings) -> None:
    """Add a finished pixel to the regression of steps in log signal on steps in log ambient.

    `steps` holds the sums of their product and of the latter's square.
    """
    pixel = neighbour(around, 0, 0)
    for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        if order_at(around, down, across) >= 0:
            other = neighbour(around, down, across)
            step = math.log(pixel.ambient_per_ns / other.ambient_per_ns)
            if abs(step) > _LEAST_STEP and min(pixel.confidence, other.confidence) > FOUND:
                ratio = (pixel.signal_per_pulse + 1e-9) / (other.signal_per_pulse + 1e-9)
                steps[0] += step * math.log(ratio) - steps[0] / _MEMORY_STEPS
                steps[1] += step * step - steps[1] / _MEMORY_STEPS
