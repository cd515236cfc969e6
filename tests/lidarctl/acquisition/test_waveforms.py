"""Waveforms keep to the mirrors' limits, and markers place strokes or spoil them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.galvo.waveforms import check
from lidarctl.acquisition.sources.markers import Markers, signature
from lidarctl.acquisition.sources.waveforms import fitted_waveform, waveform_for
from lidarctl.inference.policies.blocks import Stroke
from lidarctl.inference.policies.sweeps.mechanics import mechanics_for
from lidarctl.model.geometry import Grid, Pointing
from lidarctl.model.sweeps import SweepLimits

PERIOD_S = 50e-9
strokes = st.builds(
    lambda row, column, direction, dwell_us: Stroke(
        row, column, direction, np.array(dwell_us[: None if direction else 1]) / 1e6
    ),
    st.integers(0, 5),
    st.integers(10, 20),
    st.sampled_from([-1, 0, 1]),
    st.lists(st.sampled_from([1, 45, 60, 200, 3000]), min_size=1, max_size=10),
)


@settings(max_examples=150)
@given(
    batch=st.lists(strokes, min_size=1, max_size=6),
    fov_deg=st.sampled_from([0.05, 1, 20]),
    acceleration=st.sampled_from([1e6, 6.7e6, 1e8]),
    turns_per_s=st.sampled_from([200, 1000]),
    lag_s=st.sampled_from([0, 200e-6]),
)
def test_any_strokes_give_a_lawful_waveform_that_lights_their_pixels(
    batch, fov_deg, acceleration, turns_per_s, lag_s
):
    limits, grid = SweepLimits(1e-5, 4e3, acceleration, turns_per_s, 10**6), Grid(6, 32, fov_deg, 1)
    mechanics = mechanics_for(limits, grid, Pointing(), lag_s, 5e-6)
    path = waveform_for(mechanics, batch, (1.0, -0.5), signature(1))
    check(path.waveform, limits, (1.0, -0.5))
    times_s = np.arange(len(path.waveform.x_deg)) * limits.sample_s
    assert path.edges_s[0][0] > signature(1)[-1] * limits.sample_s
    assert times_s[-1] >= path.edges_s[-1][-1] + lag_s
    x_deg, y_deg = grid.angles_deg()
    for stroke, edges_s in zip(batch, path.edges_s, strict=True):
        assert (np.diff(edges_s) >= stroke.dwell_s * (1 - 1e-9)).all()
        entered_deg = x_deg[stroke.places[:, 1]] - stroke.direction * mechanics.column_deg / 2
        at_deg = np.interp(edges_s[:-1], times_s, path.waveform.x_deg)
        assert at_deg == pytest.approx(entered_deg, abs=acceleration * limits.sample_s**2 / 8)
        assert np.interp(edges_s[:-1], times_s, path.waveform.y_deg) == pytest.approx(
            y_deg[stroke.row], abs=1e-6
        )


@given(batch=st.lists(strokes, min_size=1, max_size=6), longest_s=st.sampled_from([1e-3, 1e-2, 1]))
def test_what_does_not_fit_a_block_is_left_over(batch, longest_s):
    limits = SweepLimits(1e-5, 4e3, 6.7e6, 1000, 1500)
    mechanics = mechanics_for(limits, Grid(6, 32, 20, 1), Pointing(), 200e-6, 5e-6)
    path, left = fitted_waveform(mechanics, batch, (0, 0), signature(1), longest_s, 1500)
    sent, asked = (np.concatenate([s.places for s in each]) for each in (path.strokes, batch))
    assert np.array_equal(np.concatenate([sent, *(stroke.places for stroke in left)]), asked)
    assert len(path.waveform.x_deg) <= 1500
    assert path.edges_s[-1][-1] <= longest_s or len(sent) == 1


def raster_marks(number):
    """Four equal rows, whose marks would fit as well one row on."""
    samples = np.concatenate(
        [signature(number), np.add.outer(np.arange(4) * 700, [100, 650]).ravel()]
    )
    return samples * 1e-5


@given(index=st.integers(0, 11), doubled=st.booleans(), ppm=st.sampled_from([-150, 0, 150]))
def test_a_lost_or_doubled_marker_spoils_its_stroke_and_shifts_none(index, doubled, ppm):
    planned_s = raster_marks(0)
    true = 12_345 + planned_s / PERIOD_S * (1 + ppm / 1e6)
    seen = np.insert(true, index + 1, true[index] + 7) if doubled else np.delete(true, index)
    markers, marks = np.rint(seen).astype(np.int64), Markers(planned_s, PERIOD_S)
    assert marks.find_signature(markers)
    for stroke in range(4):
        ends = slice(4 + 2 * stroke, 6 + 2 * stroke)
        pulses = marks.pulses_of(stroke, planned_s[ends], markers)
        if (index - 4) // 2 == stroke:
            assert pulses is None
        else:
            assert pulses == pytest.approx(true[ends], abs=1)


def test_neither_the_next_waveform_nor_a_train_passes_for_this_one():
    train_s = np.arange(520) * 2e-5
    for number in range(3):
        others_s = [raster_marks(number + 1), 0.05 + raster_marks(number + 2), 0.1 + train_s]
        markers = np.rint(np.concatenate(others_s) / PERIOD_S).astype(np.int64)
        assert not Markers(raster_marks(number), PERIOD_S).find_signature(markers)
