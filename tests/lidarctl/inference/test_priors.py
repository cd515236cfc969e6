"""The neighbours prior when pixels finish in any order."""

import numpy as np
import pytest

from lidarctl import Config
from lidarctl.inference.method import Method
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.priors.pixel_prior import prior_of
from lidarctl.inference.priors.surroundings import Surroundings
from lidarctl.model.pulse import Pulse

ABOVE, BELOW = np.s_[:3], np.s_[4:]


def prior_near(known, depths_m, changes):
    """The prior of the middle of 7 × 7 pixels within 45 mm of each depth."""
    config = Config().updated(changes).resolved()
    method = Method(config, config.timing(), Pulse.gaussian(180e-12), {}, None)
    pixels = unscanned((7, 7))
    for rows, depth_m in known:
        first_surface = pixels[list(pixels.dtype.names[:11])]
        first_surface[rows] = (depth_m, 0.999, 1, 0.15, 0.16, 1e-5, 0.005, 0, 100, 0, 1)
    prior = prior_of(method.model, method.priors(pixels, 0), Surroundings(pixels, 3, 3, 1))
    ranges_m = config.timing().bin_ranges_m()
    return [prior.depths[0, :500][np.abs(ranges_m - d) < 0.045].sum() for d in depths_m]


SWEEP = {"acquisition.motion": "sweep", "rig.kind": "emulated"}


def test_a_sweep_looks_below_and_an_empty_side_does_not_dilute():
    (from_above,) = prior_near([(ABOVE, 2.0)], [2.0], {})
    assert from_above > 0.7
    assert prior_near([(BELOW, 2.0)], [2.0], {})[0] < 0.02
    for side in (ABOVE, BELOW):
        assert prior_near([(side, 2.0)], [2.0], SWEEP) == pytest.approx([from_above], abs=0.01)


def test_two_sides_share_the_prior():
    above, below = prior_near([(ABOVE, 2.0), (BELOW, 5.0)], [2.0, 5.0], SWEEP)
    assert above == pytest.approx(below, abs=0.03)
    assert above > 0.35
