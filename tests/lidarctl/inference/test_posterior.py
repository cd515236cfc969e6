"""The compiled posterior against the paper's per-cycle probabilities, multiplied out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy.stats import norm

from lidarctl import Config
from lidarctl.inference import posterior
from lidarctl.inference.belief import ARMED, DETECTIONS, new_belief, unscanned
from lidarctl.inference.model import build_model
from lidarctl.inference.pixel import start_visit
from lidarctl.inference.policy import draw_from_posterior
from lidarctl.inference.priors import build_priors
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import Timing

CONFIG = Config().updated({"acquisition.gating": "thompson"}).resolved()
BINS = 70  # Not a whole number of blocks.
PULSES = {
    "gaussian": Pulse.gaussian(180e-12),
    "two peaks": Pulse.measured(np.array([0, 1, 9, 3, 0, 0, 0, 2, 5, 1, 0.0]), 100e-12),
}


@njit
def take_cycles(model, belief, cycles):
    for gate, end, detected in cycles:
        posterior.record(belief, gate, end, detected == 1)
        posterior.update(model, belief, gate, end, detected == 1, False)


def begin(pulse, ambient):
    model = build_model(CONFIG, Timing(BINS, 100e-12), pulse)._replace(negligible=0.0)
    priors = build_priors(CONFIG, model, np.full((1, 1), 0.2), np.full((1, 1), 0.3))
    belief, nothing = new_belief(model), np.zeros((3, BINS), np.uint32)
    start_visit(model, priors, belief, unscanned((1, 1)), 0, 0, 0, 0, nothing)
    belief.state["ambient"] = ambient
    posterior.rebuild(model, belief)
    return model, belief


def probabilities(belief):
    masses = np.append(belief.mass[:BINS], belief.state["no_return"])
    return masses / (belief.state["surface"] + belief.state["no_return"])


def direct_product(model, belief, ambient, cycles):
    signals, weights = belief.levels[:2, : belief.state["levels"][0]]
    shape = np.roll(np.pad(model.taps, (0, BINS - len(model.taps))), model.first_tap)
    shapes = np.array([np.roll(shape, depth) for depth in range(BINS)])

    def likelihood(rates):
        product = np.ones(rates.shape[:-1])
        for gate, end, detected in cycles:
            product *= np.exp(-rates[..., np.arange(gate, end) % BINS]).prod(axis=-1)
            product *= 1 - np.exp(-rates[..., end % BINS]) if detected else 1
        return product

    surface = weights @ likelihood(ambient + signals[:, None, None] * shapes)
    masses = np.append(
        0.9 * belief.prior[:BINS] * surface, 0.1 * likelihood(np.full(BINS, ambient))
    )
    return masses / masses.sum()


cycle = st.tuples(st.integers(0, BINS - 1), st.integers(0, BINS), st.booleans()).map(
    lambda c: (c[0], c[0] + c[1], int(c[2] and c[1] < BINS))
)


@pytest.mark.parametrize("pulse", PULSES)
@given(cycles=st.lists(cycle, min_size=1, max_size=25), ambient=st.floats(0.002, 0.1))
def test_posterior_is_the_product_of_the_cycles(pulse, cycles, ambient):
    model, belief = begin(PULSES[pulse], ambient)
    take_cycles(model, belief, np.array(cycles))
    expected = direct_product(model, belief, ambient, cycles)
    np.testing.assert_allclose(probabilities(belief), expected, rtol=2e-4, atol=1e-9)
    posterior.rebuild(model, belief)
    np.testing.assert_allclose(probabilities(belief), expected, rtol=2e-4, atol=1e-9)


def test_wrapped_and_empty_cycles_count_as_armed():
    model, belief = begin(PULSES["gaussian"], 0.016)
    take_cycles(model, belief, np.array([(68, 71, 1), (5, 5 + BINS, 0), (69, 69, 1)]))
    posterior.rebuild(model, belief)
    armed = np.ones(BINS)
    armed[[68, 69, 0, 1]] += [1, 2, 1, 1]
    assert belief.counts[ARMED].tolist() == armed.tolist()
    assert np.flatnonzero(belief.counts[DETECTIONS]).tolist() == [1, 69]


def test_overwhelming_evidence_neither_overflows_nor_drifts():
    model, belief = begin(PULSES["gaussian"], 0.001)
    take_cycles(model, belief, np.array([(30, 35, 1)] * 3000))
    updated = probabilities(belief)
    posterior.rebuild(model, belief)
    assert updated.max() == pytest.approx(1)
    np.testing.assert_allclose(updated, probabilities(belief), atol=1e-6)


def test_gaussian_taps_are_the_pulse_integrated_over_bins():
    model, _ = begin(PULSES["gaussian"], 0.016)
    edges = np.arange(len(model.taps) + 1) + model.first_tap - 0.5
    np.testing.assert_allclose(model.taps, np.diff(norm.cdf(edges, scale=1.8)), rtol=1e-3)


def test_thompson_draws_follow_the_posterior():
    model, belief = begin(PULSES["gaussian"], 0.016)
    take_cycles(model, belief, np.array([(60, 69, 1), (10, 40, 1), (30, 40, 1)]))
    draws = np.bincount([draw_from_posterior(belief) for _ in range(4000)], minlength=BINS)
    expected = np.cumsum(belief.mass[:BINS]) / belief.state["surface"]
    assert len(draws) == BINS
    assert np.abs(np.cumsum(draws) / 4000 - expected).max() < 0.03
