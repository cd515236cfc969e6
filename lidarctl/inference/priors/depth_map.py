"""A depth map from a file, such as a monocular network's, made into a prior for each pixel."""

from collections.abc import Mapping

import numpy as np

from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config.prior import PriorSettings
from lidarctl.model.errors import InputError
from lidarctl.model.geometry import Grid
from lidarctl.model.timing import Timing

METRES_PER_UNIT = {None: 1.0, "m": 1.0, "cm": 0.01, "mm": 0.001}
_LEAST_SIGMA_M = 0.02  # No map is trusted further, however well the first pass fits it.
_PHOTO_PIXELS_PER_FIT_PIXEL = 50
_USELESS_MISFIT = 0.85  # Of the misfit that one depth for everything would have.
_OUTLIER_MEDIANS, _REWEIGHTINGS = 3.5, 20  # A point this far off the line counts half.
FEWEST_FIT_PIXELS = 8
EARLIER = "prior/earlier_run"
"""Among a run's inputs, marks a map of measured ranges that is on the scan's pixels already."""
SKY = "prior/sky"
"""With that: true where the earlier run found no return."""
FROM_PHOTO = "prior/from_photo"
"""Marks a network's map, which is along the camera's axis, and relative unless the unit is set."""


def _as_meant(inputs: Mapping[str, Array], settings: PriorSettings) -> PriorSettings:
    if EARLIER in inputs:
        return settings.model_copy(update={"unit": "m", "along": "ray"})
    if FROM_PHOTO in inputs:
        return settings.model_copy(update={"unit": settings.unit or "relative", "along": "axis"})
    return settings


def depth_map_warnings(
    inputs: Mapping[str, Array], settings: PriorSettings, timing: Timing
) -> list[str]:
    """Warnings about a prior that cannot be what its user meant."""
    if (depth_m := inputs.get("prior/depth")) is None:
        return []
    if not len(depth_m := depth_m[np.isfinite(depth_m)]):
        return ["The prior has no depth anywhere in this scan, so it is of no use."]
    if _as_meant(inputs, settings).unit not in METRES_PER_UNIT:
        return []
    near_m, far_m = timing.window_m or (0.0, timing.range_m)
    if timing.window_m and not ((near_m <= depth_m) & (depth_m <= far_m)).any():
        return [
            f"The prior lies from {depth_m.min():.4g} to {depth_m.max():.4g} m, all outside "
            "inference.range_m. Check that it is in metres, or set prior.unit."
        ]
    if not timing.window_m and depth_m.max() > far_m:
        return [
            f"The prior reaches {depth_m.max():.4g} m, but depths wrap round at {far_m:.3g} m. "
            "Check that it is in metres (or set prior.unit), give --range-m NEAR:FAR, or lower "
            "laser.rate_mhz."
        ]
    return []


