"""How far a fitted surface may be trusted at each pixel, judged without that pixel's photons.

A pixel is surely on a surface only if the photons to its left and right, above and below it all
show that surface. How often such a pixel is on it, how far off it lies, and how much of the rest
is sky, is learnt from the scan itself.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from lidarctl.model.arrays import Array, Floats
from lidarctl.reconstruction.binning import Histograms
from lidarctl.reconstruction.low_flux.estimator import LowFluxModel, mixture_shares, sample_of
from lidarctl.reconstruction.low_flux.sky import count_ratio, darkness_ratio
from lidarctl.reconstruction.spatial.neighbourhood import apart, around, steps_within

_REACH = 3  # Pixels to each side that are asked: as far as the fit pooled photons.
_MOST_NATS = 3.0  # Cap on one neighbour's evidence, so that no single one decides a side.
_NATS_AGAINST = 1.5  # What a neighbour that lies on another surface counts against this one.
_USUAL_SIDES = np.array([0.1, 0.15, 0.15, 0.6])  # The prior that 1 to 4 sides show a surface.
_MOST_WEIGHTS = np.array([0.0, 0.1, 0.5, 0.8, 0.998])  # Cap on `WEIGHT` where 0 to 4 sides do.
_LEAST_SHARE = 0.003  # Left for sky, and for another surface, so that photons can overrule.
_NEAR_SHAPE = 4.0  # Gamma shape of brightness on one surface: neighbours are about as bright.
_MOST_COUNT_RATIO = 5.0  # Cap on what many photons say for a surface: the sky may be bright too.
_MISFITS = np.array([0.02, 0.06, 0.1, 0.14, 0.19, 0.25, 0.33])  # Errors of the fit tried, in jumps.
_SAMPLE_PIXELS = 5000  # From which the shares are learnt. More would be steadier but slower.


class SurfaceFit(NamedTuple):
    """A fit to a whole scan, in bins."""

    positions: Floats
    """An image, NaN where no surface was found."""
    sigma: float
    """Their uncertainty where they are flat."""
    jump: float
    """The least step between neighbours that parts two surfaces."""


class _Near(NamedTuple):
    """Means over the touching neighbours that lie on each pixel's surface."""

    offset: Floats
    offset_squared: Floats
    signal_photons: Floats
    ambient_photons: Floats


def priors_from_fit(model: LowFluxModel, photons: Histograms, surfaces: SurfaceFit) -> Floats:
    """`[pixel, CENTRE | SIGMA | WEIGHT | SKY]`, from a model that has learnt its levels."""
    positions, sigma, jump = surfaces
    fits, totals = model.fit_at(photons, positions.ravel()), photons.sum(axis=1, dtype=np.float64)
    signal = fits["signal_photons"]
    near = _near(model, surfaces, signal, totals - signal)
    by_count = np.ones((len(totals), 3))  # On the surface, a surface anywhere, and no return.
    ratio = count_ratio(totals, near.signal_photons, near.ambient_photons, _NEAR_SHAPE)
    by_count[:, 0] = np.minimum(ratio, _MOST_COUNT_RATIO)
    nats = model.log_ratio_at(photons, positions.ravel()) + np.log(by_count[:, 0])
    sides = _sides_showing(model, surfaces, nats.reshape(positions.shape))
    by_count[:, 1] = darkness_ratio(totals, _MOST_WEIGHTS @ sides, signal, totals - signal)

    centre, sample = np.nan_to_num(positions).ravel(), sample_of(photons, _SAMPLE_PIXELS)
    # Where the neighbours would put the surface, had the pixel's own photons not pulled at them.
    predicted = centre + near.offset - np.clip(sigma**2 * fits["slope"], -jump / 4, jump / 4)
    # Pixels that lie well inside a surface show how far off the fit typically is.
    inner = sample[sides[4, sample] > 0.5][::2]
    misfit = _typical_misfit(model, photons[inner], predicted[inner], jump)
    sigmas = np.sqrt(max(sigma, misfit) ** 2 + near.offset_squared)
    own = photons[sample], predicted[sample], sigmas[sample]
    nats = np.stack([_log_ratio(model, *own, 1), _log_ratio(model, *own, 0), 0 * sample], axis=1)
    table = _shares_by_sides(special.softmax(nats, axis=1) * by_count[sample], sides[:, sample])
    shares = sides.T @ table * np.minimum(by_count, 1)
    weight, sky = shares[:, 0] / shares.sum(axis=1), shares[:, 2] / shares[:, 1:].sum(axis=1)
    return np.stack([predicted, sigmas, np.where(weight < 1e-6, 0, weight), sky], axis=1)


