"""From evidence and a header to pixels, and back from a stored pixel to its posterior."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lidarctl.inference.belief import ARMED, DETECTIONS, GATES
from lidarctl.inference.guide import Guide
from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Counts, Floats
from lidarctl.model.errors import InputError
from lidarctl.reconstruction.binning import Histograms
from lidarctl.reconstruction.counted import estimate_counted, method_for
from lidarctl.reconstruction.evidence import Evidence
from lidarctl.reconstruction.low_flux import LowFlux
from lidarctl.reconstruction.low_flux_kernels import CONFIDENCE, POSITION
from lidarctl.reconstruction.spatial import spatial_guide
from lidarctl.storage.runs.contents import Header, RecordedTiming

_LEVELS, _PRIOR, _GUIDE = "low_flux/levels", "low_flux/prior", "low_flux/guide"


def _low_flux(header: Header) -> LowFlux:
    timing, settings = header.timing, header.config.inference
    assert isinstance(timing, RecordedTiming)
    tolerance_bins = settings.tolerance_mm / 1e3 / timing.bin_m
    return LowFlux(timing, header.pulse, tolerance_bins, settings.no_return_prior)


class Outcome(NamedTuple):
    header: Header
    """With all that is needed to work the pixels' posteriors out again."""
    pixels: Array
    notices: list[str]


def estimate_run(header: Header, evidence: Evidence, photons: Callable[[], Histograms]) -> Outcome:
    """Every pixel, under the header's settings and prior.

    `photons` gives the evidence as if every bin had been armed alike.
    """
    assert header.source
    guide = None
    if header.source.prior == "spatial":
        guide = spatial_guide(photons(), evidence.taken.shape, evidence.timing, header.pulse)
    return Outcome(*estimate(header, evidence, guide), [])


def estimate(header: Header, evidence: Evidence, guide: Floats | None) -> tuple[Header, Array]:
    """The pixels, and the header with all that is needed to work their posteriors out again.

    `guide` is the spatial prior, if there is one.
    """
    shape = evidence.taken.shape
    if evidence.counts:
        if guide is not None:
            header = _with_depth_map(header, guide.reshape(*shape, 3))
        return header, estimate_counted(header, evidence.counts, evidence.taken)
    model, photons = _low_flux(header), evidence.photons
    if header.source and header.source.prior == "pooled":
        model.learn_prior(photons)
    if header.config.prior.file:
        guide = _guide_from_file(header, model, photons)
    model.learn_levels(photons, guide)
    pixels = model.results(model.estimate(photons, guide), evidence.cycles).reshape(shape)
    for name in ("exposure_s", "cycles"):
        pixels[name] = evidence.taken[name]
    kept = {_LEVELS: model.levels, _PRIOR: model.prior} | (
        {} if guide is None else {_GUIDE: guide.reshape(*shape, 3)}
    )
    return dataclasses.replace(header, inputs=header.inputs | kept), pixels


def _with_depth_map(header: Header, guide: Floats) -> Header:
    """The spatial prior as the depth map that a scan's estimator takes."""
    centre, sigma, weight = np.moveaxis(guide, -1, 0)
    inputs = {
        "prior/depth": np.where(weight > 0.5, header.timing.depth_m(centre), np.nan),
        "prior/sigma": sigma * header.timing.bin_m,
    }
    alignment = {
        "prior.unit": "m",
        "prior.along": "ray",
        "prior.covers": header.config.scan.region,
        "prior.sigma_m": None,
    }
    config = header.config.updated(alignment)
    return dataclasses.replace(header, config=config, inputs=header.inputs | inputs)


def _guide_from_file(header: Header, model: LowFlux, photons: Histograms) -> Floats:
    config, timing = header.config, header.timing
    guide = Guide(header.inputs, config.prior, config.grid())
    measured_m = np.full(photons.shape[0], np.nan)
    if guide.needs_first_pass:
        model.learn_levels(photons)
        first = model.estimate(photons)
        measured_m = np.where(
            first[:, CONFIDENCE] > 0.9, timing.depth_m(first[:, POSITION]), np.nan
        )
    fitted = guide.depth_and_sigma_m(measured_m.reshape(config.grid().shape))
    if fitted is None:
        raise InputError(
            f"Too few depths are sure enough to fit {config.prior.file} to. Give it in metres "
            "with prior.sigma_m, or use --prior spatial."
        )
    centre, sigma = timing.position(fitted[0]).ravel(), fitted[1].ravel() / timing.bin_m
    usable = (centre >= 0) & (centre <= timing.bins) & np.isfinite(sigma)
    bumps = np.stack([centre, sigma, np.full(len(centre), 1 - config.prior.floor)], axis=1)
    return np.where(usable[:, None], bumps, 0.0)


def view(header: Header, pixels: Array, row: int, column: int, counts: Counts) -> PixelView:
    """A pixel of a reconstructed run, with the posterior that its estimate came from."""
    if _LEVELS not in header.inputs:
        return method_for(header).view(pixels, row, column, counts)
    model = _low_flux(header)
    model.levels, model.prior = header.inputs[_LEVELS], header.inputs[_PRIOR]
    guide = header.inputs[_GUIDE][row, column][None] if _GUIDE in header.inputs else None
    prior, posterior = model.prior_and_posterior(sparse.csr_array(counts[:ARMED]), guide)
    names = {field.name for field in dataclasses.fields(PixelView)} & set(pixels.dtype.names or ())
    return PixelView(
        row=row,
        column=column,
        range_m=header.timing.bin_ranges_m(),
        prior=prior,
        posterior=posterior,
        detections=counts[DETECTIONS].astype(np.int64),
        armed=counts[ARMED].astype(np.int64),
        gates=counts[GATES].astype(np.int64),
        **{name: float(pixels[row, column][name]) for name in names},
    )
