"""The system's response to a surface: laser pulse, jitter and optics together."""

from dataclasses import dataclass

import numpy as np

from lidarctl.model.arrays import Array, Floats
from lidarctl.model.errors import InputError

_GAUSSIAN_STEPS_PER_SIGMA = 64  # Finer steps cost memory and time; coarser ones widen the pulse.
_GAUSSIAN_REACH_SIGMAS = 5  # Less than a millionth of the pulse lies beyond.
_WRAPPED_ABOVE = 0.02  # A pulse with this share of its peak at both ends has wrapped round.
_TRIMMED_SHARE = 1e-5  # Cut from each end of a measured pulse, which drops its empty bins.


@dataclass(frozen=True, eq=False)
class Pulse:
    """Shares of the return in equal steps of time. Time 0, the surface, is at the peak."""

    shares: Floats
    step_s: float
    start_s: float
    """When the first step begins; negative."""

    @classmethod
    def gaussian(cls, sigma_s: float) -> "Pulse":
        half = _GAUSSIAN_STEPS_PER_SIGMA * _GAUSSIAN_REACH_SIGMAS
        shares = np.exp(-0.5 * (np.arange(-half, half + 1) / _GAUSSIAN_STEPS_PER_SIGMA) ** 2)
        step_s = sigma_s / _GAUSSIAN_STEPS_PER_SIGMA
        return cls(shares / shares.sum(), step_s, -(half + 0.5) * step_s)

    @classmethod
    def measured(cls, values: Array, step_s: float) -> "Pulse":
        """From a histogram without background. Its front may have wrapped round to the end."""
        shares = np.squeeze(np.asarray(values, dtype=np.float64))
        if shares.ndim != 1 or not np.isfinite(shares).all() or shares.max(initial=0) <= 0:
            raise InputError(
                "A pulse shape must be one row of finite counts, some of them positive; "
                f"this has shape {np.shape(values)}."
            )
        shares = np.clip(shares, 0, None)
        if min(shares[0], shares[-1]) > _WRAPPED_ABOVE * shares.max():
            shares = np.roll(shares, len(shares) // 4 - int(shares.argmax()))
        total = np.cumsum(shares) / shares.sum()
        first, last = np.searchsorted(total, [_TRIMMED_SHARE, 1 - _TRIMMED_SHARE])
        shares = shares[first : last + 1]
        return cls(shares / shares.sum(), step_s, -(int(shares.argmax()) + 0.5) * step_s)

    def _knots(self) -> tuple[Floats, Floats]:
        times_s = self.start_s + self.step_s * np.arange(len(self.shares) + 1, dtype=np.float64)
        return times_s, np.concatenate([[0.0], np.cumsum(self.shares)])

    def share_before(self, times_s: Floats) -> Floats:
        """The cumulative distribution."""
        return np.asarray(np.interp(times_s, *self._knots()))

    def quantiles_s(self, shares: Array) -> Floats:
        """The inverse of `share_before`; feed it uniform numbers to draw arrival times."""
        times_s, total = self._knots()
        return np.asarray(np.interp(shares, total, times_s))

    def span_s(self, left_out: float) -> tuple[float, float]:
        """The pulse's start and end, if the share `left_out` is ignored on each side."""
        first_s, last_s = self.quantiles_s(np.array([left_out, 1 - left_out]))
        return float(first_s), float(last_s)

    @property
    def fwhm_s(self) -> float:
        """Width at half height of the main peak."""
        padded = np.pad(self.shares, 1)
        peak, half = int(padded.argmax()), padded.max() / 2
        width = 0.0
        for side in (padded[peak:], padded[peak::-1]):
            below = int(np.argmax(side < half))
            width += below - (half - side[below]) / (side[below - 1] - side[below])
        return width * self.step_s
