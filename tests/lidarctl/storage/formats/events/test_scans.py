"""Pictures from markers, with the faults that scanners and their files have."""

import numpy as np
import ptufile
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lidarctl
from lidarctl import InputError, LidarWarning
from lidarctl.storage.formats.options import ReadingOptions
from lidarctl.storage.formats.reading import read_recording
from tests.lidarctl.storage.formats.photon_files import (
    FRAME,
    HYDRAHARP_T3,
    NO_IMAGE_TAGS,
    PHOTON,
    PICOHARP_T3,
    RAMP,
    RAMP_M,
    RAMP_TIMES,
    START,
    STOP,
    Scanner,
    cube_from,
    read,
    save_ptu,
    t3_words,
)

EVENTS = Scanner().events()


@pytest.fixture
def save(tmp_path):
    return lambda events, **tags: save_ptu(tmp_path / "scan.ptu", t3_words(events), **tags)


def without(events, mask, *numbers):
    """Those markers of one kind, or all of them."""
    places = [index for index, event in enumerate(events) if event[1] == mask]
    lost = {places[number] for number in numbers} if numbers else set(places)
    return [event for index, event in enumerate(events) if index not in lost]


def test_a_file_that_ends_in_mid_line(save, tmp_path):
    path = save([event for event in EVENTS if event[0] < 54_200])
    cube, notices = read(path)
    assert cube.sum() == 1840
    assert np.array_equal(cube.reshape(240, -1)[:230], RAMP.reshape(240, -1)[:230])
    assert "ends 49% into its last line" in notices
    pulses = read_recording(path, ReadingOptions()).pulses
    assert (pulses[:11] == 200).all()
    assert pulses[11].tolist() == [200] * 9 + [178] + [0] * 10
    with pytest.warns(LidarWarning, match="last line"):
        run = lidarctl.reconstruct(path, tmp_path / "a.h5")
    assert np.abs(run.depth_m - RAMP_M).ravel()[:230].max() < 0.005
    assert run.confidence[11, 10:].max() < 0.5
    with pytest.warns(LidarWarning, match="last line"):
        lidarctl.reconstruct(run.path, tmp_path / "b.h5", prior="uniform")


@pytest.mark.parametrize(
    ("tags", "said"),
    [
        ({}, ""),
        ({"Dimensions": None}, ""),
        ({"PixY": None}, ""),
        ({"MeasDesc_GlobalResolution": None, "Measurement_Mode": None}, ""),
        ({"TTResult_NumberOfRecords": 0}, ""),
        ({"TimePerPixel": 0.0128}, ""),
        ({"TimePerPixel": 0.01024}, "4,000 pulses long, and the header's pixel time 3,200"),
        ({"TTResult_NumberOfRecords": 1946}, "holds 1,945 of 1,946 records"),
        ({"TTResult_NumberOfRecords": 900}, "1,045 more follow. They were read"),
        ({"TTResultFormat_TTTRRecType": None}, "look like PicoHarpT3"),
        ({"TTResult_SyncRate": 10**7}, "sync rate is 10 MHz"),
        ({"LineStart": 2, "LineStop": 1}, "marker 1 to start a line"),
        ({"LineStart": 2, "LineStop": 3, "Frame": 1}, "marker 3 to part the frames"),
        ({"Frame": 4}, "do not fit"),
        ({"LineStart": 99}, "do not fit"),
        ({"LineStart": None, "LineStop": None, "Frame": None}, "names no markers"),
        ({"PixY": 10}, "Frames have 12 lines, where 10 were expected. All became rows"),
    ],
)
def test_missing_and_wrong_tags(save, tags, said):
    cube, notices = read(save(EVENTS, **tags))
    assert np.array_equal(cube, RAMP)
    assert said in notices
    assert bool(said) == bool(notices)


@pytest.mark.parametrize("rows", [6, 10, 16, 24])
def test_frames_that_agree_overrule_the_header(save, rows):
    cube, notices = read(save(Scanner(frames=2).events(), PixY=rows))
    assert np.array_equal(cube, 2 * RAMP)
    assert f"Frames have 12 lines, where {rows} were expected" in notices


