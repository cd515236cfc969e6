"""A scan's counts under the frame's belief, as a sweep estimates them."""

import dataclasses

import numpy as np

from lidarctl.inference.findings import findings
from lidarctl.inference.frame.band import bands_of
from lidarctl.inference.posterior.results import unscanned
from lidarctl.model.arrays import Array
from lidarctl.reconstruction.counted import CODED_PRIORS, CountsOfRow, method_for
from lidarctl.storage.runs.bands import finish_band, load_band
from lidarctl.storage.runs.contents import Header
from lidarctl.storage.runs.hdf5 import RUN_FORMAT


def has_one_belief(header: Header) -> bool:
    """Whether it is a scan that was swept, or one that is given the spatial prior."""
    assert header.source
    swept = header.config.sweeps and header.config.prior.kind == "neighbours"
    return header.source.kind == RUN_FORMAT and (swept or header.source.prior == "spatial")


def estimate_pooled(
    header: Header, counts: CountsOfRow, earlier: Array
) -> tuple[Header, Array, list[str]]:
    """The scanned pixels of `earlier`. Returns the header with their priors, them, and notices."""
    config = header.config.updated({"prior.kind": "neighbours"})
    method = method_for(dataclasses.replace(header, config=config))
    pixels, priors = unscanned(earlier.shape), np.zeros(0, np.uint8)
    for rows in bands_of(method.model, earlier.shape):
        band = load_band(
            method, rows, earlier.shape[1], lambda row: (counts(row), earlier["exposure_s"][row])
        )
        band.settle()
        for finished in finish_band(band, unlit_too=True):
            if not priors.size:
                priors = np.zeros((*earlier.shape, *finished.priors.shape[1:]), np.uint8)
            where = tuple(finished.places.T)
            pixels[where], priors[where] = finished.results, finished.priors
        del band  # Or two would be in memory at once.
    for name in ("cycles", "order"):
        pixels[name] = earlier[name]
    pixels[earlier["visits"] == 0] = unscanned(())
    found = findings(method, pixels, lambda row, column: counts(row)[column], pooled=True)
    header = dataclasses.replace(header, inputs=header.inputs | {CODED_PRIORS: priors})
    return header, pixels, [message for message, _ in found]
