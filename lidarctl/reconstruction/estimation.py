"""From evidence and a header to pixels, and back from a stored pixel to its posterior."""

from collections.abc import Callable
from typing import NamedTuple

from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Counts
from lidarctl.reconstruction.binned import BinnedRecording
from lidarctl.reconstruction.binning import Histograms
from lidarctl.reconstruction.counted import (
    estimate_counted,
    view_counted,
    with_guide,
    with_learnt_sky,
)
from lidarctl.reconstruction.low_flux.run import LEVELS, estimate_uncounted, view_uncounted
from lidarctl.reconstruction.range_window import crop_for, with_usable_window
from lidarctl.reconstruction.spatial.surface_fit import spatial_guide
from lidarctl.storage.runs.contents import Header


class Estimates(NamedTuple):
    header: Header
    """With all that is needed to work the pixels' posteriors out again."""
    pixels: Array
    notices: list[str]


def estimate_run(
    header: Header, binned: BinnedRecording, photons: Callable[[], Histograms]
) -> Estimates:
    """Every pixel, under the header's settings and prior.

    `photons` gives the evidence as if every bin had been armed alike.
    """
    header, guide = with_usable_window(header), None
    assert header.source
    crop = crop_for(header)
    if header.source.prior == "spatial":
        guide = spatial_guide(crop.of(photons()), binned.taken.shape, crop.timing, header.pulse)
    if binned.counts:
        if guide is None:
            header = with_learnt_sky(header, binned.counts)
        else:
            header = with_guide(header, crop.timing, guide)
        return Estimates(header, *estimate_counted(header, binned.counts, binned.taken))
    outcome = Estimates(*estimate_uncounted(header, crop, crop.of(photons()), guide))
    for name in ("exposure_s", "cycles"):
        outcome.pixels[name] = binned.taken[name]
    return outcome


def view(header: Header, pixels: Array, row: int, column: int, counts: Counts) -> PixelView:
    """A pixel of a reconstructed run, with the posterior that its estimate came from."""
    viewer = view_uncounted if LEVELS in header.inputs else view_counted
    return viewer(header, pixels, row, column, counts)
