"""Transcripts are built from the framing rules of two public drivers; they are not captures."""

import contextlib
import os
import select
import sys
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import mpd_delayer
from drivers.mpd_delayer import device as settings
from lidarctl.model.clock import WallClock
from lidarctl.model.config import Config
from lidarctl.model.devices import DeviceContext
from lidarctl.model.errors import DeviceError, InputError, TransientDeviceError
from tests.drivers.transcripts import Transcript
from tests.sim_devices.emulators.rigs import build

READING = [(b"RD#", b"500#"), (b"RP#", b"21#"), (b"RH#", b"-500#"), (b"RE#", b"0#")]
OPENING = [
    (b"EM1#", b"EM1#1#"),
    (b"RMD#", b"RMD#49090#"),
    (b"EM0#", b"EM0#0#"),
    *2 * [(b"RMD#", b"49090#")],
    *2 * [(b"RSN#", b"A17#")],
    *2 * [*READING, (b"RV#", b"4#")],
    (b"EO0#", b"0#"),
    (b"SV1#", b"1#"),
    (b"HS1#", b"1#"),
]
CLOSING = [
    (b"EO0#", b"0#"),
    (b"SD500#", b"500#"),
    (b"SP21#", b"21#"),
    (b"SH-500#", b"-500#"),
    (b"SE0#", b"0#"),
    (b"SV4#", b"4#"),
    (b"HS0#", b"0#"),
    (b"EM1#", b"1#"),
]


def scripted(exchanges):
    port = Transcript([*OPENING, *exchanges])
    config = Config().updated({"delayer.port": "COM4"})
    delayer = mpd_delayer.create(config, port.context, lambda name: port)
    delayer.open()
    return delayer, port


def test_a_whole_conversation_byte_for_byte():
    delayer, port = scripted([(b"EO1#", b"1#"), (b"SD12344#", b"12340#"), *CLOSING])
    assert (delayer.identity, delayer.max_delay_ps) == ("MPD picosecond delayer A17", 49_090)
    delayer.set_output(True)
    assert delayer.set_delay(12_344) == 12_340
    delayer.close()
    assert (port.left, port.is_open, port.baudrate) == ([], False, 115_200)


@pytest.mark.parametrize(
    ("call", "sent", "reply", "result"),
    [
        (lambda d: d.write(settings.PULSE_WIDTH_NS, 20), b"SP20#", b"21#", 21),
        (lambda d: d.write(settings.THRESHOLD_MV, -504), b"SH-504#", b"-500#", -500),
        (lambda d: d.write(settings.DIVIDER, 999), b"SV999#", b"999#", 999),
        (lambda d: d.write(settings.RISING_EDGE, 1), b"SE1#", b"1#", 1),
        (lambda d: d.read(settings.OUTPUT), b"RO#", b"0#", 0),
        (lambda d: d.temperature_c(), b"RT#", b"54.75#", 54.75),
        (lambda d: d.set_delay(12_340), b"SD12340#", b"SD12340#12340#", 12_340),
    ],
)
def test_each_command(call, sent, reply, result):
    delayer, port = scripted([(sent, reply)])
    assert (call(delayer), port.left) == (result, [])


@pytest.mark.parametrize("reply", [b"ERR07#", b"ERR7#", b"ERR07", b"ERR7"])
def test_an_error_is_named_in_any_spelling(reply):
    delayer, _ = scripted([(b"SD60000#", reply), (b"SD10#", b"10#")])
    with pytest.raises(DeviceError, match="above its maximum") as raised:
        delayer.set_delay(60_000)
    assert not isinstance(raised.value, TransientDeviceError)
    assert delayer.set_delay(10) == 10


@given(st.binary(max_size=12) | st.text("0123456789#-ERSD ", max_size=12).map(str.encode))
def test_any_reply_gives_the_right_delay_or_a_device_error(reply):
    delayer, port = scripted([(b"SD12340#", reply)])
    with contextlib.suppress(DeviceError):
        assert abs(delayer.set_delay(12_340) - 12_340) <= 10
    assert port.clock.now_s() < 0.35


