"""A band: the rows of a frame that share one belief. Most frames fit into one."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lidarctl.inference.counting.counts import GATES
from lidarctl.inference.estimate import estimate_into
from lidarctl.inference.frame.belief import STATES_A_PIXEL, FrameBelief
from lidarctl.inference.frame.cells import cells_of
from lidarctl.inference.frame.combining import NO_RETURN, POSITION, SIGMA, SURFACE
from lidarctl.inference.frame.coupling import Coupling
from lidarctl.inference.frame.likelihood import NO_FIRST_SURFACE, NOT_YET_KNOWN
from lidarctl.inference.frame.sums import Sums
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief, new_belief
from lidarctl.inference.posterior.results import FOUND, LIKELY, SECOND_MAP_NAMES, unscanned
from lidarctl.inference.priors.coded import decode, decoded
from lidarctl.inference.priors.depth_map import DepthMap
from lidarctl.inference.view import PixelView, view_of
from lidarctl.model.arrays import Array, Counts, Ints
from lidarctl.model.config import Config
from lidarctl.model.jit import kernel
from lidarctl.model.timing import Timing

BAND_BYTES = 800 << 20
"""What a band's counts and belief may take."""
_EARLIER_TRUST = 0.95  # That a pixel is as in an earlier run, before any photon.
_SETTLING_UPDATES, _MOST_UPDATES = 3, 10  # To learn levels and roughness from counts alone.


class Finished(NamedTuple):
    """Pixels with their results."""

    places: Ints
    results: Array
    counts: Counts
    priors: Array
    """`[i, surface, code]`."""


