"""Chooses the estimator: a scan's if the armed counts are known, and else the low-flux one."""

from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Counts
from lidarctl.model.errors import InputError
from lidarctl.reconstruction.binned import BinnedRecording
from lidarctl.reconstruction.counted import (
    estimate_counted,
    view_counted,
    with_learnt_sky,
    with_spatial_prior,
)
from lidarctl.reconstruction.low_flux.run import LEVELS, estimate_low_flux, view_low_flux
from lidarctl.reconstruction.pooled import estimate_pooled, has_one_belief
from lidarctl.reconstruction.range_window import crop_for, with_usable_window
from lidarctl.reconstruction.spatial.surface_fit import spatial_priors
from lidarctl.storage.runs.contents import Header


def estimate_run(header: Header, binned: BinnedRecording) -> tuple[Header, Array, list[str]]:
    """Estimate every pixel, under the header's settings and prior.

    Returns the header with what `view` needs to work the posteriors out again, pixels and notices.
    """
    header, priors = with_usable_window(header), None
    assert header.source
    crop = crop_for(header)
    background = crop.background_of(header)
    if not background.is_open[crop.searched.start : crop.searched.stop].any():
        raise InputError("The detector was closed throughout the range window. Check --range-m.")
    if binned.counts and has_one_belief(header):
        return estimate_pooled(header, binned.counts, binned.pixels)
    if header.source.prior == "spatial":
        photons = crop.of(binned.photons())
        priors = spatial_priors(photons, binned.pixels.shape, crop.timing, header.pulse, background)
    if binned.counts:
        if priors is None:
            header = with_learnt_sky(header, binned.counts)
        else:
            header = with_spatial_prior(header, crop.timing, priors)
        return header, *estimate_counted(header, binned.counts, binned.pixels)
    header, pixels, notices = estimate_low_flux(header, crop, crop.of(binned.photons()), priors)
    for name in ("exposure_s", "cycles"):
        pixels[name] = binned.pixels[name]
    return header, pixels, notices


def view(header: Header, pixels: Array, row: int, column: int, counts: Counts) -> PixelView:
    """A pixel of a reconstructed run, with the posterior that its estimate came from."""
    viewer = view_low_flux if LEVELS in header.inputs else view_counted
    return viewer(header, pixels, row, column, counts)