@pytest.mark.parametrize("echo", [True, False])
@pytest.mark.parametrize("changes_first", [True, False])
def test_any_echo_state_is_handled_and_the_unit_is_left_as_found(bench, echo, changes_first):
    wanted = {"delayer.threshold_mv": -400, "delayer.edge": "falling", "delayer.pulse_width_ns": 8}
    rig = bench(wanted, opened=False)
    unit = rig.emulators.delayer
    unit.echo, unit.echo_changes_first = echo, changes_first
    unit.settings |= {"D": 770, "V": 3}
    found = dict(unit.settings)
    rig.delayer.open()
    rig.delayer.recover()
    rig.delayer.set_output(True)
    rig.delayer.set_delay(20_000)
    assert unit.settings == {"D": 20_000, "P": 8, "H": -400, "V": 1, "E": 0, "O": 1}
    assert unit.high_speed
    rig.delayer.close()
    assert (unit.settings, unit.echo, unit.high_speed) == (found, True, False)


def test_a_unit_without_the_unconfirmed_commands_works(bench):
    rig = bench(opened=False)
    unit = rig.emulators.delayer
    unit.unknown, unit.error_ending, unit.rounds_down = {"RV", "RSN", "HS"}, "", True
    rig.delayer.open()
    assert (rig.delayer.identity, rig.delayer.set_delay(109)) == ("MPD picosecond delayer", 100)


def test_local_mode_is_named_and_the_port_released(bench):
    rig = bench({"emulator.delayer_local_mode": True}, opened=False)
    with pytest.raises(DeviceError, match="local mode"):
        rig.delayer.open()
    assert rig.emulators.delayer.echo
    assert not rig.world.connected


@given(st.integers(305, 2000), st.integers(1, 4), st.booleans())
def test_a_late_reply_never_answers_a_later_command(late_ms, times, recovers):
    rig = build({"emulator.late_reply_ms": late_ms})
    rig.delayer.open()
    rig.faults.inject("late-reply", times=times)
    answered = 0
    # Steps of 10 ps, so that the reply before would pass for a rounded one.
    for delay_ps in range(1000, 1400, 10):
        try:
            assert rig.delayer.set_delay(delay_ps) == delay_ps == rig.world.delay_ps
            answered += 1
        except TransientDeviceError:
            assert not recovers or any(tried(rig.delayer.recover) for _ in range(40))
    assert 0 < answered < 40


def tried(action):
    try:
        action()
    except TransientDeviceError:
        return False
    return True


def test_a_port_is_required_and_a_missing_one_is_explained(tmp_path):
    context = DeviceContext(WallClock(), None)
    with pytest.raises(InputError, match=r"delayer\.port"):
        mpd_delayer.create(Config(), context)
    delayer = mpd_delayer.create(Config().updated({"delayer.port": str(tmp_path / "no")}), context)
    with pytest.raises(DeviceError, match=r"could not be opened.*USB cable"):
        delayer.open()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
def test_through_a_real_pseudo_terminal():
    unit, done = build().emulators.delayer, threading.Event()
    far_end, near_end = os.openpty()

    def serve():
        pending = b""
        while not done.is_set():
            if select.select([far_end], [], [], 0.01)[0]:
                *requests, pending = (pending + os.read(far_end, 256)).split(b"#")
                for request in requests:
                    os.write(far_end, b"".join(unit.answer(request)))

    config = Config().updated({"delayer.port": os.ttyname(near_end), "delayer.timeout_ms": 5000})
    delayer, rival = (mpd_delayer.create(config, DeviceContext(WallClock(), None)) for _ in "ab")
    server = threading.Thread(target=serve)
    server.start()
    try:
        delayer.open()
        assert delayer.set_delay(31_416) == unit.settings["D"] == 31_420
        with pytest.raises(DeviceError, match="busy"):
            rival.open()
        delayer.close()
        assert (unit.settings["D"], unit.echo) == (0, True)
    finally:
        delayer.close()
        done.set()
        server.join()
        os.close(far_end)
        os.close(near_end)
