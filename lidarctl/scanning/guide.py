"""A depth map from a file, such as a monocular network's, made into a prior for each pixel."""

from pathlib import Path

import numpy as np

from lidarctl.arrays import Array, Floats
from lidarctl.config.scan import PriorSettings
from lidarctl.errors import InputError
from lidarctl.files import as_image, read_arrays, require_file
from lidarctl.geometry import Grid

_METRES = {None: 1.0, "m": 1.0, "cm": 0.01, "mm": 0.001}
_MAX_MAP_PIXELS = 1 << 26
_LEAST_SIGMA_M = 0.02
FEWEST_FIT_PIXELS = 8


def _read_picture(path: Path) -> Array:
    # Imported here, as they would slow the start of every scan.
    import tifffile
    from PIL import Image

    require_file(path)
    try:
        if path.suffix.lower() == ".png":
            with Image.open(path) as picture:
                if picture.width * picture.height <= _MAX_MAP_PIXELS and picture.mode != "P":
                    return np.asarray(picture)
        else:
            with tifffile.TiffFile(path) as tiff:
                if tiff.series[0].size <= _MAX_MAP_PIXELS:
                    return tiff.asarray()
    except (OSError, ValueError, IndexError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} is damaged, or not the picture it claims ({error}).") from error
    raise InputError(f"{path} must be a greyscale picture of at most {_MAX_MAP_PIXELS:,} pixels.")


def _read(path: Path) -> dict[str, Array]:
    if path.suffix.lower() in (".png", ".tif", ".tiff"):
        return {"": _read_picture(path)}
    return read_arrays(path)


def _only(arrays: dict[str, Array], preferred: str, path: Path) -> Array:
    if preferred not in arrays and len(arrays) != 1:
        raise InputError(f"{path} has no array named {preferred}, only: {', '.join(arrays)}.")
    return arrays.get(preferred, next(iter(arrays.values())))


def read_guide(settings: PriorSettings) -> dict[str, Array]:
    """A run's inputs for `prior.file`: its depths, and its uncertainties if it states any."""
    if not (path := settings.file):
        return {}
    arrays = _read(path)
    raw = _only(arrays, "depth_m", path)
    if settings.unit is None and "depth_m" not in arrays:
        raise InputError(
            f"{path} does not say its unit. Set prior.unit to m, cm, mm, relative or inverse, "
            "such as --set prior.unit=relative."
        )
    scale = _METRES.get(settings.unit)
    depth = as_image(raw, f"The depth map in {path}") * (scale or 1.0)
    if scale:  # Depth cameras write 0 where they saw nothing.
        depth[depth <= 0] = np.nan
    inputs = {"prior/depth": np.where(np.isfinite(depth), depth, np.nan)}
    if settings.sigma_m is not None:
        inputs["prior/sigma"] = np.full(depth.shape, settings.sigma_m)
    elif settings.sigma_file or "sigma_m" in arrays:
        source = settings.sigma_file or path
        sigma = _only(_read(source) if settings.sigma_file else arrays, "sigma_m", source)
        sigma = as_image(sigma, f"The uncertainty in {source}", depth.shape) * (scale or 1.0)
        if (sigma < 0).any():
            raise InputError(f"The uncertainty in {source} is negative. Use NaN for no opinion.")
        inputs["prior/sigma"] = sigma
    return inputs


class Guide:
    """The map on the scan's pixels."""

    def __init__(self, inputs: dict[str, Array], settings: PriorSettings, grid: Grid) -> None:
        self._settings = settings
        self._values = _aligned(inputs["prior/depth"], settings, grid)
        sigma = inputs.get("prior/sigma")
        self._sigma = None if sigma is None else _aligned(sigma, settings, grid)
        self._z_per_range = grid.rays()[1][..., 2] if settings.along == "axis" else 1.0
        self._metric = settings.unit in _METRES
        self.needs_first_pass = not self._metric or sigma is None

    def depth_and_sigma_m(self, measured_m: Floats) -> tuple[Floats, Floats] | None:
        """Range and its uncertainty. `measured_m` has the first pass's sure depths, else NaN.

        None if a fit is needed and too few pixels can serve for it.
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


def _aligned(image: Array, settings: PriorSettings, grid: Grid) -> Floats:
    top, left, bottom, right = settings.covers
    if top == bottom or left == right:
        raise InputError("prior.covers: the map has no area. Give [top, left, bottom, right].")
    down, across = grid.fractions()
    rows = np.floor((down - top) / (bottom - top) * image.shape[0]).astype(np.int64)
    columns = np.floor((across - left) / (right - left) * image.shape[1]).astype(np.int64)
    framed = np.pad(image.astype(np.float64), 1, constant_values=np.nan)
    inside = np.ix_(rows.clip(-1, image.shape[0]) + 1, columns.clip(-1, image.shape[1]) + 1)
    return np.asarray(framed[inside])


def _robust_line(x: Floats, y: Floats, weights: Floats) -> tuple[float, float]:
    """Slope and offset by reweighted least squares, so that edges and outliers count little."""
    middle, unit = float(np.median(x)), float(np.std(x)) or 1.0
    design, trust = np.stack([(x - middle) / unit, np.ones_like(x)], axis=1), np.ones_like(x)
    for _ in range(20):
        scale = weights * np.sqrt(trust)
        line = np.linalg.lstsq(design * scale[:, None], y * scale, rcond=None)[0]
        misfit = np.abs(design @ line - y) * weights
        trust = 1 / (1 + (misfit / (3.5 * np.median(misfit) + 1e-12)) ** 2)
    return float(line[0] / unit), float(line[1] - line[0] * middle / unit)


def _spread(shapes: list[Floats], usable: Array, misfit_m: Floats) -> Floats:
    """Scale each candidate shape of the uncertainty to the misfits, and keep the likeliest."""
    candidates = []
    for shape in shapes:
        ratios = np.abs(misfit_m) / np.maximum(shape[usable], 1e-12)
        # 80 % of a Gaussian lies within 1.28 σ; the prior's floor covers the tails.
        candidates.append(np.maximum(shape * np.nanquantile(ratios, 0.8) / 1.28, _LEAST_SIGMA_M))
    return min(candidates, key=lambda sigma: float(np.nanmean(np.log(sigma[usable]))))
