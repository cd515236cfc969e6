"""Counts whose armed cycles are known: the estimator of a scan, which corrects pile-up."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from lidarctl.inference.counting.counts import ARMED, DETECTIONS
from lidarctl.inference.estimate import estimate, estimate_into
from lidarctl.inference.findings import findings
from lidarctl.inference.method import Method
from lidarctl.inference.posterior.belief import new_belief
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.priors.pixel_prior import Priors, enter_result, prior_of, set_prior
from lidarctl.inference.priors.surroundings import Surroundings
from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Counts, Floats, Ints
from lidarctl.model.timing import Timing
from lidarctl.reconstruction.binning import Histograms, stacked
from lidarctl.reconstruction.low_flux.estimator import FEWEST_POOLED
from lidarctl.reconstruction.low_flux.sky import share_without_return
from lidarctl.reconstruction.saturation import BLINDING_SIGNAL, cap_confidence, saturated
from lidarctl.storage.runs.contents import Header

_SHARES = "spatial/shares"
# The cap sets the weakest signal considered. Recordings are often fainter than a scan would accept,
# and below its weakest level, noise is taken for a surface too readily.
_CAP_OVER_EXPOSURE = 16
_SAMPLE_SIDE = 32
CountsOfRow = Callable[[int], Counts]
"""`[column, detections | armed | gates, bin]`."""


def evenly_exposed(
    counts: CountsOfRow, rows: int, first_bin: int, rng: np.random.Generator
) -> Histograms:
    """The photons as if each bin of a pixel had been armed equally often, free of pile-up.

    Bins that were armed more often than the pixel's median are thinned, and the others are
    topped up with ambient light. A saturated pixel is left empty, as its pulse is out of shape.
    """
    parts = []
    for row in range(rows):
        detections, armed = (counts(row)[:, kind].astype(np.int64) for kind in (DETECTIONS, ARMED))
        level = np.median(armed[:, first_bin:], axis=1, keepdims=True)
        even = rng.binomial(detections, np.minimum(level / np.maximum(armed, 1), 1))
        exposed = np.minimum(armed, level)
        chance = even.sum(axis=1, keepdims=True) / np.maximum(exposed.sum(axis=1, keepdims=True), 1)
        even[:, first_bin:] += rng.poisson(chance * (level - exposed)[:, first_bin:])
        even[saturated(detections, armed)] = 0
        parts.append(sparse.csr_array(even.astype(np.uint32)))
    return stacked(parts)


def with_spatial_prior(header: Header, timing: Timing, priors: Floats) -> Header:
    """A spatial prior on `timing`'s axis, as a depth map with each pixel's floor and sky prior."""
    centre, sigma, weight, sky = np.moveaxis(priors.reshape(*header.config.grid().shape, -1), -1, 0)
    no_return = (1 - weight) * sky
    floor = 1 - weight / (1 - no_return)
    inputs = {
        "prior/depth": np.where(weight > 0, timing.depth_m(centre), np.nan),
        "prior/sigma": sigma * timing.bin_m,
        _SHARES: np.stack([floor.clip(1e-4, 1), no_return.clip(0, 0.99)], axis=-1),
    }
    alignment = {
        "prior.unit": "m",
        "prior.along": "ray",
        "prior.covers": header.config.scan.region,
        "prior.sigma_m": None,
    }
    config = header.config.updated(alignment)
    return dataclasses.replace(header, config=config, inputs=header.inputs | inputs)


def with_learnt_sky(header: Header, counts: CountsOfRow) -> Header:
    """A recording's prior of no return, raised to the share of its pixels that show none.

    Where most do, the usual prior would make the highest peaks of their noise look sure.
    """
    (rows, columns), least = header.config.grid().shape, header.config.inference.no_return_prior
    uniform = header.config.prior.kind == "uniform" and not header.config.acquisition.gating
    if not uniform or rows * columns < FEWEST_POOLED or not least:
        return header
    method = _method_for(header)
    model, priors = method.model._replace(no_return_prior=0.5, surfaces=1), method.uniform_priors()
    prior = prior_of(model, priors, Surroundings(unscanned((1, 1)), 0, 0, 0))
    seen = [
        estimate(model, own, prior).result["no_return"]
        for row in range(0, rows, -(-rows // _SAMPLE_SIDE))
        for own in counts(row)[:: -(-columns // _SAMPLE_SIDE)]
    ]
    share = share_without_return(np.array(seen), 1 - np.array(seen), least)
    config = header.config.updated({"inference.no_return_prior": share})
    return dataclasses.replace(header, config=config)


def view_counted(header: Header, pixels: Array, row: int, column: int, counts: Counts) -> PixelView:
    """A stored pixel, with its prior and posterior worked out again."""
    if _SHARES in header.inputs:
        floor, no_return = header.inputs[_SHARES][row, column].tolist()
        own = header.config.updated({"prior.floor": floor, "inference.no_return_prior": no_return})
        header = dataclasses.replace(header, config=own)
    return _method_for(header).view(pixels, row, column, counts)


def _method_for(header: Header) -> Method:
    """A recording has no policy or exposure cap, so those that `Method` needs are stood in for."""
    assert header.source
    if header.config.acquisition.exposure_us is None:
        exposure_us = _CAP_OVER_EXPOSURE * header.source.cycles * header.timing.period_s * 1e6
        stand_ins = {
            "acquisition.gating": "fixed",
            "acquisition.exposure_us": min(max(exposure_us, 0.1), 1e8),
            "acquisition.stop_below": 0,
        }
        header = dataclasses.replace(header, config=header.config.updated(stand_ins))
    return header.method()


def estimate_counted(
    header: Header, counts: CountsOfRow, earlier: Array
) -> tuple[Array, list[str]]:
    """Visit the scanned pixels of `earlier` in its order, keeping their exposures and cycles.

    Returns the pixels, and notices.
    """
    method, pixels = _method_for(header), unscanned(earlier.shape)
    model, counts = method.model, functools.lru_cache(1)(counts)
    belief, results = new_belief(model), unscanned((1,))  # `estimate` would allocate each time.
    left, order = earlier["visits"] > 0, 0

    def visit(places: Ints, priors: Priors) -> None:
        nonlocal order, model
        for row, column in places.tolist():
            around, before = Surroundings(pixels, row, column, order), earlier[row, column]
            if _SHARES in header.inputs:
                floor, no_return = header.inputs[_SHARES][row, column].tolist()
                priors = priors._replace(floor=floor)
                model = model._replace(no_return_prior=no_return)
            set_prior(model, priors, around, belief.prior)
            estimate_into(model, counts(row)[column], belief.prior, belief, results, 0)
            results["cycles"] = before["cycles"]
            enter_result(model, priors, around, results[0], float(before["exposure_s"]))
            left[row, column], order = False, order + 1

    visit(method.first_pass[left[tuple(method.first_pass.T)]], method.uniform_priors())
    visit(np.argwhere(left)[np.argsort(earlier["order"][left])], method.priors(pixels))
    found = findings(method, pixels, lambda row, column: counts(row)[column])
    notices = [message for message, _ in found]
    if header.source and header.source.origins["pulse"] == "assumed":
        advice = "The correction needs the pulse's shape: pass --pulse-sigma-ps N."
        notices += cap_confidence(pixels, pixels["signal_per_pulse"] > BLINDING_SIGNAL, advice)
    return pixels, notices
