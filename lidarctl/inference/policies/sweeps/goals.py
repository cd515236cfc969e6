"""When a sweep in rounds is done, and which pixels still need light until then."""

import numpy as np

from lidarctl.inference.counting.counts import ARMED
from lidarctl.inference.frame.band import Band
from lidarctl.inference.policies.sweeps.gains import Owed
from lidarctl.inference.posterior.results import FOUND, LIKELY
from lidarctl.inference.rules import PolicySettings, are_done
from lidarctl.model.arrays import Array, Floats

_SETTLED_SHARE = 0.07  # Of the frame's goal. A pixel with less doubt is not worth weighing.
BELIEF_DOUBT_RATIO = 0.7
"""The belief's doubt over that of the results, whose finer bins reach past the tolerance more."""
_AIM = 0.92  # Of that goal. Falling just short would cost a whole round with the rig idle.
_LEAST_DOUBT = 1e-6
_WITHIN_RULE = 0.8  # The belief aims this far inside a pixel's rule, which its result must meet.
_MORE_LIGHT, _MOST_MORE_LIGHT, _SPARE_LIGHT = 0.6, 20.0, 1.15
"""A pixel that fails its rule gets this share more. For precision it gets what σ calls for."""
_LEAST_PASSES = 50
_CLEARLY_STRONGER = 3.0  # Errors by which two surfaces must differ, for the stronger to be known.
_NEARLY_EQUAL = 0.1  # With a smaller relative error, a choice between them does not matter.


