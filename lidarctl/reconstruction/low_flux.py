"""The low-flux estimator: its signal levels, its results, and a stored pixel's posterior."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import ndimage

from lidarctl.inference.belief import unscanned
from lidarctl.model.arrays import Array, Floats, Ints
from lidarctl.model.pulse import Pulse
from lidarctl.reconstruction import low_flux_kernels as kernels
from lidarctl.reconstruction.binning import Histograms
from lidarctl.reconstruction.low_flux_kernels import Tables, Work
from lidarctl.storage.runs.contents import RecordedTiming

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


def _arrays(photons: Histograms) -> tuple[Ints, Array, Array]:
    """In fixed types, so that each kernel is compiled once."""
    return (
        np.asarray(photons.indptr, np.int64),
        np.asarray(photons.indices, np.int32),
        np.asarray(photons.data, np.uint32),
    )


class LowFlux:
    """A guide is `[pixel, CENTRE | SIGMA | WEIGHT]`: a bump in each pixel's prior, in bins."""

    def __init__(
        self, timing: RecordedTiming, pulse: Pulse, tolerance_bins: float, no_return_prior: float
    ) -> None:
        self.timing = timing
        self._tolerance_bins, self._no_return_prior = tolerance_bins, no_return_prior
        self._observed = timing.bins - timing.window[0]
        first, last = (time_s / timing.bin_width_s for time_s in pulse.span_s(1e-3))
        half = self._observed // 2 - 1
        self._first_tap = max(math.floor(first), -half)
        edges = np.arange(self._first_tap, min(math.ceil(last), half) + 2) - 0.5
        taps = np.diff(pulse.share_before(edges * timing.bin_width_s))
        self._contrast = self._observed * taps / taps.sum()
        self.levels = np.array([[1.0], [1.0]])
        """`[0]` the odds f / (1 − f) of each level, and `[1]` their prior weights."""
        self.prior = (np.arange(timing.bins) >= timing.window[0]) / self._observed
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
        return float(np.sum(share * np.diff(contrast) ** 2 / density) / self._observed)

    def _tables(self) -> Tables:
        odds, weights = self.levels
        prior = np.pad(self.prior, (0, -len(self.prior) % kernels.BLOCK))
        prior *= 1 - self._no_return_prior
        return Tables(
            bins=self.timing.bins,
            first=self.timing.window[0],
            wraps=self.timing.wraps,
            first_tap=self._first_tap,
            contrast=self._contrast,
            gains=np.log1p(np.outer(odds, self._contrast[::-1])).astype(np.float32),
            losses=-np.log1p(odds),
            log_weights=np.log(weights),
            prior=prior,
            block_priors=prior.reshape(-1, kernels.BLOCK).sum(axis=1),
            no_return_prior=float(self._no_return_prior),
            tolerance_bins=float(self._tolerance_bins),
        )

    def _run(self, photons: Histograms, guide: Floats | None) -> tuple[Floats, Work]:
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
        out = np.empty((pixels, kernels.LEVELS + levels))
        guide = np.zeros((pixels, 3)) if guide is None else np.array(guide, np.float64, order="C")
        kernels.estimate_pixels(tables, work, *_arrays(photons), guide, out)
        return out, work

    def learn_prior(self, photons: Histograms) -> None:
        """Favour the depths at which the scan as a whole has returns."""
        first, mode = self.timing.window[0], "wrap" if self.timing.wraps else "nearest"
        together = photons.sum(axis=0, dtype=np.float64)[first:]
        # Wider than the pulse, so that it picks among a pixel's peaks without moving them.
        smooth = ndimage.gaussian_filter1d(together, min(2 * self._width_bins, 500), mode=mode)
        returns = np.maximum(smooth - np.quantile(smooth, 0.25), 0)
        # As far as it stands out from the noise of the ambient light.
        share = _POOLED_SHARE * returns.sum() / (returns.sum() + 10 * np.sqrt(together.sum()) + 1)
        self.prior[first:] = (1 - share) / len(returns) + share * returns / (returns.sum() or 1)

    def learn_levels(
        self, photons: Histograms, guide: Floats | None = None, rough: bool = False
    ) -> None:
        """A ladder from the weakest detectable signal, weighted as a sample of pixels suggests."""
        sample, ratio = sample_of(photons), _ROUGH_LEVEL_RATIO if rough else _LEVEL_RATIO
        photons, guide = photons[sample], None if guide is None else guide[sample]
        most = max(float(photons.sum(axis=1).max()), 1.0)
        weakest = math.sqrt(2 * _DETECTABLE_NATS * self._observed / most / sum(self._contrast**2))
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
        estimates = self.estimate(photons, guide)
        likelihoods, weights = estimates[:, kernels.LEVELS :] / even, even
        for _ in range(100):  # Expectation-maximisation.
            totals = likelihoods @ weights + estimates[:, kernels.NO_RETURN]
            shares = weights * (likelihoods / totals[:, None]).sum(axis=0) + even
            weights = shares / shares.sum()
        self.levels[1] = 0.95 * weights + 0.05 * even

    def estimate(self, photons: Histograms, guide: Floats | None = None) -> Floats:
        """`[pixel, POSITION ... LEVELS]`."""

        def part(start: int) -> Floats:
            pixels = slice(start, start + _PIXELS_AT_ONCE)
            return self._run(photons[pixels], None if guide is None else guide[pixels])[0]

        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8), "low-flux") as pool:
            return np.concatenate(list(pool.map(part, range(0, photons.shape[0], _PIXELS_AT_ONCE))))

    def fit_at(self, photons: Histograms, positions: Floats) -> Floats:
        """The log likelihood of an image of positions, its slope, and the signal photons."""
        out = np.zeros((3, positions.size))
        flat = positions.astype(np.float64).ravel()
        kernels.fit_at(self._tables(), self.signal_share, *_arrays(photons), flat, out)
        return out.reshape(3, *positions.shape)

    def prior_and_posterior(
        self, photons: Histograms, guide: Floats | None
    ) -> tuple[Floats, Floats]:
        """Of a single pixel. Each sums to 1 less its probability of no return."""
        out, work = self._run(photons, guide)
        bins, surface = self.timing.bins, 1 - out[0, kernels.NO_RETURN]
        return work.prior[:bins], work.mass[:bins] * (surface / max(work.mass.sum(), 1e-300))

    def results(self, estimates: Floats, cycles: int) -> Array:
        """As a run's pixels, with fluxes for this many cycles each."""
        timing, signal = self.timing, estimates[:, kernels.SIGNAL_PHOTONS]
        pixels = unscanned((len(estimates),))
        pixels["depth_m"] = timing.depth_m(estimates[:, kernels.POSITION])
        pixels["depth_sigma_m"] = estimates[:, kernels.SPREAD] * timing.bin_m
        pixels["confidence"] = estimates[:, kernels.CONFIDENCE]
        pixels["entropy_bits"] = estimates[:, kernels.ENTROPY]
        pixels["no_return"] = estimates[:, kernels.NO_RETURN]
        pixels["signal_per_pulse"] = signal / cycles
        observed_ns = self._observed * timing.bin_width_s * 1e9
        pixels["ambient_per_ns"] = (estimates[:, kernels.PHOTONS] - signal) / (cycles * observed_ns)
        pixels["order"], pixels["visits"] = np.arange(len(pixels)), 1
        return pixels
