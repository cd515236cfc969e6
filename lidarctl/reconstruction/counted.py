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
from lidarctl.inference.model import Model
from lidarctl.inference.posterior.belief import Belief, new_belief
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.priors.pixel_prior import Priors, enter_result, prior_of, set_prior
from lidarctl.inference.priors.surroundings import Surroundings
from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Counts, Floats, Ints
from lidarctl.model.timing import Timing
from lidarctl.reconstruction.background_shape import BackgroundShape
from lidarctl.reconstruction.binning import Histograms, stacked
from lidarctl.reconstruction.low_flux.estimator import FEWEST_POOLED
from lidarctl.reconstruction.low_flux.second_surface import FAINTEST_SHARE
from lidarctl.reconstruction.low_flux.sky import share_without_return
from lidarctl.reconstruction.pixel_counts import stray_scale, without_tail
from lidarctl.reconstruction.saturation import BLINDING_SIGNAL, cap_confidence, saturated
from lidarctl.storage.runs.contents import Header
from lidarctl.storage.runs.hdf5 import RUN_FORMAT

_SHARES = "spatial/shares"
CODED_PRIORS = "frame/priors"
"""Among a run's inputs: `[row, column, surface, code]`, if its pixels had one belief."""
# The cap sets the weakest signal considered. Recordings are often fainter than a scan would accept,
# and below its weakest level, noise is taken for a surface too readily.
_CAP_OVER_EXPOSURE = 16
_SAMPLE_SIDE = 32
CountsOfRow = Callable[[int], Counts]
"""`[column, detections | armed | gates, bin]`."""


def evenly_exposed(
    counts: CountsOfRow,
    rows: int,
    first_bin: int,
    rng: np.random.Generator,
    shape: BackgroundShape | None = None,
) -> Histograms:
    """The photons as if each bin of a pixel had been armed equally often, free of pile-up.

    Bins that were armed more often than the pixel's median are thinned, and the others are
    topped up with background of this `shape`. A saturated pixel is left empty, as its pulse is
    distorted.
    """
    parts = []
    for row in range(rows):
        detections, armed = (counts(row)[:, kind].astype(np.int64) for kind in (DETECTIONS, ARMED))
        shape = shape or BackgroundShape.flat(armed.shape[1])
        light = shape.light * (np.arange(armed.shape[1]) >= first_bin)
        level = np.median(armed[:, light > 0], axis=1, keepdims=True)
        even = rng.binomial(detections, np.minimum(level / np.maximum(armed, 1), 1)) * (light > 0)
        exposed = np.minimum(armed, level)
        chance = even.sum(axis=1) / np.maximum(exposed @ light, light.max())
        even += rng.poisson(np.outer(chance, light) * (level - exposed))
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
    method = method_for(header)
    model, priors = method.model._replace(no_return_prior=0.5, surfaces=1), method.uniform_priors()
    prior = prior_of(model, priors, Surroundings(unscanned((1, 1)), 0, 0, 0))
    shape = BackgroundShape.of(header.inputs, header.timing.bins)
    seen = [
        estimate(_with_own_stray(model, shape, own), own, prior).result["no_return"]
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
    method, shape = method_for(header), BackgroundShape.of(header.inputs, header.timing.bins)
    method.model = _with_own_stray(method.model, shape, counts)
    coded = header.inputs[CODED_PRIORS][row, column] if CODED_PRIORS in header.inputs else None
    return method.view(pixels, row, column, counts, coded)


def _with_own_stray(model: Model, shape: BackgroundShape, counts: Counts) -> Model:
    return model._replace(stray=model.stray * stray_scale(shape, counts))


def method_for(header: Header) -> Method:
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


def _estimate_without_tail(model: Model, counts: Counts, belief: Belief, results: Array) -> None:
    """Estimate anew if the pixel's first surface has a tail, which may have passed for a second."""
    rest = without_tail(model, counts, results["depth_m"][0])
    if rest is not counts:
        estimate_into(model, rest, belief.prior, belief, results, 0)
        position = model.zero_bins + np.nan_to_num(results["second_depth_m"][0]) / model.bin_m
        is_faint = results["second_signal_per_pulse"] < FAINTEST_SHARE * results["signal_per_pulse"]
        # Or it lies under the tail, and only its own tail has been fitted to what is left.
        if is_faint or not rest[ARMED, int(position) % model.bins]:
            results["second_depth_m"] = np.nan
            results["second_confidence"] = results["second_signal_per_pulse"] = 0


def estimate_counted(
    header: Header, counts: CountsOfRow, earlier: Array
) -> tuple[Array, list[str]]:
    """Visit the scanned pixels of `earlier` in its order, keeping their exposures and cycles.

    Returns the pixels, and notices.
    """
    method, pixels = method_for(header), unscanned(earlier.shape)
    model, counts = method.model, functools.lru_cache(1)(counts)
    belief, results = new_belief(model), unscanned((1,))  # `estimate` would allocate each time.
    left, order = earlier["visits"] > 0, 0
    shape = BackgroundShape.of(header.inputs, header.timing.bins)
    # A scan's own counts are estimated as the scan did.
    has_tails = header.source is not None and header.source.kind != RUN_FORMAT

    def visit(places: Ints, priors: Priors) -> None:
        nonlocal order, model
        for row, column in places.tolist():
            around, before = Surroundings(pixels, row, column, order), earlier[row, column]
            if _SHARES in header.inputs:
                floor, no_return = header.inputs[_SHARES][row, column].tolist()
                priors = priors._replace(floor=floor)
                model = model._replace(no_return_prior=no_return)
            set_prior(model, priors, around, belief.prior)
            own = counts(row)[column]
            own_model = _with_own_stray(model, shape, own)
            estimate_into(own_model, own, belief.prior, belief, results, 0)
            if has_tails and results["second_confidence"][0] > 0:
                _estimate_without_tail(own_model, own, belief, results)
            results["cycles"] = before["cycles"]
            enter_result(model, priors, around, results[0], float(before["exposure_s"]))
            left[row, column], order = False, order + 1

    visit(method.first_pass[left[tuple(method.first_pass.T)]], method.uniform_priors())
    visit(np.argwhere(left)[np.argsort(earlier["order"][left])], method.priors(pixels))

    def counts_of(row: int, column: int) -> Counts:
        own = counts(row)[column]
        return without_tail(model, own, pixels["depth_m"][row, column]) if has_tails else own

    found = findings(method, pixels, counts_of)
    notices = [message for message, _ in found]
    if header.source and header.source.origins["pulse"] == "assumed":
        advice = "The correction needs the pulse's shape: pass --pulse-sigma-ps N."
        notices += cap_confidence(pixels, pixels["signal_per_pulse"] > BLINDING_SIGNAL, advice)
    return pixels, notices
