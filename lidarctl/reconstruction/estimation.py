"""From evidence and a header to pixels, and back from a stored pixel to its posterior."""

from collections.abc import Callable
from typing import NamedTuple

from lidarctl.inference.view import PixelView
from lidarctl.model.arrays import Array, Counts
from lidarctl.reconstruction.binning import Histograms
from lidarctl.reconstruction.counted import (
    estimate_counted,
    view_counted,
    with_guide,
    with_learnt_sky,
)
from lidarctl.reconstruction.evidence import Evidence
from lidarctl.reconstruction.spatial import spatial_guide
from lidarctl.reconstruction.uncounted import LEVELS, estimate_uncounted, view_uncounted
from lidarctl.reconstruction.window import crop_for, with_usable_window
from lidarctl.storage.runs.contents import Header


class Outcome(NamedTuple):
    header: Header
    """With all that is needed to work the pixels' posteriors out again."""
    pixels: Array
    notices: list[str]


def estimate_run(header: Header, evidence: Evidence, photons: Callable[[], Histograms]) -> Outcome:
    """Every pixel, under the header's settings and prior.

    `photons` gives the evidence as if every bin had been armed alike.
    """
    header, guide = with_usable_window(header), None
    assert header.source
    crop = crop_for(header)
    if header.source.prior == "spatial":
        guide = spatial_guide(crop.of(photons()), evidence.taken.shape, crop.timing, header.pulse)
    if evidence.counts:
        if guide is None:
            header = with_learnt_sky(header, evidence.counts)
        else:
            header = with_guide(header, crop.timing, guide)
        return Outcome(header, *estimate_counted(header, evidence.counts, evidence.taken))
    outcome = Outcome(*estimate_uncounted(header, crop, crop.of(photons()), guide))
    for name in ("exposure_s", "cycles"):
        outcome.pixels[name] = evidence.taken[name]
    return outcome


def view(header: Header, pixels: Array, row: int, column: int, counts: Counts) -> PixelView:
    """A pixel of a reconstructed run, with the posterior that its estimate came from."""
    viewer = view_uncounted if LEVELS in header.inputs else view_counted
    return viewer(header, pixels, row, column, counts)