@pytest.mark.parametrize(("two_way", "advice"), [(True, "--two-way"), (False, "--one-way")])
def test_a_wrong_direction_is_noticed(save, two_way, advice):
    path = save(Scanner(two_way=two_way).events(), BiDirect=int(not two_way))
    assert read(path)[1] == f"Every second row looks mirrored. Try {advice}."
    assert np.array_equal(read(path, two_way=two_way)[0], RAMP)


def test_padding_after_the_records_is_left_out(tmp_path):
    words = t3_words(EVENTS)
    padded = np.pad(words, (0, 99))
    cube, notices = read(save_ptu(tmp_path / "a.ptu", padded, TTResult_NumberOfRecords=len(words)))
    assert np.array_equal(cube, RAMP)
    assert "do not look like records" in notices


def test_partial_first_and_last_frames_are_used(save):
    events = Scanner(frames=3).events()
    starts = [event[0] for event in events if event[1] == START]
    path = save([event for event in events if starts[9] <= event[0] < starts[32]])
    cube, notices = read(path)
    visits = np.array([2] * 8 + [1] + [2] * 3)
    assert np.array_equal(cube, RAMP * visits[:, None, None])
    assert "one has 3, taken as those after the first 9; one has 8, taken as the first" in notices
    assert np.array_equal(read_recording(path, ReadingOptions()).pulses[:, 0], 200 * visits)


def test_a_frame_that_cannot_be_placed_is_left_out(save):
    events = Scanner(frames=3).events()
    starts = [event[0] for event in events if event[1] == START]
    # The scanner gives up its second frame after five lines, and starts afresh.
    late = [(e[0] - starts[24] + starts[17], *e[1:]) for e in events if e[0] >= starts[24]]
    cube, notices = read(save([event for event in events if event[0] < starts[17]] + late))
    assert np.array_equal(cube, 2 * RAMP)
    assert "3,840 of 4,640 photons are used. Left out: 800 in frames that could not" in notices


def test_lines_without_a_stop_marker(save):
    events = without(EVENTS, STOP)
    cube, notices = read(save(events), line_pulses=4000)
    assert (np.array_equal(cube, RAMP), notices) == (True, "")
    for tags, taken in (({}, "3,978 pulses"), ({"TimePerPixel": 0.0128}, "4,000 pulses")):
        cube, notices = read(save(events, **tags))
        assert np.array_equal(cube, RAMP)
        assert taken in notices
    ambient = [(pulse, PHOTON, 5, 1) for pulse in range(500, 56_900, 37)]
    assert "includes any fly-back" in read(save(sorted(events + ambient)))[1]


def test_one_marker_for_both_ends_of_a_line(save):
    events = [(pulse, START if mask == STOP else mask, *rest) for pulse, mask, *rest in EVENTS]
    assert np.array_equal(read(save(events, LineStop=1))[0], RAMP)


@pytest.mark.parametrize("extra", [(502, START), (7000, START), (7000, STOP), (9203, STOP)])
def test_doubled_and_stray_markers_are_ignored(save, extra):
    cube, notices = read(save(sorted([*EVENTS, (*extra, 0, 0)])))
    assert np.array_equal(cube, RAMP)
    assert "ignored: 1" in notices


@pytest.mark.parametrize(
    ("starts", "stops"), [([14], [14]), ([15], [14]), ([3, 4], [3, 4]), ([0, 9], [5, 23])]
)
def test_lost_line_markers_are_mended(save, starts, stops):
    events = without(without(Scanner(frames=2).events(), START, *starts), STOP, *stops)
    cube, notices = read(save(events))
    assert np.array_equal(cube, 2 * RAMP)
    assert notices


def test_each_line_has_its_own_length(save):
    def slowing(pulse):
        return pulse + pulse**2 // 400_000

    cube, notices = read(save([(slowing(pulse), *rest) for pulse, *rest in EVENTS]))
    assert np.array_equal(cube, RAMP)
    assert "divided evenly between its own markers" in notices


