from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import manual_spad, mpd_spad
from lidarctl.model.config import Config
from lidarctl.model.devices import DeviceContext
from lidarctl.model.errors import Cancelled, DeviceError, InputError, TransientDeviceError
from sim_devices.emulators.serial_port import Cable
from tests.drivers.transcripts import Transcript
from tests.sim_devices.emulators.rigs import SERIAL_SPAD

DECLARED = {"detector.hold_off_ns": 100, "detector.gate_width_ns": 48, "detector.port": "COM5"}


def manual(operator, changes=None):
    config = Config().updated(DECLARED | (changes or {}))
    return manual_spad.create(config, DeviceContext(None, operator))


@pytest.mark.parametrize(
    ("declared", "asked"), [(None, ["gated", "free-running"]), ("gated", ["free-running"])]
)
def test_the_operator_is_asked_only_for_a_change(declared, asked):
    requests = []
    spad = manual(requests.append, {"detector.mode": declared})
    for mode in ("gated", "gated", "free-running", "free-running"):
        spad.set_mode(mode)
        spad.recover()
    assert [request.action for request in requests] == asked
    assert "100 ns" in requests[0].message


def test_after_a_cancelled_request_the_mode_is_unknown():
    def give_up(request):
        raise Cancelled(request.action)

    spad = manual(give_up, {"detector.mode": "gated"})
    for mode in ("free-running", "gated"):
        with pytest.raises(Cancelled, match=mode):
            spad.set_mode(mode)


def test_leaving_another_mode_than_the_declared_one_is_reported(caplog):
    spad = manual(lambda request: None, {"detector.mode": "gated"})
    spad.set_mode("free-running")
    spad.close()
    assert "back to gated" in caplog.text


@pytest.mark.parametrize("key", DECLARED)
def test_what_cannot_be_guessed_is_required(key):
    with pytest.raises(InputError, match=key):
        mpd_spad.create(Config().updated(DECLARED | {key: None}), DeviceContext(None, None))


def status(free=0, width=10_000):
    return b"AQ;DC#", b"VPOL1#HO27#VT-400#TO%d#FR%d#ERR0" % (width, free)


def scripted(exchanges):
    opening = [status(), (b"TO48000;AD#", b"47990#OK#"), status(width=47_990)]
    port = Transcript(opening + exchanges)
    spad = mpd_spad.create(Config().updated(DECLARED), port.context, lambda name: port)
    spad.open()
    return spad, port


def test_a_whole_conversation_byte_for_byte():
    """The requests are those of gSTED-sFCS; the replies are made up to fit its parser."""
    filler = b"0123456789"
    spad, port = scripted(
        [(b"TS0;FR;AD#", filler), status(free=1), (b"TS0;GM;AD#", filler), status(free=0)]
    )
    for mode in ("free-running", "free-running", "gated"):
        spad.set_mode(mode)
    spad.close()
    assert (port.left, port.is_open, spad.gate_width_s) == ([], False, 47.99e-9)


def test_a_mode_that_the_status_does_not_confirm_is_a_fault():
    spad, _ = scripted([(b"TS0;FR;AD#", b"0123456789"), status(free=0)])
    with pytest.raises(TransientDeviceError, match="did not switch"):
        spad.set_mode("free-running")


@given(
    st.dictionaries(st.text("ABCEFOR", min_size=1, max_size=4), st.integers(-(10**9), 10**9)),
    st.sampled_from(["", "#", "#\r\n"]),
    st.text(max_size=20),
)
def test_any_status_parses_whatever_came_before_it(fields, ending, noise):
    dump = "#".join(f"{key}{value}" for key, value in fields.items()) + ending
    assert mpd_spad.parse_status(dump) == fields
    assert fields.items() <= mpd_spad.parse_status(f"{noise}#{dump}").items()


@pytest.mark.parametrize("echo", [False, True])
def test_the_emulated_module_follows_and_gets_only_known_requests(bench, echo):
    rig = bench(SERIAL_SPAD | {"detector.gate_width_ns": 1}, opened=False)
    rig.emulators.spad.echo = echo
    rig.detector.open()
    rig.detector.set_mode("free-running")
    assert (rig.world.mode, rig.world.requests) == ("free-running", [])
    assert rig.detector.gate_width_s == 2e-9  # The narrowest that it has.
    assert not rig.emulators.spad.unknown_requests


@pytest.mark.parametrize(("name", "value", "text"), [("switched_on", 0, "off"), ("error", 3, "3")])
def test_a_module_that_is_not_ready_is_refused(bench, name, value, text):
    rig = bench(SERIAL_SPAD, opened=False)
    setattr(rig.emulators.spad, name, value)
    with pytest.raises(DeviceError, match=f"{text}.*MPD's program"):
        rig.detector.open()
    assert not rig.world.connected


@pytest.mark.parametrize("at", [1, 3, 7, 20, -3])
def test_a_pause_in_each_reply_loses_nothing(bench, at):
    rig = bench(SERIAL_SPAD, opened=False)
    queue = Cable._queue

    def in_two_parts(cable, data, wait_s):
        queue(cable, data[:at], wait_s)
        queue(cable, data[at:], 0.15)

    with mock.patch.object(Cable, "_queue", in_two_parts):
        rig.detector.open()
        for mode in ("free-running", "gated"):
            rig.detector.set_mode(mode)
            assert rig.world.mode == mode
    assert rig.detector.gate_width_s == 48e-9
