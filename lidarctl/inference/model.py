"""What inference assumes for a whole scan, in bins and in a form that kernels take."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.inference.background import Background
from lidarctl.inference.simd import aligned_zeros, padded
from lidarctl.model.arrays import Array, Floats, Floats32
from lidarctl.model.config import Config, settled
from lidarctl.model.config.model import STOP_BELOW
from lidarctl.model.errors import InputError
from lidarctl.model.jit import inline
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import Timing

SUBSTEPS = 8
"""Positions tried within each bin by the sub-bin fit."""

_PULSE_CUT_OFF = 1e-3  # The share of the pulse that may lie outside the taps, on either side.
_LEAST_SIGMA_BINS = 0.4  # A narrower pulse is still spread this far by binning and its place.
_MOST_NEGLIGIBLE = 1e-4
_FWHM_PER_SIGMA = 2.3548

FIT_NONE, FIT_LIKELIHOOD, FIT_GAUSSIAN = range(3)
_FITS = {"none": FIT_NONE, "likelihood": FIT_LIKELIHOOD, "gaussian": FIT_GAUSSIAN}


class Model(NamedTuple):
    """Hypothesis d is a surface whose pulse peaks at the centre of bin d."""

    bins: int
    bin_width_s: float
    bin_m: float
    zero_bins: float
    """Where a surface at range 0 would lie."""
    first_tap: int
    taps: Floats
    """Share of the pulse in bin `d + first_tap + j`; sums to 1."""
    fine_taps: Floats
    """`[q, j]`: the same for a peak at `d + (q + 0.5) / SUBSTEPS`."""
    sigma_bins: float
    """Of the Gaussian that is as wide as the main peak."""
    tolerance_bins: float
    """Confidence is the probability of a surface within this distance of the estimate."""
    no_return_prior: float
    passes: float
    """How often the exposure cap lets one bin be armed; sets the weakest signal considered."""
    ambient_hint: float
    """Calibrated photons a bin, or 0."""
    coates: bool
    fit: int
    negligible: float
    """The share of the posterior below which a part is not updated between rebuilds."""
    near_m: float
    far_m: float
    """The range window, or the whole axis if there is none."""
    allowed: Floats32
    """By bin, 1 in the window and in a guard on either side, from which a return reaches it."""
    allowed_bins: int
    windowed: bool
    """Whether the range window leaves any depths out."""
    surfaces: int
    doubt: float
    """A surface counts as found, or as ruled out, when the chance of being wrong is below this."""
    stray: Floats
    sensitivity: Floats
    set_aside: Array
    keeps_stronger: bool
    varying: bool
    ripple_variance: float
    """These six are as in `Background`."""
    uneven: bool
    """Whether there is a background, which each pixel's counts may show to be uneven besides."""


@inline
def sharpness_of(model: Model) -> float:
    """The sum of the squares of the taps: one over the number of bins that the pulse fills."""
    sharpness = 0.0
    for share in model.taps:
        sharpness += share * share
    return sharpness


def pulse_taps(pulse: Pulse, width_s: float) -> tuple[int, Floats, Floats]:
    """A pulse in bins of this width: `Model.first_tap`, `taps` and `fine_taps`."""
    first_s, last_s = pulse.span_s(_PULSE_CUT_OFF)
    first, last = math.floor(first_s / width_s), math.ceil(last_s / width_s)

    def binned(peak: float) -> Floats:
        shares = np.diff(pulse.share_before((np.arange(first, last + 2) - peak) * width_s))
        return np.asarray(shares / shares.sum())

    fine_taps = np.array([binned((q + 0.5) / SUBSTEPS) for q in range(SUBSTEPS)])
    # A pulse about as narrow as a bin looks very different off centre, so average over where it is.
    return first, binned(0.5) if pulse.fwhm_s >= 2 * width_s else fine_taps.mean(axis=0), fine_taps


def build_model(
    config: Config,
    timing: Timing,
    pulse: Pulse,
    ambient_per_ns: float | None = None,
    background: Background | None = None,
) -> Model:
    """The model for a resolved configuration."""
    timing, width_s = timing.within(config.inference.range_m), timing.bin_width_s
    first, taps, fine_taps = pulse_taps(pulse, width_s)
    if len(taps) > timing.bins // 2:
        raise InputError(
            f"The pulse lasts {(len(taps) - 1) * width_s * 1e9:.3g} ns, over half of the "
            f"{timing.period_s * 1e9:.3g} ns period. Check laser.pulse_sigma_ps, or remove the "
            "background from laser.pulse_file."
        )
    cycle_s = timing.period_s + (config.detector.hold_off_ns or 0) / 1e9
    near_m, far_m = timing.window_m or (timing.start_m, timing.start_m + timing.range_m)
    allowed = _allowed_bins(timing, near_m, far_m, (first + len(taps), 1 - first))
    windowed = bool(allowed.sum() < timing.bins)
    known = background or Background.flat(timing.bins)
    if allowed[: timing.bins][~known.set_aside].sum() < min(len(taps), allowed.sum()):
        raise InputError(
            "inference.range_m: the bench's own light hides the whole range window. Widen it. If "
            "that light is the surface, set inference.stray_light = false."
        )
    allowed[: timing.bins][known.set_aside] = 0
    stop_below = config.acquisition.stop_below
    return Model(
        bins=timing.bins,
        bin_width_s=width_s,
        bin_m=timing.bin_m,
        zero_bins=float(timing.position(0.0)),
        first_tap=first,
        taps=taps,
        fine_taps=fine_taps,
        sigma_bins=max(pulse.fwhm_s / _FWHM_PER_SIGMA / width_s, _LEAST_SIGMA_BINS),
        tolerance_bins=config.inference.tolerance_mm / 1e3 / timing.bin_m,
        no_return_prior=float(config.inference.no_return_prior),
        passes=max(settled(config.acquisition.exposure_us) / 1e6 / cycle_s, 1.0),
        ambient_hint=(ambient_per_ns or 0.0) * width_s * 1e9,
        coates=config.inference.estimator == "coates",
        fit=_FITS[settled(config.inference.refinement)],
        negligible=min(_MOST_NEGLIGIBLE, (stop_below or 1) / 100),
        near_m=float(near_m),
        far_m=float(far_m),
        allowed=allowed,
        allowed_bins=int(allowed.sum()),
        windowed=windowed,
        surfaces=2 if known.keeps_stronger else config.inference.surfaces,
        doubt=(config.acquisition.stop_rule == "confidence" and stop_below) or STOP_BELOW,
        stray=np.array(known.stray, np.float64),
        sensitivity=np.array(known.sensitivity, np.float64),
        set_aside=np.array(known.set_aside, bool),
        keeps_stronger=known.keeps_stronger,
        varying=known.varying,
        ripple_variance=known.ripple_variance,
        uneven=background is not None,
    )


def _allowed_bins(timing: Timing, near_m: float, far_m: float, guards: tuple[int, int]) -> Floats32:
    """The window's bins, with so many more before and after it."""
    ranges_m, half_m = timing.bin_ranges_m(), timing.bin_m / 2
    inside = (ranges_m >= near_m - half_m) & (ranges_m <= far_m + half_m)
    if not inside.any():
        raise InputError(
            f"inference.range_m: nothing was recorded between {near_m:g} and {far_m:g} m. The "
            f"bins reach from {ranges_m.min():.6g} to {ranges_m.max():.6g} m."
        )
    allowed = aligned_zeros(padded(timing.bins))
    for shift in range(-guards[0], guards[1] + 1):
        allowed[: timing.bins][np.roll(inside, shift)] = 1
    return allowed
