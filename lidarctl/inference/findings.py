"""Notices on a finished frame: what its sky rules out, and why its surfaces may be in doubt."""

from collections.abc import Iterator

import numpy as np

from lidarctl.inference.detection_limit import WIDE_NATS, CountsOf, sample, weakest_in_sky
from lidarctl.inference.estimate import estimate
from lidarctl.inference.method import Method
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.results import FOUND
from lidarctl.inference.priors.pixel_prior import prior_of
from lidarctl.inference.priors.surroundings import Surroundings
from lidarctl.model.arrays import Array, Ints

_SAMPLE_PIXELS = 32
_FIRST_LOOK_PIXELS = 10  # Reading counts is slow, and most images have no second surface.
_MANY_SHARE, _MANY_PIXELS = 0.1, 3  # Fewer second surfaces, or faint ones, may be edges.
_SECOND_FOUND = 0.95
_LEAST_CONTRAST = 0.1  # Twice that of the weakest return that stands out of the usual ripples.


def findings(
    method: Method, pixels: Array, counts_of: CountsOf, pooled: bool = False
) -> Iterator[tuple[str, str]]:
    """Notices, each as its message and its kind. `pooled` says that the frame had one belief."""
    model = method.model
    if lone := weakest_in_sky(model, pixels, counts_of):
        wide = "a weaker one may have been missed, unless it is wide"
        if pooled:
            limit = weakest_in_sky(model, pixels, counts_of, WIDE_NATS)
            wide = f"one that is some ten pixels wide is ruled out from about {limit:.2g}"
        yield (
            "No return was found in part of the frame. In a typical pixel there, that rules out a "
            f"surface of about {lone:.2g} photons a pulse or more; {wide}. More light lowers this "
            "limit.",
            "info",
        )
    goal_m = method.policy.stop_sigma_m
    if (short := (pixels["depth_sigma_m"] > goal_m) & (pixels["confidence"] > FOUND)).any():
        yield (
            f"{short.sum():,} of the pixels ended short of a precision of {goal_m * 1e3:g} mm, the "
            f"worst at {pixels['depth_sigma_m'][short].max() * 1e3:.2g} mm. Raise the exposure.",
            "warning",
        )
    faint = _are_faint(model, pixels[pixels["confidence"] > FOUND])
    if model.uneven and _are_many(faint):
        yield (
            f"{faint.mean():.0%} of the surfaces add less than {_LEAST_CONTRAST:.0%} to the "
            "ambient light under the pulse. Ripples of the sensitivity come near that, so these "
            "may be sure yet wrong. Use a narrower spectral filter, or more laser power.",
            "warning",
        )
    sure = sample(pixels["confidence"] > FOUND, _SAMPLE_PIXELS)
    if model.surfaces == 1 and len(sure):
        seconds = _show_a_second(method, pixels, sure, counts_of)
        if _are_many(np.array(seconds)):
            yield (
                f"About {np.mean(seconds):.0%} of the pixels show a second surface, as behind a "
                "net or a pane. Ask for both with --surfaces 2, or choose one with --range-m.",
                "warning",
            )


def _are_many(found: Array) -> bool:
    return bool(found.sum() >= max(_MANY_SHARE * found.size, _MANY_PIXELS))


def _are_faint(model: Model, surfaces: Array) -> Array:
    """A signal of 0 was not measured: that pixel has its depth from its neighbours."""
    pulse_ns = model.bin_width_s * 1e9 / (model.taps @ model.taps)  # Its effective width.
    signal, ambient = surfaces["signal_per_pulse"], surfaces["ambient_per_ns"] * pulse_ns
    return np.asarray((signal > 0) & (signal < _LEAST_CONTRAST * ambient))


def _show_a_second(method: Method, pixels: Array, places: Ints, counts_of: CountsOf) -> list[bool]:
    """Whether each pixel's own counts hold a second surface."""
    model, priors = method.model._replace(surfaces=2), method.uniform_priors()
    shown: list[bool] = []
    for row, column in places.tolist():
        if len(shown) == _FIRST_LOOK_PIXELS and not any(shown):
            break
        prior = prior_of(model, priors, Surroundings(pixels, row, column, 0))
        result = estimate(model, counts_of(row, column), prior).result
        shown.append(bool(result["second_confidence"] > _SECOND_FOUND))
    return shown
