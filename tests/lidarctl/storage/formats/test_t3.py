import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lidarctl.model.errors import InputError
from lidarctl.storage.formats.t3 import CODES, T3Decoder, pulses_of

OVERFLOW = 0xF0000000
FIELDS = ("pulse", "code", "channel", "marker_pulse", "marker_mask")

syncs = st.integers(0, 65_535)
photons = st.tuples(st.integers(1, 4), st.integers(0, 4095), syncs)
markers = st.tuples(st.just(15), st.integers(1, 15), syncs)
streams = st.lists(st.one_of(photons, markers, st.just((15, 0, 0))), max_size=60)
cuts = st.lists(st.integers(0, 60), max_size=6).map(sorted)


def words(stream):
    return np.array([c * 2**28 + d * 2**16 + n for c, d, n in stream], np.uint32)


def decode_in_pieces(records, at):
    decoder = T3Decoder()
    pieces = [decoder.decode(piece) for piece in np.split(records, at)]
    joined = {name: np.concatenate([getattr(p, name) for p in pieces]) for name in FIELDS}
    return joined, decoder.overflows


@given(streams, cuts)
def test_any_stream_cut_anywhere_decodes_as_one_record_at_a_time(stream, at):
    expected, wraps = {name: [] for name in FIELDS}, 0
    for channel, middle, sync in stream:
        if channel != 15:
            expected["pulse"].append(wraps * 65_536 + sync)
            expected["code"].append(middle)
            expected["channel"].append(channel)
        elif middle:
            expected["marker_pulse"].append(wraps * 65_536 + sync)
            expected["marker_mask"].append(middle)
        else:
            wraps += 1
    events, overflows = decode_in_pieces(words(stream), at)
    assert {name: values.tolist() for name, values in events.items()} == expected
    assert overflows == wraps


@given(st.lists(st.integers(0, 2**32 - 1) | st.just(OVERFLOW), max_size=60))
def test_each_records_pulse_agrees_with_decoding_on_arbitrary_words(values):
    records = np.array(values, np.uint32)
    is_photon = records >> 28 != 15
    assert np.array_equal(pulses_of(records, 0)[is_photon], T3Decoder().decode(records).pulse)


def test_pulse_numbers_pass_32_bits():
    decoder = T3Decoder()
    decoder.decode(np.full(70_000, OVERFLOW, np.uint32))
    assert decoder.decode(words([(1, 5, 7)])).pulse.tolist() == [70_000 * 65_536 + 7]


def test_bytes_are_not_taken_for_records():
    with pytest.raises(InputError, match="uint32"):
        T3Decoder().decode(np.zeros(8, np.uint8))


def random_cuts(records, count):
    return np.sort(np.random.default_rng(count).integers(0, len(records), count))


@pytest.mark.parametrize("count", [0, 1, 700])
def test_a_recording_with_markers_gives_its_reference_values(data_file, count):
    records = np.fromfile(data_file("picoquant/Point_1.pt3"), "<u4", offset=728)
    events, overflows = decode_in_pieces(records, random_cuts(records, count))
    pulse, code = events["pulse"], events["code"]
    assert (len(pulse), overflows, set(events["channel"])) == (191_790, 9154, {1})
    assert pulse[[0, 1, -1]].tolist() == [8919, 24_909, 599_926_616]
    assert code[[0, 1, -1]].tolist() == [92, 133, 1004]
    assert (code.max(), code.sum()) == (3125, 97_309_678)
    assert np.bincount(events["marker_mask"]).tolist() == [0, 14_257, 14_257]
    assert events["marker_pulse"][:2].tolist() == [8708, 9828]


@pytest.mark.parametrize("count", [0, 1, 700])
def test_a_raw_library_stream_gives_its_reference_values(data_file, count):
    records = np.fromfile(data_file("picoquant/tttr_data.out"), "<u4")
    events, overflows = decode_in_pieces(records, random_cuts(records, count))
    assert (len(events["pulse"]), overflows, len(events["marker_mask"])) == (80_086, 610, 0)
    assert events["pulse"][[0, -1]].tolist() == [2465, 40_032_694]
    histogram = np.bincount(events["code"], minlength=CODES)
    assert (histogram.argmax(), histogram.max()) == (51, 616)
    assert histogram @ np.arange(CODES) == 49_442_902
