"""A run's model, policy and priors, derived from its header and its pixels alone.

So a resumed scan, and the inspection of a saved pixel, see what the original scan saw.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from lidarctl.inference.background import Background
from lidarctl.inference.frame.band import Band
from lidarctl.inference.frame.sums import Sums
from lidarctl.inference.model import Model, build_model
from lidarctl.inference.posterior.prior import Prior
from lidarctl.inference.posterior.results import FOUND
from lidarctl.inference.priors.coded import decoded
from lidarctl.inference.priors.depth_map import DepthMap
from lidarctl.inference.priors.pixel_prior import (
    NEIGHBOURS_PRIOR,
    Priors,
    build_priors,
    learn_from,
    prior_of,
)
from lidarctl.inference.priors.surroundings import END_OF_SCAN, Surroundings
from lidarctl.inference.rules import Rules, build_policy
from lidarctl.inference.view import ESTIMATES, PixelView, view_of
from lidarctl.model.arrays import Array, Counts, Floats, Ints
from lidarctl.model.config import Config
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import Timing

_STAGES = (16, 64, 256, 1024, 4096, 16384, 65536)
"""After so many pixels, a scan adapts its prior of no return to the share that has none."""


class Method:
    def __init__(
        self,
        config: Config,
        timing: Timing,
        pulse: Pulse,
        inputs: Mapping[str, Array],
        ambient_per_ns: float | None,
    ) -> None:
        self._config, self._timing = config, timing.within(config.inference.range_m)
        self.model = build_model(config, timing, pulse, ambient_per_ns, Background.of(inputs))
        self.policy = build_policy(config, self.model, pulse)
        self._map: DepthMap | None = None
        self.first_pass: Ints = np.empty((0, 2), np.int64)
        """The pixels taken with a uniform prior, to fit a depth map to."""
        if "prior/depth" in inputs:
            self._map = DepthMap(inputs, config.prior, config.grid())
            if self._map.needs_first_pass:
                self.first_pass = self.path(self._map.first_pass_pixels)

    def automatic(self) -> dict[str, float]:
        """What it has chosen for the settings that are still at auto."""
        if self._config.acquisition.gate_lead_ps is not None:
            return {}
        lead_ps = self.policy.lead_bins * self._timing.bin_width_s * 1e12
        return {"acquisition.gate_lead_ps": round(lead_ps, 1)}

    def path(self, count: int) -> Ints:
        """About `count` pixels on an even lattice, in scanning order: `[i, row | column]`."""
        height, width = self._config.grid().shape
        rows = int(np.clip(round(math.sqrt(count * height / width)), 1, height))
        columns = int(np.clip(round(count / rows), 1, width))
        axes = ((np.arange(n) + 0.5) * side / n for n, side in ((rows, height), (columns, width)))
        path = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).astype(np.int64)
        if self._config.scan.order == "serpentine":
            path[1::2] = path[1::2, ::-1].copy()
        return path.reshape(-1, 2)

    def band(self, sums: Sums) -> Band:
        """The frame's belief about the rows of these sums."""
        return Band(self._config, self._timing, sums, self._map)

    def uniform_priors(self) -> Priors:
        return build_priors(self._config.updated({"prior.kind": "uniform"}), self.model)

    def uniform_rules(self) -> Rules:
        return Rules(self.model, self.uniform_priors(), self.policy)

    def depth_map(self, pixels: Array) -> tuple[Floats, Floats] | None:
        """Depth and uncertainty from the prior file, if there is one that can be used."""
        measured_m, where = np.full(pixels.shape, np.nan), tuple(self.first_pass.T)
        sure = pixels["confidence"][where] >= FOUND
        measured_m[where] = np.where(sure, pixels["depth_m"][where], np.nan)
        return self._map.depth_and_sigma_m(measured_m) if self._map else None

    def priors(self, pixels: Array, before: int = END_OF_SCAN) -> Priors:
        """The priors as they stood at a place in the scan."""
        priors = build_priors(self._config, self.model, *(self.depth_map(pixels) or ()))
        if self._map and self._map.is_earlier_run:
            priors = priors._replace(map_is_earlier_run=True)
        order = pixels["order"]
        places = np.argwhere((order >= len(self.first_pass)) & (order < before))
        if len(places):
            learn_from(self.model, priors, pixels, places[np.argsort(order[tuple(places.T)])])
        return priors

    def stage(self, priors: Priors, pixels: Array, order: int) -> tuple[Model, int]:
        """The model for a place in the scan, and the place before which it holds.

        About `stop_below` of the pixels with nothing to see become sure of noise. Where such pixels
        are the rule, no return must be expected, or noise would be much of what is found. The
        neighbours prior learns that by itself.
        """
        model, taken = self.model, pixels["order"]
        may_stop_on_noise = self.policy.stop_below and model.no_return_prior
        if priors.kind == NEIGHBOURS_PRIOR or not may_stop_on_noise:
            return model, END_OF_SCAN
        begun = max((stage for stage in _STAGES if stage <= order), default=0)
        recent = pixels["confidence"][(taken >= begun // 4) & (taken < begun)]
        if recent.size and (empty := float(np.mean(recent < FOUND))) > 0.5:
            expected = max(min(empty, 1 - priors.least_surprise), model.no_return_prior)
            model = model._replace(no_return_prior=expected)
        return model, min((stage for stage in _STAGES if stage > order), default=END_OF_SCAN)

    def view(
        self, pixels: Array, row: int, column: int, counts: Counts, coded: Array | None = None
    ) -> PixelView:
        """A stored pixel, with its posterior worked out again. So is its prior, unless `coded`."""
        pixel = pixels[row, column]
        if coded is None:
            model, prior = self._model_and_prior(pixels, row, column)
        else:
            model, prior = self.model, decoded(self.model, coded)
        exposure_s = float(pixel["exposure_s"])
        view = view_of(
            model, self._timing, counts, prior, place=(row, column), exposure_s=exposure_s
        )
        stored = {name: float(pixel[name]) for name in ESTIMATES}
        return dataclasses.replace(view, **stored)  # type: ignore[arg-type]

    def _model_and_prior(self, pixels: Array, row: int, column: int) -> tuple[Model, Prior]:
        pixel = pixels[row, column]
        order = int(pixel["order"]) if pixel["visits"] == 1 else END_OF_SCAN
        in_first_pass = order < len(self.first_pass)
        priors = self.uniform_priors() if in_first_pass else self.priors(pixels, order)
        model = self.model if in_first_pass else self.stage(priors, pixels, int(pixel["order"]))[0]
        return model, prior_of(model, priors, Surroundings(pixels, int(row), int(column), order))