class Goal:
    """The belief steers. A rule for each pixel is then checked on the results themselves."""

    def __init__(self, band: Band, policy: PolicySettings, shortest_dwell_s: float) -> None:
        self._band, self._policy, self._shortest_s = band, policy, shortest_dwell_s
        shape, cells = band.sums.exposure_s.shape, band.cells
        coarse = (2 * cells.reach + 1) * cells.bins > 1.5 * max(2 * band.model.tolerance_bins, 1)
        self._share = BELIEF_DOUBT_RATIO * policy.stop_wrong_share
        """That the belief may expect to be wrong."""
        self._each_pixel = bool(policy.stop_below) and (not self._share or coarse)
        self._checks_results = self._each_pixel or (
            bool(policy.stop_below) and (policy.stop_sigma_m < np.inf or band.model.keeps_stronger)
        )
        self._rule = policy._replace(stop_below=1.0, stop_on_entropy=False, sure_doubt=1.0)
        if self._each_pixel:
            self._rule = policy
        self._cell = np.zeros(shape, np.int32)
        self._due_passes = np.zeros(shape, np.float32)
        """How often that cell must have been armed."""
        self._unmet: Array | None = None

    @property
    def left_s(self) -> Floats:
        """Of each pixel's cap. Any pixel may have one pass."""
        exposure_s = self._band.sums.exposure_s
        left_s = self._policy.exposure_s - exposure_s
        return np.where(exposure_s > 0, left_s, np.maximum(left_s, self._shortest_s))

    @property
    def _open(self) -> Array:
        return np.asarray(self.left_s >= self._shortest_s)

    def excess_pixels(self) -> float:
        """How many more are expected to be wrong than is aimed for; inf with no such aim."""
        if self._each_pixel or not self._share or len(self._band.beliefs) > 1:
            return np.inf
        doubt = self._band.beliefs[0].doubt * self._open
        return float(doubt.sum() - _AIM * self._share * doubt.size)

    def in_doubt(self) -> list[Array]:
        """For each surface: the pixels in which the belief wants light. None once it is content."""
        beliefs, is_open, wanted = self._band.beliefs, self._open, []
        for belief in beliefs:
            doubt = belief.doubt * is_open
            if belief is not beliefs[0]:
                doubt *= beliefs[0].seen["confidence"] > LIKELY
            least = (
                _SETTLED_SHARE * doubt.mean() if not self._share else self._share * _SETTLED_SHARE
            )
            if self._each_pixel:
                least = _WITHIN_RULE * self._band.model.doubt
            elif self._band.settled and doubt.mean() <= self._share:
                least = 1.0
            wanted.append(doubt > max(least, _LEAST_DOUBT))
        return wanted

    def owed(self, check: bool) -> Owed:
        """With `check`, once all is paid, the results are held to the rule again."""
        band, is_open = self._band, self._open
        passes = self._unpaid() * is_open
        # No pixel ends on its neighbours' word alone.
        unlit = band.sums.exposure_s == 0
        if check and self._checks_results and not (passes.any() or unlit.any()):
            self._check(is_open)
            passes = self._unpaid() * is_open
        if not (self._share or self._policy.stop_below):  # Only time ends it: on to precision.
            self._cell = band.beliefs[0].seen["cell"]
            passes = (self._passes_at(self._cell) + _LEAST_PASSES) * is_open
        cell = np.where(unlit, band.beliefs[0].seen["cell"], self._cell)
        return Owed(np.where(unlit, _LEAST_PASSES, passes).astype(np.float32), cell)

    def _passes_at(self, cell: Array) -> Array:
        band = self._band
        bins = np.minimum(cell * band.cells.bins + band.cells.bins // 2, band.model.bins - 1)
        return np.take_along_axis(band.sums.counts[:, :, ARMED], bins[..., None], axis=2)[..., 0]

    def _unpaid(self) -> Array:
        if self._unmet is None:
            return self._due_passes
        return np.asarray(np.maximum(self._due_passes - self._passes_at(self._cell), 0))

    def _check(self, is_open: Array) -> None:
        band, model, policy = self._band, self._band.model, self._policy
        results = band.results(True if self._unmet is None else self._unmet)
        self._unmet = is_open & ~are_done(self._rule, results)
        first_sure = results["confidence"] > 1 - model.doubt
        second = first_sure & (1 - results["second_confidence"] >= self._rule.sure_doubt)
        second &= np.isfinite(results["second_depth_m"])
        if model.keeps_stronger:
            undecided, weaker_in_doubt = self._which_is_stronger(results)
            self._unmet |= is_open & undecided
            second |= undecided & weaker_in_doubt
        depth_m = np.where(second, results["second_depth_m"], results["depth_m"])
        cell = np.where(np.isfinite(depth_m), self._cell_of(depth_m), band.beliefs[0].seen["cell"])
        imprecise = np.nan_to_num(results["depth_sigma_m"] / policy.stop_sigma_m) ** 2
        more = np.where(first_sure & (imprecise > 1), _SPARE_LIGHT * imprecise - 1, _MORE_LIGHT)
        passes, self._cell = self._passes_at(cell), cell.astype(np.int32)
        due = passes + np.maximum(np.minimum(more, _MOST_MORE_LIGHT) * passes, _LEAST_PASSES)
        self._due_passes = (due * self._unmet).astype(np.float32)

    def _cell_of(self, depth_m: Floats) -> Array:
        model = self._band.model
        position = (np.nan_to_num(depth_m) / model.bin_m + model.zero_bins) % model.bins
        return np.asarray(position.astype(int) % model.bins // self._band.cells.bins)

    def _which_is_stronger(self, results: Array) -> tuple[Array, Array]:
        """Where that is not yet known, and where the second's signal is the less certain."""
        model, variances = self._band.model, []
        under_pulse = (
            results["ambient_per_ns"] * model.bin_width_s * 1e9 / (model.taps @ model.taps)
        )
        for prefix in ("", "second_"):
            passes = self._passes_at(self._cell_of(results[prefix + "depth_m"])) + 1
            variances.append((results[prefix + "signal_per_pulse"] + under_pulse) / passes)
        signal, error = results["signal_per_pulse"], np.sqrt(sum(variances))
        close = signal - results["second_signal_per_pulse"] < _CLEARLY_STRONGER * error
        undecided = (
            (results["second_confidence"] > FOUND) & close & (error > _NEARLY_EQUAL * signal)
        )
        return undecided, variances[1] > variances[0]
