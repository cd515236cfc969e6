import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lidarctl import DeviceError
from lidarctl.inference.counting import Gate, count_block
from lidarctl.inference.plausibility import gate_error_s
from lidarctl.model.devices import TimeTags
from lidarctl.model.timing import Timing

BINS, PULSES = 40, 60
TIMING = Timing(BINS, 1e-9)


def tags(times_ns):
    pulse, phase_ns = np.divmod(np.array(times_ns, np.int64), BINS)
    # A quarter of the way into the bin, in codes of 4 ps.
    return TimeTags(
        pulse,
        (phase_ns * 250 + 62).astype(np.uint16),
        4e-12,
        PULSES * TIMING.period_s,
        began_pulse=0,
    )


def bin_by_bin(times_ns, dead_ns, gate):
    """Walk through the measurement, keeping track of whether the detector is known to be armed."""
    counts, armed, ready = np.zeros((2, BINS), np.int64), False, dead_ns + 1
    for t in range((PULSES - 1) * BINS):
        armed |= t >= ready and (gate is None or t % BINS == gate)
        counts[:, t % BINS] += [armed and t in times_ns, armed]
        if t in times_ns:
            armed, ready = False, t + dead_ns + 1
    return counts


@given(
    times_ns=st.sets(st.integers(0, 1500), max_size=40),
    dead_ns=st.integers(0, 130),
    gate_ns=st.none() | st.integers(0, BINS - 1),
)
def test_counts_equal_a_walk_through_the_bins(times_ns, dead_ns, gate_ns):
    gate = None if gate_ns is None else Gate(gate_ns * 1e-9, 30e-9, 2e-9)
    counts = count_block(
        tags(sorted(times_ns)), TIMING, dead_ns * 1e-9, gate, np.zeros(1, np.uint64)
    )
    expected = bin_by_bin(times_ns, dead_ns, gate_ns)
    if gate:
        since_ns = (np.arange(BINS) - gate_ns) % BINS
        expected *= (since_ns >= 2) & (since_ns < 29)
    assert np.array_equal(counts[:2], expected)


def test_a_spad_in_the_wrong_mode_is_noticed():
    times_ns = np.sort(np.random.default_rng(0).integers(0, BINS * PULSES, 9000))
    gate, in_gate = Gate(10e-9, 20e-9, 0), (times_ns % BINS - 13) % BINS < 25
    with pytest.raises(DeviceError, match="not gated as declared"):
        gate_error_s(tags(times_ns), TIMING, gate)
    with pytest.raises(DeviceError, match="seems to be gated"):
        gate_error_s(tags(times_ns[in_gate]), TIMING, None)


@pytest.mark.parametrize("bins", [16, 40, 400])
def test_a_gates_edge_is_found_whatever_the_bins(bins):
    codes = np.random.default_rng(0).integers(13_300 // 4, 38_000 // 4, 9000).astype(np.uint16)
    data = TimeTags(np.arange(9000), codes, 4e-12, 9000 * TIMING.period_s)
    timing = Timing(bins, TIMING.period_s / bins)
    assert gate_error_s(data, timing, Gate(10e-9, 25e-9, 0)) == pytest.approx(3.3e-9)