def bands_of(model: Model, shape: tuple[int, ...]) -> list[range]:
    """As few as fit into memory, one at a time."""
    belief_bytes = int(4 * STATES_A_PIXEL * cells_of(model).size * model.surfaces)
    most_rows = max(BAND_BYTES // ((belief_bytes + 4 * 3 * model.bins) * shape[1]), 1)
    rows = math.ceil(shape[0] / math.ceil(shape[0] / most_rows))
    return [range(first, min(first + rows, shape[0])) for first in range(0, shape[0], rows)]


class Band:
    """Images are `[row, column]`, from its first row."""

    def __init__(
        self, config: Config, timing: Timing, sums: Sums, depth_map: DepthMap | None
    ) -> None:
        self.sums, self.model, self.rows = sums, sums.model, sums.rows
        self.cells, self._config, self._timing = cells_of(sums.model), config, timing
        self.beliefs = [
            FrameBelief(sums, self.cells, self._coupling(), second)
            for second in (False, True)[: self.model.surfaces]
        ]
        """That of the first surface, and of any second."""
        self.unused_map = depth_map
        """A depth map that still has to be fitted to sure pixels."""
        self.updated_pixels = self.estimated_pixels = 0
        """So far. A virtual clock is charged for them."""
        self._lessons = 0
        self.settled = False
        """Whether the beliefs hold all counts and all rows, on levels that have not just moved."""
        self._results, self._priors = unscanned(sums.exposure_s.shape), np.zeros(0, np.uint8)
        self._estimated = np.zeros(sums.exposure_s.shape, bool)
        if depth_map and not depth_map.needs_first_pass:
            self._use_map()

    def _coupling(self) -> Coupling:
        prior = self._config.prior
        if prior.kind == "flatness":
            cell_m = self.cells.bins * self.model.bin_m
            return Coupling.flatness(prior.flatness_sigma_mm / 1e3 / cell_m, prior.floor)
        return Coupling.neighbours() if prior.kind == "neighbours" else Coupling.none()

    def update(self, rows: tuple[int, int] | None = None) -> None:
        """Bring the beliefs up to date with the sums. With `rows`, nothing is learnt."""
        changed, self.sums.changed = self.sums.changed, np.zeros_like(self.sums.changed)
        self._estimated &= ~changed
        first, *second = self.beliefs
        within = rows or (0, len(self.rows))
        first.update(changed, within)
        for belief in second:
            seen = first.seen
            unfound = np.where(seen["no_return"] > FOUND, NO_FIRST_SURFACE, NOT_YET_KNOWN)
            belief.mask(np.where(seen["confidence"] > LIKELY, seen["cell"], unfound))
            belief.update(changed, within)
        self.updated_pixels += len(self.beliefs) * (within[1] - within[0]) * changed.shape[1]
        self.settled = rows is None and not sum(belief.learn() for belief in self.beliefs)
        self._lessons += rows is None and bool(first.lit.any())
        if self.unused_map and self._use_map():
            self.settled = False

    def settle(self) -> None:
        """Learn from the counts as a scan would have over its rounds, unless it has."""
        for _ in range(_MOST_UPDATES):
            if self._lessons >= _SETTLING_UPDATES and self.settled:
                return
            self.update()

    def _use_map(self) -> bool:
        depth_map, seen, model = self.unused_map, self.beliefs[0].seen, self.model
        assert depth_map
        sure, mine = (seen["confidence"] > FOUND) & self.beliefs[0].lit, np.s_[self.rows]
        enough = min(depth_map.first_pass_pixels, seen.size / 2)
        if depth_map.needs_first_pass and sure.sum() < enough:
            return False
        measured_m = np.full(self._config.grid().shape, np.nan)
        measured_m[mine] = np.where(sure, self._depth_m(seen), np.nan)
        if not (fitted := depth_map.depth_and_sigma_m(measured_m)):
            return False
        depth_m, sigma_m = (each[mine].ravel() for each in fitted)
        trust = _EARLIER_TRUST if depth_map.is_earlier_run else 1 - self._config.prior.floor
        opinion, known = np.zeros((seen.size, 4), np.float32), np.isfinite(depth_m + sigma_m)
        opinion[:, POSITION] = (depth_m / model.bin_m + model.zero_bins) / self.cells.bins
        opinion[:, SIGMA] = sigma_m / model.bin_m / self.cells.bins
        opinion[:, SURFACE] = trust * known
        opinion[:, NO_RETURN] = trust * (depth_map.sky[mine].ravel() & ~known)
        self.beliefs[0].depth_map, self.unused_map = opinion, None
        return True

    def _depth_m(self, seen: Array) -> Array:
        position = seen["position"].astype(np.float64) * self.cells.bins
        return np.asarray(self._timing.depth_m(position))

    def picture(self) -> Array:
        """Coarse results, straight from the beliefs. They have no error bar and no entropy."""
        pixels, first = unscanned(self.sums.exposure_s.shape), self.beliefs[0]
        pixels["exposure_s"], pixels["visits"] = self.sums.exposure_s, 1
        pixels["ambient_per_ns"] = first.ambient / (self.model.bin_width_s * 1e9)
        pixels["no_return"] = first.seen["no_return"]
        one, other = first.seen, self.beliefs[-1].seen
        swap = (other["confidence"] > FOUND) & (other["signal"] > one["signal"])
        surfaces = np.where(swap, other, one), np.where(swap, one, other)
        for seen, prefix in zip(
            surfaces, ("", "second_")[: self._config.inference.surfaces], strict=False
        ):
            pixels[prefix + "depth_m"] = self._depth_m(seen)
            pixels[prefix + "confidence"] = seen["confidence"]
            pixels[prefix + "signal_per_pulse"] = seen["signal"]
        return pixels

    def view(self, row: int, column: int) -> PixelView:
        """Of a pixel by its row in the frame, as of the last update."""
        at = row - self.rows.start, column
        codes = np.stack([belief.coded_priors(at[0])[0, column] for belief in self.beliefs])
        prior, exposure_s = decoded(self.model, codes), float(self.sums.exposure_s[at])
        counts, place = self.sums.counts[at], (row, column)
        return view_of(self.model, self._timing, counts, prior, place=place, exposure_s=exposure_s)

    def results(self, among: Array | bool = True, map_rows: Callable[..., Any] = map) -> Array:
        """Each pixel's `estimate`, under the prior that its neighbours give it.

        Those that were estimated before are again only if they are `among` these, or have new
        counts. `map_rows` may spread the rows over threads.
        """
        due = ~self._estimated | among
        priors = np.stack([belief.coded_priors() for belief in self.beliefs], axis=2)
        if self._priors.size:
            priors[~due] = self._priors[~due]
        self._priors, self._estimated[:] = priors, True
        self.estimated_pixels += int(due.sum())

        def estimate_row(row: int) -> None:
            columns, counts = np.flatnonzero(due[row]), self.sums.counts[row]
            work = new_belief(self.model), self._results[row]
            _estimate(self.model, columns, counts, priors[row], work)

        list(map_rows(estimate_row, np.flatnonzero(due.any(axis=1))))
        return self._results

    def finished(self, among: Array) -> Iterator[Finished]:
        """After `results`: a row at a time, which bounds the memory."""
        columns = among.shape[1]
        for row in np.flatnonzero(among.any(axis=1)).tolist():
            places = np.stack([np.full(columns, self.rows[row]), np.arange(columns)], axis=1)
            results, counts = self._results[row].copy(), self.sums.counts[row]
            results["exposure_s"], results["visits"] = self.sums.exposure_s[row], 1
            results["order"] = places @ (columns, 1)
            results["cycles"] = counts[:, GATES].sum(axis=1)
            if self.model.keeps_stronger:  # The weaker surface was not asked for.
                results[list(SECOND_MAP_NAMES)] = unscanned(())[list(SECOND_MAP_NAMES)]
            yield Finished(*(a[among[row]] for a in (places, results, counts, self._priors[row])))


@kernel
def _estimate(
    model: Model, columns: Ints, counts: Counts, priors: Array, work: tuple[Belief, Array]
) -> None:
    belief, results = work
    for column in columns:
        decode(model, priors[column], belief.prior)
        estimate_into(model, counts[column], belief.prior, belief, results, column)
