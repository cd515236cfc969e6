"""Photons whose armed cycles are unknown: a run from the low-flux estimator, and its posteriors."""

import dataclasses

import numpy as np
from scipy import sparse

from lidarctl.inference.counting.counts import ARMED, DETECTIONS, GATES
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.priors.depth_map import Guide
from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Counts, Floats
from lidarctl.model.errors import InputError
from lidarctl.reconstruction.binning import Histograms
from lidarctl.reconstruction.low_flux.estimator import LowFlux, sample_of
from lidarctl.reconstruction.low_flux.layout import SKY
from lidarctl.reconstruction.low_flux.second_surface import Peeler
from lidarctl.reconstruction.low_flux.sky import sky_guide
from lidarctl.reconstruction.range_window import Crop, crop_for
from lidarctl.reconstruction.saturation import casts_shadow, doubt
from lidarctl.storage.runs.contents import Header

LEVELS = "low_flux/levels"
_PRIOR, _GUIDE = "low_flux/prior", "low_flux/guide"
_MANY_SECONDS, _NOTABLE_SHARE = 0.1, 0.05


def _model(header: Header, crop: Crop, hidden_bins: int = 0) -> LowFlux:
    settings = header.config.inference
    tolerance_bins = settings.tolerance_mm / 1e3 / crop.timing.bin_m
    return LowFlux(
        crop.timing,
        header.pulse,
        tolerance_bins,
        settings.no_return_prior,
        searched=crop.searched,
        hidden_bins=hidden_bins,
    )


def estimate_uncounted(
    header: Header, crop: Crop, photons: Histograms, guide: Floats | None
) -> tuple[Header, Array, list[str]]:
    """The header with what was learnt, the pixels, and notices.

    `photons`, and `guide` if the prior is spatial, are on the axis of `crop`.
    """
    assert header.source
    if not photons.nnz:
        raise InputError("No photon comes from inside the range window. Check --range-m.")
    model, shape = _model(header, crop), header.config.grid().shape
    if header.source.prior == "pooled":
        model.learn_prior(photons)
    if header.config.prior.file:
        guide = _guide_from_file(header, model, photons)
    model.learn_levels(photons, guide)
    if guide is None and header.source.prior == "pooled" and model.no_return_prior:
        guide = sky_guide(model, photons, model.no_return_prior)
    first, second, notices = model.estimate(photons, guide), None, []
    peeler = Peeler(lambda hidden_bins: _model(header, crop, hidden_bins), header.pulse)
    if header.config.inference.surfaces > 1:
        first, second = peeler.both(photons, first, model, guide)
    else:
        sample = sample_of(photons)
        others = peeler.second(photons[sample], first[sample])
        notices = _second_notice(model, first[sample], others)
    kept = {LEVELS: model.levels, _PRIOR: model.prior}
    if guide is not None:
        kept[_GUIDE] = guide.reshape(*shape, -1)
    pixels = _pixels(header, model, first, second)
    bright = casts_shadow(photons, crop.timing, header.pulse, first["position"])
    notices += doubt(pixels, bright, "To correct it, pass --cycles N or --dead-time-ns N.")
    return dataclasses.replace(header, inputs=header.inputs | kept), pixels.reshape(shape), notices


def _second_notice(model: LowFlux, first: Array, second: Array) -> list[str]:
    """From a sample of pixels."""
    notable = second["signal_photons"] > _NOTABLE_SHARE * first["signal_photons"]
    shown = notable & (second["confidence"] > 0.9)
    if shown.mean() < _MANY_SECONDS:
        return []
    positions = np.median([first["position"][shown], second["position"][shown]], axis=1)
    first_m, second_m = model.timing.depth_m(positions)
    return [
        f"{shown.mean():.0%} of the pixels show a second return, typically at {second_m:.2f} m "
        f"beside {first_m:.2f} m. Pass --surfaces 2 for both, or --range-m NEAR:FAR to choose."
    ]


def _pixels(header: Header, model: LowFlux, first: Array, second: Array | None) -> Array:
    assert header.source
    timing, cycles, pixels = model.timing, header.source.cycles, unscanned((len(first),))
    window_m, ambient = header.config.inference.range_m or (-np.inf, np.inf), first["photons"]
    for prefix, estimates in (("", first), ("second_", second)):
        if estimates is not None:
            pixels[f"{prefix}depth_m"] = timing.depth_m(estimates["position"]).clip(*window_m)
            pixels[f"{prefix}confidence"] = estimates["confidence"]
            real = estimates["confidence"] > 0.5 if prefix else 1
            pixels[f"{prefix}signal_per_pulse"] = real * estimates["signal_photons"] / cycles
            ambient = np.maximum(ambient - real * estimates["signal_photons"], 0)
    pixels["depth_sigma_m"] = first["spread"] * timing.bin_m
    pixels["entropy_bits"], pixels["no_return"] = first["entropy_bits"], first["no_return"]
    pixels["ambient_per_ns"] = ambient / (cycles * model.observed_bins * timing.bin_width_s * 1e9)
    pixels["order"], pixels["visits"] = np.arange(len(pixels)), 1
    return pixels


def _guide_from_file(header: Header, model: LowFlux, photons: Histograms) -> Floats:
    config, timing = header.config, model.timing
    guide = Guide(header.inputs, config.prior, config.grid())
    measured_m = np.full(photons.shape[0], np.nan)
    if guide.needs_first_pass:
        model.learn_levels(photons)
        first = model.estimate(photons)
        measured_m = np.where(first["confidence"] > 0.9, timing.depth_m(first["position"]), np.nan)
    fitted = guide.depth_and_sigma_m(measured_m.reshape(config.grid().shape))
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


def view_uncounted(
    header: Header, pixels: Array, row: int, column: int, counts: Counts
) -> PixelView:
    """A stored pixel, with its posterior for a single surface worked out again."""
    crop, inputs = crop_for(header), header.inputs
    model, guide = _model(header, crop), None
    model.levels, model.prior = inputs[LEVELS], inputs[_PRIOR]
    if _GUIDE in inputs:  # In format 1 it ends before SKY.
        guide = np.append(inputs[_GUIDE][row, column], model.no_return_prior)[None, : SKY + 1]
    photons = crop.of(sparse.csr_array(counts[:ARMED]))
    prior, posterior = model.prior_and_posterior(photons, guide)
    names = {field.name for field in dataclasses.fields(PixelView)} & set(pixels.dtype.names or ())
    return PixelView(
        row=row,
        column=column,
        range_m=header.timing.bin_ranges_m(),
        prior=crop.restored(prior, header.timing.bins),
        posterior=crop.restored(posterior, header.timing.bins),
        detections=counts[DETECTIONS].astype(np.int64),
        armed=counts[ARMED].astype(np.int64),
        gates=counts[GATES].astype(np.int64),
        **{name: float(pixels[row, column][name]) for name in names},
    )