class DepthMap:
    """The map on the scan's pixels."""

    def __init__(self, inputs: Mapping[str, Array], settings: PriorSettings, grid: Grid) -> None:
        self._settings = settings = _as_meant(inputs, settings)
        self.is_earlier_run = EARLIER in inputs
        covers = grid.region if self.is_earlier_run else settings.covers
        self._values = sample(inputs["prior/depth"], covers, *grid.fractions())
        sigma = inputs.get("prior/sigma")
        self._sigma = None if sigma is None else sample(sigma, covers, *grid.fractions())
        self.sky = np.asarray(inputs.get(SKY, np.zeros(grid.shape)), bool)
        self._z_per_range = grid.rays()[1][..., 2] if settings.along == "axis" else 1.0
        self._metric = settings.unit in METRES_PER_UNIT
        self.needs_first_pass = not self._metric or sigma is None
        self.first_pass_pixels = settings.first_pass_pixels
        self._from_photo = FROM_PHOTO in inputs
        if self._from_photo:  # They cost several ordinary pixels each, and it may be useless.
            share = max(
                grid.rows * grid.columns // _PHOTO_PIXELS_PER_FIT_PIXEL, 2 * FEWEST_FIT_PIXELS
            )
            self.first_pass_pixels = min(self.first_pass_pixels, share)

    def depth_and_sigma_m(self, measured_m: Floats) -> tuple[Floats, Floats] | None:
        """Range and its uncertainty. `measured_m` has the first pass's sure depths, else NaN.

        None if a fit is needed and too few pixels can serve for it, or a network has failed.
        """
        depth, sigma = self._values, self._sigma
        if self.needs_first_pass:
            z_m = measured_m * self._z_per_range
            usable = np.isfinite(z_m) & np.isfinite(depth) & (z_m > 0)
            if usable.sum() < FEWEST_FIT_PIXELS:
                return None
            if not self._metric:
                depth, slope = self._to_metres(usable, z_m[usable])
                if sigma is not None and self._settings.sigma_m is None:
                    sigma = sigma * slope
            if self._from_photo and _tells_nothing(depth[usable], z_m[usable]):
                return None
            if self._settings.sigma_m is None:
                shapes = [np.ones_like(depth), np.abs(depth)] if sigma is None else [sigma]
                sigma = _spread(shapes, usable, z_m[usable] - depth[usable])
        assert sigma is not None
        return depth / self._z_per_range, sigma / self._z_per_range

    def _to_metres(self, usable: Array, z_m: Floats) -> tuple[Floats, Floats]:
        """The fitted depths, and their change per unit of the map."""
        values = self._values
        a, b = _robust_line(values[usable], 1 / z_m, z_m)
        with np.errstate(divide="ignore"):
            depth = 1 / np.maximum(a * values + b, 0.5 / z_m.max())
        fits = [(depth, abs(a) * depth**2)]
        if self._settings.unit == "relative":  # It may be either: networks seldom say.
            a, b = _robust_line(values[usable], z_m, 1 / z_m)
            fits.append((a * values + b, np.full(values.shape, abs(a))))
        return min(fits, key=lambda fit: float(np.abs(fit[0][usable] - z_m).mean()))


def sample(image: Array, covers: tuple[float, ...], down: Floats, across: Floats) -> Floats:
    """An image's nearest values at these fractions of the frame; NaN beyond what it covers."""
    top, left, bottom, right = covers
    if top == bottom or left == right:
        raise InputError("prior.covers: the map has no area. Give [top, left, bottom, right].")
    rows = np.floor((down - top) / (bottom - top) * image.shape[0]).astype(np.int64)
    columns = np.floor((across - left) / (right - left) * image.shape[1]).astype(np.int64)
    framed = np.pad(image.astype(np.float64), 1, constant_values=np.nan)
    inside = np.ix_(rows.clip(-1, image.shape[0]) + 1, columns.clip(-1, image.shape[1]) + 1)
    return np.asarray(framed[inside])


def _tells_nothing(fitted_m: Floats, measured_m: Floats) -> bool:
    """Whether a fit is coarse, and hardly better than one depth for everything."""
    misfit_m = np.abs(fitted_m - measured_m).mean()
    spread_m = np.abs(measured_m - np.median(measured_m)).mean()
    return bool(misfit_m > max(_USELESS_MISFIT * spread_m, 2 * _LEAST_SIGMA_M))


def _robust_line(x: Floats, y: Floats, weights: Floats) -> tuple[float, float]:
    """Slope and offset by reweighted least squares, so that edges and outliers count little."""
    middle, unit = float(np.median(x)), float(np.std(x)) or 1.0
    design, trust = np.stack([(x - middle) / unit, np.ones_like(x)], axis=1), np.ones_like(x)
    for _ in range(_REWEIGHTINGS):
        scale = weights * np.sqrt(trust)
        line = np.linalg.lstsq(design * scale[:, None], y * scale, rcond=None)[0]
        misfit = np.abs(design @ line - y) * weights
        trust = 1 / (1 + (misfit / (_OUTLIER_MEDIANS * np.median(misfit) + 1e-12)) ** 2)
    return float(line[0] / unit), float(line[1] - line[0] * middle / unit)


def _spread(shapes: list[Floats], usable: Array, misfit_m: Floats) -> Floats:
    """Scale each candidate shape of the uncertainty to the misfits, and keep the likeliest."""
    candidates = []
    for shape in shapes:
        ratios = np.abs(misfit_m) / np.maximum(shape[usable], 1e-12)
        # 80 % of a Gaussian lies within 1.28 σ; the prior's floor covers the tails.
        candidates.append(np.maximum(shape * np.nanquantile(ratios, 0.8) / 1.28, _LEAST_SIGMA_M))
    return min(candidates, key=lambda sigma: float(np.nanmean(np.log(sigma[usable]))))
