"""A pixel's pile-up-corrected histogram as the inspector draws it, with its error band."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from lidarctl.inference.counting.counts import coates
from lidarctl.inference.posterior.results import LIKELY
from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Floats

_SIGMAS = 2.0  # The band holds the true flux in 95 % of bins.
_NOISE_SIGMAS = 3.0  # Among the hundred or so pulse widths of a period, noise reaches about this.
_AS_WELL_ARMED = 0.5  # Bins that were armed this often, beside the return's, are always drawn.


@dataclass(frozen=True, eq=False)
class CorrectedHistogram:
    """In photons a pulse in each bin, with stray light taken off."""

    estimate: Floats
    """NaN in bins that were armed so seldom that their noise would outdo the return."""
    low: Floats
    high: Floats
    """Infinite where nothing is known."""

    @classmethod
    def of(cls, view: PixelView, pulse_bins: float) -> "CorrectedHistogram":
        """Counts are pooled over the pulse's width, within which no detail can be real."""
        stray = np.zeros(len(view.armed)) if view.stray_per_pulse is None else view.stray_per_pulse
        usable, window = np.isfinite(stray), np.ones(min(int(pulse_bins), len(stray) // 4) | 1)
        detections, armed, stray_armed = (
            convolve1d(np.where(usable, values, 0.0), window, mode="wrap") * usable
            for values in (view.detections, view.armed, stray * view.armed)
        )
        stray = stray_armed / np.maximum(armed, 1)
        estimate = coates(detections, armed) - stray
        low, high = (flux - stray for flux in _interval(detections, armed, _SIGMAS))
        peak = int(armed.argmax())
        if view.confidence > LIKELY:
            peak = int(np.abs(view.range_m - view.depth_m).argmin())
        ambient = detections.sum() / max(armed.sum(), 1)
        noise = _interval(ambient * armed, armed, _NOISE_SIGMAS)[1] - stray
        telling = (noise <= estimate[peak]) | (armed >= _AS_WELL_ARMED * armed[peak])
        return cls(np.where(telling, estimate, np.nan), np.maximum(low, 0), high)


def _interval(detections: Floats, armed: Floats, sigmas: float) -> tuple[Floats, Floats]:
    """Wilson's score interval for the chance of firing, which holds for few counts, as fluxes."""
    detections = np.minimum(detections, armed)
    spread = detections * (armed - detections) / np.maximum(armed, 1) + sigmas**2 / 4
    middle, half = detections + sigmas**2 / 2, sigmas * np.sqrt(spread)
    with np.errstate(divide="ignore"):
        low, high = -np.log1p(-np.clip([middle - half, middle + half] / (armed + sigmas**2), 0, 1))
    return low, high
