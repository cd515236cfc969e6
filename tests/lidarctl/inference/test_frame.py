"""The frame's belief against plain NumPy, and the packing of visits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import lidarctl
from lidarctl.inference.counting.counts import Counted
from lidarctl.inference.counting.visits import Visits
from lidarctl.inference.frame.messages import STEP_EDGES, STEPS_IN_CLASS
from lidarctl.inference.frame.sums import Sums
from lidarctl.inference.method import Method
from lidarctl.inference.posterior.prior import FRAME_LEVELS
from lidarctl.model.pulse import Pulse


def method_of(rows, columns, **settings):
    config = lidarctl.configure(size=(rows, columns), settings=settings).resolved()
    return Method(config, config.timing(), Pulse.gaussian(180e-12), {}, None)


def band_of(depth_bins, signal, passes, seed=0, **settings):
    """Free-running counts without pile-up. A depth below 0 is sky."""
    method, rng = method_of(*depth_bins.shape, **settings), np.random.default_rng(seed)
    model = method.model
    sums, pulse = Sums(model, range(len(depth_bins)), depth_bins.shape[1]), np.zeros(model.bins)
    pulse[: len(model.taps)] = model.taps
    for row, own in enumerate(depth_bins):
        flux = [0.016 + (d >= 0) * signal * np.roll(pulse, d + model.first_tap) for d in own]
        counts = np.full((len(own), 3, model.bins), passes, np.uint32)
        counts[:, 0] = rng.binomial(passes, -np.expm1(-np.array(flux)))
        sums.set_row(row, counts, np.full(len(own), 1e-4))
    return method.band(sums)


@given(arrays(np.uint32, (3, 3, 20), elements=st.sampled_from([0, 1, 127, 128, 2**31, 2**32 - 1])))
def test_any_counts_survive_packing(counts):
    model = method_of(1, 3, **{"tcspc.bin_ps": 2500}).model
    places = np.array([[0, 2], [0, 0], [0, 1]])
    sums = Sums(model, range(1), 3)
    sums.add(
        Visits.of(
            [
                Counted(places[:1], np.ones(1), counts[:1]),
                Counted(places[1:], np.ones(2), counts[1:]),
            ]
        )
    )
    assert (sums.counts[0, places[:, 1]] == counts).all()


@given(st.integers(0, 499), st.floats(0.02, 3), st.integers(0, 2**32))
def test_the_likelihood_is_that_of_the_counts_given_their_sum(depth_bin, signal, seed):
    band = band_of(np.array([[depth_bin]]), signal, 30, seed, **{"prior.kind": "uniform"})
    cells, belief = band.cells, band.beliefs[0]
    ladder = belief.levels.ladder
    band.update((0, 1))
    hits, armed = band.sums.counts[0, 0, :2].reshape(2, -1, cells.bins).sum(axis=2).astype(float)
    ambient = (hits.sum() + 0.5) / ((armed - hits / 2).sum() + 1)
    photons, logs = (armed - hits / 2).sum() * (ambient + ladder.least_ambient), []
    for contrast in ladder.contrasts:
        shape = np.pad(cells.taps, (0, cells.number - len(cells.taps))) * contrast
        light = np.array([np.roll(shape, d + cells.first_tap) for d in range(cells.number)])
        light *= ambient + ladder.least_ambient
        gain = np.log(np.expm1(-ambient - light) / np.expm1(-ambient)) @ hits
        logs.append(gain - photons * np.log1p(light @ (armed - hits) / photons))
    expected = np.array(logs) - max(np.max(logs), 0)
    own = belief._held.own[0, : FRAME_LEVELS * cells.width].reshape(FRAME_LEVELS, -1)
    assert np.log(own[:, : cells.number]) == pytest.approx(np.maximum(expected, -30), abs=0.35)


def test_a_row_is_the_exact_posterior_of_its_chain():
    band = band_of(np.array([[100, 102, 110, 498, 2, -1]]), 0.15, 40)
    cells, belief, n = band.cells, band.beliefs[0], band.cells.number
    band.update((0, 1))
    chain, held = belief._assumed.along_rows, belief._held
    kept = np.append(np.add.outer(np.arange(FRAME_LEVELS) * cells.width, np.arange(n)), -16)
    apart = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    classes = STEP_EDGES.searchsorted(np.minimum(apart, n - apart), "right") - 1
    steps = np.append(belief.coupling.along_rows[:-1] / STEPS_IN_CLASS, 0)[classes]
    down, up = chain.level_changes.T
    levels = np.diag(1 - down - up) + np.diag(down[1:], -1) + np.diag(up[:-1], 1)
    moves = np.kron(levels, steps * (classes < 4))
    moves += np.kron(np.tile(chain.shares, (FRAME_LEVELS, 1)), steps * (classes >= 4))
    prior, own = chain.prior[kept], held.own[:, kept].astype(float)
    onward = np.pad(moves, (0, 1)) + chain.jump * prior  # `[from, to]`
    onward[-1, -1] += 1 - chain.jump
    assert onward.sum(axis=1) == pytest.approx(1, abs=1e-5)
    assert prior @ onward == pytest.approx(prior, rel=1e-4)
    before, after = prior, np.ones(len(kept))
    for left in range(3):
        before = before * own[left] @ onward
    for right in (5, 4):
        after = onward @ (after * own[right])
    said = held.by_row[3, kept] * prior
    assert said / said.sum() == pytest.approx(before * after / (before @ after), rel=1e-3)


def test_neighbours_find_what_no_pixel_could_and_spare_a_wire_and_a_pole():
    depth_bins = np.add.outer(np.arange(20), 200 + np.arange(24))
    depth_bins[7], depth_bins[:, 11] = 90, 400
    wrong = []
    for kind in ("uniform", "neighbours"):
        band = band_of(depth_bins, 0.15, 80, **{"prior.kind": kind})
        band.settle()
        wrong.append(np.abs(band.results()["depth_m"] / band.model.bin_m - 0.5 - depth_bins) > 3)
    assert wrong[1].mean() < wrong[0].mean() / 4
    assert max(wrong[1][7].mean(), wrong[1][:, 11].mean()) <= 0.15


def test_it_learns_that_a_scene_is_rough():
    depth_bins = np.random.default_rng(1).integers(0, 500, (16, 16))
    band = band_of(depth_bins, 0.15, 110)
    band.settle()
    results = band.results()
    wrong = np.abs(results["depth_m"] / band.model.bin_m - 0.5 - depth_bins) > 3
    assert band.beliefs[0].coupling.along_rows[-1] > 0.3
    assert wrong[results["confidence"] > 0.99].sum() <= 1