def test_a_long_wait_between_short_frames(save):
    events = Scanner(dwell=20, fly_back=0, frames=3, frame_gap=900_000).events(RAMP_TIMES[:2])
    cube, notices = read(save(events, PixY=2))
    assert (np.array_equal(cube, 3 * RAMP[:2]), notices) == (True, "")


def test_settling_lines(save):
    events = Scanner(frames=2, settling=3).events()
    cube, notices = read(save(events))
    assert np.array_equal(cube, 2 * RAMP)
    assert "Frames have 15 lines, where 12 were expected" in notices
    lit = sorted(events + [(pulse, PHOTON, 7, 1) for pulse in range(510, 4500, 10)])
    cube, notices = read(save(lit))
    assert np.array_equal(cube[3:], 2 * RAMP)
    assert "--skip-lines 3" in notices
    cube, notices = read(save(lit), skip_lines=3)
    assert np.array_equal(cube, 2 * RAMP)
    assert notices == "3,840 of 4,239 photons are used. Left out: 399 in skipped lines."


def test_pauses_stand_in_for_frame_markers(save):
    events = without(Scanner(frames=4, frame_gap=9000).events(), FRAME)
    cube, _ = read(save([e for e in events if e[0] >= 500 + 5 * 4700], **NO_IMAGE_TAGS), columns=20)
    assert np.array_equal(cube, RAMP * np.array([3] * 5 + [4] * 7)[:, None, None])


@pytest.mark.parametrize("lag", [200, -400])
def test_mirror_lag_is_noticed_and_can_be_undone(save, lag):
    path = save(Scanner(two_way=True, lag=lag).events(), BiDirect=1)
    assert f"--lag-pulses {lag}." in read(path)[1]
    cube, notices = read(path, lag_pulses=lag)
    assert (np.array_equal(cube, RAMP), notices) == (True, "")


def test_a_scan_is_never_summed_silently(save, tmp_path):
    path = save_ptu(
        tmp_path / "a.ptu", t3_words(EVENTS, HYDRAHARP_T3), HYDRAHARP_T3, **NO_IMAGE_TAGS
    )
    cube, notices = read(path)
    assert (cube.shape, cube.sum()) == ((1, 1, 1000), 1920)
    assert "25 scanner markers" in notices
    assert "--columns" in notices
    assert np.array_equal(read(path, columns=20)[0], RAMP)
    with pytest.raises(lidarctl.MissingOption, match="--columns"):
        read(path, rows=12)
    assert "summed into one point" in read(save([e for e in EVENTS if e[1] == PHOTON]))[1]


def test_every_photon_is_accounted_for(save):
    strays = [(10, PHOTON, 1, 1), (4600, PHOTON, 1, 1), (600, PHOTON, 1, 2)]
    facts = lidarctl.info(save(sorted(EVENTS + strays)), channel=1)
    assert (facts["photons"], facts["photons_used"]) == (1923, 1920)
    assert "2 outside the lines" in facts["notices"][0]
    assert "1 on other channels" in facts["notices"][0]


@pytest.mark.parametrize("tags", [{"SinCorrection": 80}, {"BiDirect": 1}])
def test_ptufile_agrees_on_a_sound_file(save, tags):
    rng = np.random.default_rng(0)
    pulses = rng.choice(56_000, 3000, replace=False).tolist()
    events = [e for e in EVENTS if e[1]] + [(pulse, PHOTON, pulse % 9, 1) for pulse in pulses]
    path = save(sorted(events, key=lambda e: (e[0], -e[1])), **tags)
    with ptufile.PtuFile(path) as ptu:
        theirs = ptu.decode_image(frame=-1, channel=-1)[0, :, :, 0]
    assert np.array_equal(read(path, 9)[0], theirs)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"columns": 0}, "--columns must be a whole number"),
        ({"line_pulses": 2.5}, "--line-pulses must be a whole number"),
        ({"markers": (4, 2, 3)}, "has no marker 4"),
        ({"markers": (1, 2)}, "such as 1,2,3"),
        ({"curve": 1}, "--curve does not apply"),
    ],
)
def test_bad_options_are_named(save, option, message):
    with pytest.raises(InputError, match=message):
        read(save(EVENTS), **option)


