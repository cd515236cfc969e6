"""The low-flux estimator: what it learns from a whole scan, and what it says of each pixel."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import ndimage, special

from lidarctl.inference.model import pulse_taps
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.pulse import Pulse
from lidarctl.reconstruction.binning import Histograms
from lidarctl.reconstruction.low_flux.kernels import estimate_pixels
from lidarctl.reconstruction.low_flux.layout import (
    BLOCK,
    ESTIMATE,
    FIT,
    Results,
    SparsePhotons,
    Tables,
    Work,
)
from lidarctl.reconstruction.low_flux.peak import fit_at
from lidarctl.storage.runs.contents import RecordedTiming

FEWEST_POOLED = 256
"""Fewer pixels say too little of where a scan has returns."""
_STRONGEST_ODDS = 30.0
_LEVEL_RATIO, _ROUGH_LEVEL_RATIO = 3.0, 7.0
_POOLED_SHARE = 0.8
_DETECTABLE_NATS = 6.0
_PIXELS_AT_ONCE = 2048
_SAMPLE_PIXELS, _SAMPLE_ENTRIES = 1500, 100_000


def sample_of(photons: Histograms, most: int = _SAMPLE_PIXELS) -> Ints:
    """Pixels from all over a scan; fewer when each takes more work."""
    pixels = photons.shape[0]
    count = min(pixels, most, max(_SAMPLE_ENTRIES * pixels // max(photons.nnz, 1), 64))
    return np.sort(np.random.default_rng(0).choice(pixels, count, replace=False))


def _entries(photons: Histograms) -> SparsePhotons:
    """In fixed types, so that each kernel is compiled once."""
    return SparsePhotons(
        np.asarray(photons.indptr, np.int64),
        np.asarray(photons.indices, np.int32),
        np.asarray(photons.data, np.uint32),
    )


def mixture_shares(likelihoods: Floats, beforehand: Floats, rounds: int = 100) -> Floats:
    """The share of each kind among cases, from `[case, kind]`, by expectation-maximisation.

    `beforehand` counts as so many more cases of each kind.
    """
    shares: Floats = beforehand / beforehand.sum()
    for _ in range(rounds):
        shares = shares * ((1 / (likelihoods @ shares)) @ likelihoods) + beforehand
        shares /= shares.sum()
    return shares


class LowFlux:
    """Photons are `[pixel, bin]`, and a guide is `[pixel, CENTRE | SIGMA | WEIGHT | SKY]`."""

    def __init__(
        self,
        timing: RecordedTiming,
        pulse: Pulse,
        tolerance_bins: float,
        no_return_prior: float,
        *,
        searched: range | None = None,
        hidden_bins: int = 0,
    ) -> None:
        """Surfaces lie in the bins `searched`. Each pixel has had `hidden_bins` taken out."""
        self.timing, self.no_return_prior = timing, no_return_prior
        self.searched = searched or range(timing.window[0], timing.bins)
        self.observed_bins = timing.bins - timing.window[0] - hidden_bins
        self.tolerance_bins = tolerance_bins
        first_tap, taps, _ = pulse_taps(pulse, timing.bin_width_s)
        half = (timing.bins - timing.window[0]) // 2 - 1  # A longer pulse would meet itself.
        self._first_tap = max(first_tap, -half)
        taps = taps[self._first_tap - first_tap : half + 1 - first_tap]
        self._contrast = self.observed_bins * taps / taps.sum()
        self.levels = np.array([[1.0], [1.0]])
        """`[0]` the odds f / (1 − f) of each level, and `[1]` their prior weights."""
        self.prior = np.isin(np.arange(timing.bins), self.searched) / len(self.searched)
        """Of each depth, given a surface."""
        self._width_bins = pulse.fwhm_s / timing.bin_width_s

    @property
    def signal_share(self) -> float:
        """The scan's typical f."""
        odds, weights = self.levels
        return float(weights @ (odds / (1 + odds)))

    @property
    def photon_information(self) -> float:
        """What a signal photon tells of the position: Fisher's information, per bin squared."""
        share, contrast = self.signal_share, np.pad(self._contrast, 1)
        density = 1 - share + share * (contrast[1:] + contrast[:-1]) / 2
        return float(np.sum(share * np.diff(contrast) ** 2 / density) / self.observed_bins)

    def _tables(self) -> Tables:
        odds, weights = self.levels
        prior = np.pad(self.prior, (0, -len(self.prior) % BLOCK))
        return Tables(
            bins=self.timing.bins,
            first=self.searched.start,
            stop=self.searched.stop,
            wraps=self.timing.wraps,
            first_tap=self._first_tap,
            contrast=self._contrast,
            gains=np.log1p(np.outer(odds, self._contrast[::-1])).astype(np.float32),
            losses=-np.log1p(odds),
            log_weights=np.log(weights),
            prior=prior,
            block_priors=prior.reshape(-1, BLOCK).sum(axis=1),
            tolerance_bins=float(self.tolerance_bins),
        )

    def _run(self, photons: Histograms, guide: Floats | None) -> tuple[Results, Work]:
        tables, levels, pixels = self._tables(), self.levels.shape[1], photons.shape[0]
        depths, blocks = len(tables.prior), len(tables.block_priors)
        scores, tops = (np.zeros((levels, length), np.float32) for length in (depths, blocks))
        work = Work(
            scores=scores,
            score_bits=scores.view(np.int32),
            touched=np.zeros(blocks, np.bool_),
            tops=tops,
            top_bits=tops.view(np.int32),
            prior=np.zeros(depths),
            mass=np.zeros(depths),
            bases=np.zeros(levels),
            shares=np.zeros(levels),
        )
        results = Results(np.empty(pixels, ESTIMATE), np.empty((pixels, levels)))
        if guide is None:
            guide = np.tile([0, 0, 0, self.no_return_prior], (pixels, 1))
        estimate_pixels(tables, work, _entries(photons), np.array(guide, float, order="C"), results)
        return results, work

    def learn_prior(self, photons: Histograms) -> None:
        """Favour the depths at which the scan as a whole has returns."""
        bins = slice(self.searched.start, self.searched.stop)
        together = photons.sum(axis=0, dtype=np.float64)[bins]
        mode = "wrap" if self.timing.wraps else "nearest"
        # Wider than the pulse, so that it picks among a pixel's peaks without moving them.
        smooth = ndimage.gaussian_filter1d(together, min(2 * self._width_bins, 500), mode=mode)
        returns = np.maximum(smooth - np.quantile(smooth, 0.25), 0)
        # As far as it stands out from the noise of the ambient light.
        share = _POOLED_SHARE * returns.sum() / (returns.sum() + 10 * np.sqrt(together.sum()) + 1)
        self.prior[bins] = (1 - share) / len(returns) + share * returns / (returns.sum() or 1)

    def learn_levels(
        self, photons: Histograms, guide: Floats | None = None, rough: bool = False
    ) -> None:
        """A ladder from the weakest detectable signal, weighted as a sample of pixels suggests."""
        sample, ratio = sample_of(photons), _ROUGH_LEVEL_RATIO if rough else _LEVEL_RATIO
        photons, guide = photons[sample], None if guide is None else guide[sample]
        most = max(float(photons.sum(axis=1).max()), 1.0)
        weakest = math.sqrt(
            2 * _DETECTABLE_NATS * self.observed_bins / most / sum(self._contrast**2)
        )
        rungs = math.ceil(math.log(_STRONGEST_ODDS / min(weakest, 0.3), ratio))
        self._weigh_levels(_STRONGEST_ODDS / ratio ** np.arange(rungs, -1, -1), photons, guide)
        if not rough:  # Slide it until a rung is on the typical level, or confidence would be low.
            odds, weights = self.levels
            offsets = np.arange(len(odds)) - weights.argmax()
            near = weights * (np.abs(offsets) <= 1)
            self._weigh_levels(odds * ratio ** (near @ offsets / near.sum()), photons, guide)

    def _weigh_levels(self, odds: Floats, photons: Histograms, guide: Floats | None) -> None:
        even = np.full(len(odds), 1 / len(odds))
        self.levels = np.stack([odds, even])
        estimates, levels = self._run(photons, guide)[0]
        # No return is as likely whatever the weights are.
        weights = mixture_shares(levels / even + estimates["no_return"][:, None], even)
        self.levels[1] = 0.95 * weights + 0.05 * even

    def estimate(self, photons: Histograms, guide: Floats | None = None) -> Array:
        """An `ESTIMATE` for each pixel."""

        def part(start: int) -> Array:
            pixels = slice(start, start + _PIXELS_AT_ONCE)
            return self._run(photons[pixels], None if guide is None else guide[pixels])[0].estimates

        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8), "low-flux") as pool:
            return np.concatenate(list(pool.map(part, range(0, photons.shape[0], _PIXELS_AT_ONCE))))

    def fit_at(self, photons: Histograms, positions: Floats, share: float | None = None) -> Array:
        """A `FIT` for each of an image of positions, 0 where it is NaN. `share` is f."""
        fits, flat = np.zeros(positions.size, FIT), positions.astype(np.float64).ravel()
        fit_at(self._tables(), share or self.signal_share, _entries(photons), flat, fits)
        return fits.reshape(positions.shape)

    def log_ratio_at(self, photons: Histograms, positions: Floats) -> Floats:
        """The log likelihood ratio of an image of positions to no return, at any signal level."""
        by_level = [
            self.fit_at(photons, positions, odds / (1 + odds))["log_ratio"] + math.log(weight)
            for odds, weight in self.levels.T
        ]
        return np.asarray(special.logsumexp(by_level, axis=0))

    def prior_and_posterior(
        self, photons: Histograms, guide: Floats | None
    ) -> tuple[Floats, Floats]:
        """Of a single pixel. Each sums to 1 less its probability of no return."""
        results, work = self._run(photons, guide)
        bins, surface = self.timing.bins, 1 - results.estimates["no_return"][0]
        return work.prior[:bins], work.mass[:bins] * (surface / max(work.mass.sum(), 1e-300))
