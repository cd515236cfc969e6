"""Gives each visit to a pixel its own ambient level, where the light has changed between them.

Two gates see different bins. If one of them came at a bright moment, its bins would look like a
surface. So the misses of the brighter visit are raised, and those of the other lowered, until both
have the same level. Those counts are the ones that are stored.
"""

import math

from lidarctl.inference.counting.counts import ARMED, DETECTIONS, total_of
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.unevenness import ambient_of
from lidarctl.model.arrays import Counts, Floats
from lidarctl.model.jit import inline, inner

_LEVELLED_SIGMAS, _CHANGE_SIGMAS = 3.5, 4.0  # For a change to be allowed for, and to be clear.
_SUSPECT_SIGMAS = 2.5
_LEAST_CHANGES, _CHANGING_SHARE = 5, 0.05  # Of the visits.
_LEAST_CHANGE = 0.04  # Ripples of the sensitivity make two gates differ by less.
_FEWEST_PHOTONS = 30
_LEAST_AMBIENT = 0.5  # Photons a period. In less light, every gate sees all bins nearly alike.
_MOST_CHANGE = 3.0


@inner
def add_visit(model: Model, counts: Counts, visit: Counts, varying: bool, scratch: Floats) -> bool:
    """Add to a pixel's counts, in light that is known to be `varying` or not.

    Returns whether the light had clearly changed.
    """
    before = after = common = 1.0
    changed = False
    if model.uneven and _may_differ(model, counts, visit, varying):
        earlier_photons, earlier_passes = ambient_of(model, counts, scratch)
        if earlier_photons >= _FEWEST_PHOTONS:
            photons, passes = ambient_of(model, visit, scratch)
            earlier, level = earlier_photons / earlier_passes, photons / passes
            change, error = abs(math.log(level / earlier)), 1 / photons + 1 / earlier_photons
            lit = photons >= _FEWEST_PHOTONS and min(earlier, level) * model.bins > _LEAST_AMBIENT
            if lit and change < math.log(_MOST_CHANGE):
                changed = change > _CHANGE_SIGMAS * math.sqrt(error) + _LEAST_CHANGE
                if varying or change > _LEVELLED_SIGMAS * math.sqrt(error):
                    before, after = earlier, level
                    common = (earlier_photons + photons) / (earlier_passes + passes)
    if before != after:
        _level(model, counts, before, common)
        _level(model, visit, after, common)
    for kind in range(3):
        for t in range(model.bins):
            counts[kind, t] += visit[kind, t]
    return changed


@inline
def _may_differ(model: Model, counts: Counts, visit: Counts, varying: bool) -> bool:
    """By all photons, a return's included, which is far quicker to tell."""
    earlier, photons = total_of(counts, DETECTIONS), total_of(visit, DETECTIONS)
    if min(earlier, photons) < _FEWEST_PHOTONS or varying:
        return min(earlier, photons) >= _FEWEST_PHOTONS
    ratio = photons * total_of(counts, ARMED) / (earlier * (total_of(visit, ARMED) + 1.0))
    return math.log(ratio) ** 2 > _SUSPECT_SIGMAS**2 * (1 / photons + 1 / earlier)


def is_often(changes: int, revisits: int) -> bool:
    """Whether the light has changed between so many visits that it is taken to vary."""
    return changes >= max(_LEAST_CHANGES, _CHANGING_SHARE * revisits)


@inline
def _level(model: Model, counts: Counts, ambient: float, wanted: float) -> None:
    for t in range(model.bins):
        misses = counts[ARMED, t] - counts[DETECTIONS, t]
        scale = (ambient + model.stray[t]) / (wanted + model.stray[t])
        counts[ARMED, t] = counts[DETECTIONS, t] + round(misses * scale)