@st.composite
def scans(draw):
    rows, columns = draw(st.integers(2, 6)), draw(st.integers(1, 6))
    scanner = Scanner(
        dwell=draw(st.floats(12, 9000)),
        fly_back=draw(st.sampled_from([0, 1, 40]) | st.integers(0, 30_000)),
        frames=draw(st.integers(1, 3)),
        frame_gap=draw(st.just(0) | st.integers(0, 90_000)),
        two_way=draw(st.booleans()),
        begin=draw(st.just(0) | st.integers(0, 70_000)),
        frame_marker_leads=draw(st.booleans()),
    )
    # A photon's code is the number of its pixel, so any cube tells where each belongs.
    times = np.arange(rows * columns).reshape(rows, columns, 1).repeat(2, axis=2)
    kind = draw(st.sampled_from([PICOHARP_T3, HYDRAHARP_T3]))
    tags = {"PixX": columns, "PixY": rows, "BiDirect": int(scanner.two_way)}
    return scanner.events(times), (rows, columns), kind, tags


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    """Whether the cube is the right one, and the notices. No photon may go unmentioned."""
    path = tmp_path_factory.mktemp("scans") / "scan.ptu"

    def of(events, shape, kind, tags):
        cube, notices = read(save_ptu(path, t3_words(events, kind), kind, **tags), np.prod(shape))
        codes = [code for _, mask, code, _ in events if mask == PHOTON]
        assert cube.sum() == len(codes) or f"{cube.sum()} of {len(codes)} photons" in notices
        right = np.diag(np.bincount(codes, minlength=np.prod(shape))).reshape(*shape, -1)
        return np.array_equal(cube, right), notices

    return of


@given(scans())
def test_any_sound_scan_is_read_exactly_and_quietly(outcome, scan):
    assert outcome(*scan) == (True, "")


@given(scans(), st.floats(0, 1))
def test_a_scan_that_ends_anywhere_is_right_after_its_first_line(outcome, scan, share):
    events, *rest = scan
    first = next(index for index, event in enumerate(events) if event[1] == STOP) + 1
    assert outcome(events[: first + int(share * (len(events) - first))], *rest)[0]


@given(scans(), st.data())
def test_any_one_lost_marker_is_mended(outcome, scan, data):
    events, *rest = scan
    lost = data.draw(st.sampled_from([index for index, event in enumerate(events) if event[1]]))
    assert outcome(events[:lost] + events[lost + 1 :], *rest)[0]


@settings(max_examples=150)
@given(scans(), st.data())
def test_any_damaged_scan_is_right_or_gives_a_warning(outcome, scan, data):
    events, *rest = scan
    first = data.draw(st.just(0) | st.integers(0, len(events) - 1))
    events = events[first : data.draw(st.just(len(events)) | st.integers(first + 1, len(events)))]
    unwired = data.draw(st.sampled_from([None, None, START, STOP, FRAME]))
    lost = data.draw(st.sets(st.integers(0, len(events)), max_size=8))
    kept = [e for n, e in enumerate(events) if not e[1] or (n not in lost and e[1] != unwired)]
    if kept:
        is_right, notices = outcome(kept, *rest)
        assert is_right or notices


def test_reading_in_parts_changes_nothing(save, monkeypatch):
    monkeypatch.setattr("lidarctl.storage.formats.events.stream.EVENTS_AT_ONCE", 97)
    times = np.random.default_rng(1).integers(0, 50, (12, 20, 5))
    cube, notices = read(save(Scanner(dwell=333.3, frames=3).events(times)), 50)
    assert (np.array_equal(cube, 3 * cube_from(times, 50)), notices) == (True, "")