def _near(model: LowFluxModel, surfaces: SurfaceFit, signal: Floats, ambient: Floats) -> _Near:
    positions, shape = surfaces.positions, surfaces.positions.shape
    sums, count = np.zeros((4, *shape)), np.zeros(shape)
    images = positions, signal.reshape(shape), ambient.reshape(shape)
    for other, *light in zip(*(around(image, 1) for image in images), strict=True):
        offset = apart(model.timing, other - positions)
        same = np.abs(offset) < surfaces.jump
        sums, count = sums + np.where(same, [offset, offset**2, *light], 0), count + same
    # A few neighbours often have no ambient photon at all, so four average pixels are added.
    ambient = (sums[3] + 4 * np.mean(ambient)) / (count + 4)
    offset, squared, signal = (sums[:3] / np.maximum(count, 1)).reshape(3, -1)
    return _Near(offset, squared, signal, ambient.ravel())


def _sides_showing(model: LowFluxModel, surfaces: SurfaceFit, nats: Floats) -> Floats:
    """`[n, pixel]`: the chance that n of the four wedges round a pixel show its surface."""
    positions = surfaces.positions
    rings = np.zeros((4, _REACH, *positions.shape), np.float32)
    others = around(positions, _REACH), around(nats.clip(-_MOST_NATS, _MOST_NATS), _REACH)
    for (down, across), other, other_nats in zip(steps_within(_REACH), *others, strict=True):
        same = np.abs(apart(model.timing, other - positions)) < surfaces.jump
        said = np.where(same, other_nats, -_NATS_AGAINST * np.isfinite(other_nats))
        ring = max(abs(down), abs(across))
        wedges = np.flatnonzero(np.array([down, -down, across, -across]) == ring)
        rings[wedges, ring - 1] += said / len(wedges)
    # A surface may end after any ring.
    ratios = np.exp(rings.cumsum(axis=1), dtype=np.float64).mean(axis=1).reshape(4, -1)
    odds = np.zeros((5, positions.size))
    for showing in itertools.product((False, True), repeat=4):
        odds[sum(showing)] += ratios[list(showing)].prod(axis=0) / special.comb(4, sum(showing))
    odds[1:] *= np.outer(_USUAL_SIDES, np.isfinite(positions))
    # The fit chose among this many depths to suit these very photons, so one fits by chance.
    odds[0] = max(model.observed_bins / surfaces.jump, 1)
    return np.asarray(odds / odds.sum(axis=0))


def _log_ratio(
    model: LowFluxModel, photons: Histograms, centre: Floats, sigma: Floats | float, weight: float
) -> Floats:
    """The log likelihood ratio of a surface with this prior, against no return."""
    priors = np.stack(np.broadcast_arrays(centre, sigma, weight, 0), axis=1)
    return np.asarray(model.estimate(photons, priors)["log_ratio"])


def _typical_misfit(model: LowFluxModel, photons: Histograms, centre: Floats, jump: float) -> float:
    """How far these pixels lie from their centres. It includes detail too fine for the fit."""
    if not len(centre):
        return jump / 4
    nats = [_log_ratio(model, photons, centre, sigma, 0.99).sum() for sigma in jump * _MISFITS]
    return float(jump * special.softmax(nats) @ _MISFITS)


def _shares_by_sides(likelihoods: Floats, sides: Array) -> Floats:
    """`[n, on the surface | a surface anywhere | no return]` among pixels with n sides showing."""
    table, likeliest = np.empty((5, 3)), sides.argmax(axis=0)
    for count, most in enumerate(_MOST_WEIGHTS):
        pseudocounts = np.array([2 * most, 1 - most, 1 - most])
        weight, anywhere, sky = mixture_shares(likelihoods[likeliest == count], pseudocounts, 300)
        # At an edge the pixel's own photons chose its surface, and so seem to bear it out.
        weight = min(weight, most)
        sky = np.clip(sky / (sky + anywhere), _LEAST_SHARE, 1 - _LEAST_SHARE)
        table[count] = weight, (1 - weight) * (1 - sky), (1 - weight) * sky
    return table
