"""A second surface in low flux: the photons of one surface are set aside, and the rest searched."""

import math
from collections.abc import Callable

import numpy as np

from lidarctl.model.arrays import Array, Floats
from lidarctl.model.pulse import Pulse
from lidarctl.reconstruction.binning import Histograms
from lidarctl.reconstruction.low_flux.estimator import FEWEST_POOLED, LowFlux
from lidarctl.reconstruction.low_flux.sky import sky_guide

_LEAST_NO_SECOND = 0.5
_FAINTEST_SHARE = 0.01  # Of the first's photons. Afterpulses and a pulse's tail reach as much.


class Peeler:
    """`model_without(bins)` gives an estimator for pixels that have had so many bins taken out."""

    def __init__(self, model_without: Callable[[int], LowFlux], pulse: Pulse) -> None:
        whole = model_without(0)
        self._model_without, self._timing = model_without, whole.timing
        front, back = (time_s / self._timing.bin_width_s for time_s in pulse.span_s(1e-4))
        # What lies within the tolerance is the same surface.
        front, back = min(front, -whole.tolerance_bins), max(back, whole.tolerance_bins)
        room = (self._timing.bins - self._timing.window[0]) // 2
        self._front = max(math.floor(front) - 1, -room // 2)
        self._hidden = min(math.ceil(back) + 2 - self._front, room)

    def _without(self, photons: Histograms, positions: Floats) -> Histograms:
        starts = np.repeat(np.floor(positions) + self._front, np.diff(photons.indptr))
        late = photons.indices - starts
        if self._timing.wraps:
            late %= self._timing.bins
        rest = photons.copy()
        rest.data[(late >= 0) & (late < self._hidden)] = 0
        rest.eliminate_zeros()
        return rest

    def second(self, photons: Histograms, first: Array) -> Array:
        """The `ESTIMATE` of another surface in each pixel, given that of the `first`."""
        model, rest = self._model_without(self._hidden), self._without(photons, first["position"])
        if len(first) >= FEWEST_POOLED:
            model.learn_prior(rest)
        model.learn_levels(rest)
        second = model.estimate(rest, sky_guide(model, rest, _LEAST_NO_SECOND))
        real = second["signal_photons"] > _FAINTEST_SHARE * first["signal_photons"]
        second["confidence"] *= real
        second["position"][~real | (second["no_return"] > 0.99)] = np.nan
        return second

    def both(
        self, photons: Histograms, first: Array, like: LowFlux, guide: Floats | None
    ) -> tuple[Array, Array]:
        """The stronger surface and the weaker, given the estimates that `like` made of one."""
        second = self.second(photons, first)
        first, two = first.copy(), np.flatnonzero(second["confidence"] > 0.5)
        if len(two):  # The first need no longer compete with the second.
            model = self._model_without(self._hidden)
            model.prior, own = like.prior, None if guide is None else guide[two]
            rest = self._without(photons[two], second["position"][two])
            model.learn_levels(rest, own)
            first[two] = model.estimate(rest, own)
            first["photons"][two] = photons[two].sum(axis=1)
            swap = two[second["signal_photons"][two] > first["signal_photons"][two]]
            second["photons"] = first["photons"]
            first[swap], second[swap] = second[swap], first[swap]
        return first, second
