"""What a finished image shows, or rules out, that its maps do not say."""

from collections.abc import Callable, Iterator

import numpy as np

from lidarctl.inference.belief import ARMED, new_belief, unscanned
from lidarctl.inference.estimate import finish_pixel
from lidarctl.inference.method import Method
from lidarctl.inference.model import Model
from lidarctl.inference.pixel import start_visit
from lidarctl.model.arrays import Array, Counts, Ints

CountsOf = Callable[[int, int], Counts]
"""A pixel's `[detections | armed | gates, bin]`, by row and column."""

_SAMPLE_PIXELS = 32
_MANY = 0.1
_RULING_OUT_NATS = 4.0  # With this much evidence to expect, a surface is seldom overlooked.


def findings(method: Method, pixels: Array, counts_of: CountsOf) -> Iterator[tuple[str, str]]:
    """Notices, each as its message and its kind."""
    model, sky = method.model, pixels["no_return"] > 0.9
    if sky.any():
        signals = [
            weakest_ruled_out(model, counts_of(row, column), pixels["ambient_per_ns"][row, column])
            for row, column in _sample(sky).tolist()
        ]
        yield (
            f"No return was found in {sky.sum():,} of the pixels. That rules out a surface of "
            f"about {np.median(signals):.2g} photons a pulse or more; a weaker one may have been "
            "missed, unless it is wide. A longer exposure lowers this limit.",
            "info",
        )
    sure = _sample(pixels["confidence"] > 0.9)
    if model.surfaces == 1 and len(sure):
        seconds = _second_surfaces(method, pixels, sure, counts_of)
        share = np.mean(seconds["second_confidence"] > 0.95)
        if share >= max(_MANY, 3 / len(sure)):
            yield (
                f"About {share:.0%} of the pixels show a second surface, as behind a net or a "
                "pane. Ask for both with --surfaces 2, or choose one with --range-m NEAR:FAR.",
                "warning",
            )


def weakest_ruled_out(model: Model, counts: Counts, ambient_per_ns: float) -> float:
    """The signal that a pixel's counts would have shown at most depths in the window."""
    passes = np.quantile(counts[ARMED][model.allowed[: model.bins] > 0], 0.25)
    ambient, signals = ambient_per_ns * model.bin_width_s * 1e9, np.geomspace(1e-7, 100, 400)
    returns = np.outer(signals, model.taps)
    nats = passes * (returns - ambient * np.log1p(returns / ambient)).sum(axis=1)
    return float(np.interp(_RULING_OUT_NATS, nats, signals))


def _sample(chosen: Array) -> Ints:
    places = np.argwhere(chosen)
    return places[np.sort(np.random.default_rng(0).permutation(len(places))[:_SAMPLE_PIXELS])]


def _second_surfaces(method: Method, pixels: Array, places: Ints, counts_of: CountsOf) -> Array:
    """These pixels' results if two surfaces had been asked for, each from its own counts."""
    model, priors = method.model._replace(surfaces=2), method.uniform_priors()
    belief, results = new_belief(model), unscanned((len(places),))
    for index, (row, column) in enumerate(places.tolist()):
        start_visit(model, priors, belief, pixels, row, column, 0, 0, counts_of(row, column))
        finish_pixel(model, belief, results, index)
    return results
