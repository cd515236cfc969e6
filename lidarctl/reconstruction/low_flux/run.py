"""Photons whose armed cycles are unknown: a run from the low-flux estimator, and its posteriors."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from lidarctl.inference.counting.counts import ARMED, DETECTIONS, GATES
from lidarctl.inference.posterior.results import LIKELY, unscanned
from lidarctl.inference.priors.depth_map import DepthMap
from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Counts, Floats
from lidarctl.model.errors import InputError
from lidarctl.reconstruction.binning import Histograms
from lidarctl.reconstruction.low_flux.estimator import LowFluxModel, sample_of
from lidarctl.reconstruction.low_flux.layout import SKY
from lidarctl.reconstruction.low_flux.second_surface import both_surfaces, second_surface
from lidarctl.reconstruction.low_flux.sky import priors_with_sky
from lidarctl.reconstruction.range_window import Crop, crop_for
from lidarctl.reconstruction.saturation import cap_confidence, casts_shadow
from lidarctl.storage.runs.contents import Header

LEVELS = "low_flux/levels"
_PRIOR, _PIXEL_PRIORS = "low_flux/prior", "low_flux/guide"
"""The names under which a run's inputs keep what was learnt."""
_TRUSTED = 0.9  # The confidence from which a depth counts in a fit or a notice.
_MANY_SECONDS = 0.1  # The share of pixels with a second return that is worth a notice.
_NOTABLE_SHARE = 0.05  # Of the first return's photons: weaker second ones do not count for that.


def _model(header: Header, crop: Crop) -> LowFluxModel:
    settings, timing = header.config.inference, crop.timing
    tolerance_bins = settings.tolerance_mm / 1e3 / timing.bin_m
    background = crop.background_of(header)
    return LowFluxModel(
        timing, header.pulse, background, tolerance_bins, settings.no_return_prior, crop.searched
    )


def estimate_low_flux(
    header: Header, crop: Crop, photons: Histograms, priors: Floats | None
) -> tuple[Header, Array, list[str]]:
    """The header with what was learnt, the pixels, and notices.

    `photons`, and `priors` if the prior is spatial, are on the axis of `crop`.
    """
    assert header.source
    if not photons.nnz:
        raise InputError("No photon comes from inside the range window. Check --range-m.")
    model, shape = _model(header, crop), header.config.grid().shape
    if header.source.prior == "pooled":
        model.learn_prior(photons)
    if header.config.prior.file:
        priors = _priors_from_depth_map(header, model, photons)
    model.learn_levels(photons, priors)
    if priors is None and header.source.prior == "pooled" and model.no_return_prior:
        priors = priors_with_sky(model, photons, model.no_return_prior)
    first, second, notices = model.estimate(photons, priors), None, []
    if header.config.inference.surfaces > 1:
        first, second = both_surfaces(model, photons, first, priors)
    else:
        sample = sample_of(photons)
        notices = _second_return_notice(model, photons[sample], first[sample])
    kept = {LEVELS: model.levels, _PRIOR: model.prior}
    if priors is not None:
        kept[_PIXEL_PRIORS] = priors.reshape(*shape, -1)
    pixels = _pixels(header, model, first, second)
    bright = casts_shadow(photons, crop.timing, header.pulse, model.background, first["position"])
    notices += cap_confidence(pixels, bright, "To correct it, pass --cycles N or --dead-time-ns N.")
    return dataclasses.replace(header, inputs=header.inputs | kept), pixels.reshape(shape), notices


def _second_return_notice(model: LowFluxModel, photons: Histograms, first: Array) -> list[str]:
    """A notice if many of these pixels show a second surface, though only one was asked for."""
    second = second_surface(model, photons, first)
    notable = second["signal_photons"] > _NOTABLE_SHARE * first["signal_photons"]
    shown = notable & (second["confidence"] > _TRUSTED)
    if shown.mean() < _MANY_SECONDS:
        return []
    positions = np.median([first["position"][shown], second["position"][shown]], axis=1)
    first_m, second_m = model.timing.depth_m(positions)
    return [
        f"{shown.mean():.0%} of the pixels show a second return, typically at {second_m:.2f} m "
        f"beside {first_m:.2f} m. Pass --surfaces 2 for both, or --range-m NEAR:FAR to choose."
    ]


def _pixels(header: Header, model: LowFluxModel, first: Array, second: Array | None) -> Array:
    """The `PIXEL` records of a run, from the `ESTIMATE`s of one surface or two."""
    assert header.source
    timing, cycles, pixels = model.timing, header.source.cycles, unscanned((len(first),))
    window_m, ambient = header.config.inference.range_m or (-np.inf, np.inf), first["photons"]
    for prefix, estimates in (("", first), ("second_", second)):
        if estimates is not None:
            pixels[f"{prefix}depth_m"] = timing.depth_m(estimates["position"]).clip(*window_m)
            pixels[f"{prefix}confidence"] = estimates["confidence"]
            real = estimates["confidence"] > LIKELY if prefix else 1
            pixels[f"{prefix}signal_per_pulse"] = real * estimates["signal_photons"] / cycles
            ambient = np.maximum(ambient - real * estimates["signal_photons"], 0)
    # A matched filter sees the ambient photons of about one and a half widths of the pulse.
    under_pulse = ambient * 1.5 * header.pulse.fwhm_s / (model.observed_bins * timing.bin_width_s)
    for prefix, estimates in (("", first), ("second_", second)):
        if estimates is not None:
            pixels[f"{prefix}depth_sigma_m"] = estimates["spread"] * timing.bin_m
            noise = np.sqrt(estimates["signal_photons"] + under_pulse + 1)
            pixels[f"{prefix}signal_sigma_per_pulse"] = noise / cycles
    pixels["entropy_bits"], pixels["no_return"] = first["entropy_bits"], first["no_return"]
    pixels["ambient_per_ns"] = ambient / (cycles * model.observed_bins * timing.bin_width_s * 1e9)
    pixels["order"], pixels["visits"] = np.arange(len(pixels)), 1
    return pixels


def _priors_from_depth_map(header: Header, model: LowFluxModel, photons: Histograms) -> Floats:
    config, timing = header.config, model.timing
    depth_map = DepthMap(header.inputs, config.prior, config.grid())
    measured_m = np.full(photons.shape[0], np.nan)
    if depth_map.needs_first_pass:
        model.learn_levels(photons)
        first = model.estimate(photons)
        sure = first["confidence"] > _TRUSTED
        measured_m[sure] = timing.depth_m(first["position"][sure])
    fitted = depth_map.depth_and_sigma_m(measured_m.reshape(config.grid().shape))
    if fitted is None:
        raise InputError(
            f"Too few depths are sure enough to fit {config.prior.file} to. Give it in metres "
            "with prior.sigma_m, or use --prior spatial."
        )
    centre, sigma = timing.position(fitted[0]).ravel(), fitted[1].ravel() / timing.bin_m
    usable = (centre >= model.searched.start) & (centre <= model.searched.stop) & np.isfinite(sigma)
    share = (1 - config.prior.floor) * (1 - model.no_return_prior)
    centre, sigma, weight = np.where(usable, np.broadcast_arrays(centre, sigma, share), 0)
    return np.stack([centre, sigma, weight, model.no_return_prior / (1 - weight)], axis=1)


def view_low_flux(
    header: Header, pixels: Array, row: int, column: int, counts: Counts
) -> PixelView:
    """A stored pixel, with its posterior for a single surface worked out again."""
    crop, inputs = crop_for(header), header.inputs
    model, priors = _model(header, crop), None
    model.levels, model.prior = inputs[LEVELS], inputs[_PRIOR]
    if _PIXEL_PRIORS in inputs:  # In format 1 it ends before SKY.
        stored = inputs[_PIXEL_PRIORS][row, column]
        priors = np.append(stored, model.no_return_prior)[None, : SKY + 1]
    photons = model.background.evidence_in(crop.of(sparse.csr_array(counts[:ARMED])))
    prior, posterior = model.prior_and_posterior(photons, priors)
    names = {field.name for field in dataclasses.fields(PixelView)} & set(pixels.dtype.names or ())
    estimates: dict[str, Any] = {name: float(pixels[row, column][name]) for name in names}
    return PixelView(
        row=row,
        column=column,
        range_m=header.timing.bin_ranges_m(),
        prior=crop.restored(prior, header.timing.bins),
        posterior=crop.restored(posterior, header.timing.bins),
        detections=counts[DETECTIONS].astype(np.int64),
        armed=counts[ARMED].astype(np.int64),
        gates=counts[GATES].astype(np.int64),
        **estimates,
    )
