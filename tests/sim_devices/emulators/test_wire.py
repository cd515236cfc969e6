"""The emulators without the drivers: the traps that a driver must avoid are really there."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.sim_devices.emulators.rigs import RIGOL, build


def test_the_delayers_framing_and_wire_time():
    rig = build({"emulator.serial_latency_ms": 0})
    port = rig.emulators.delayer_cable.make_port("any")
    port.baudrate, port.timeout = 115_200, 0.1
    port.open()
    for request, reply, wire_ms in [
        (b"SD12340#", b"SD12340#12340#", 1.9),
        (b"EM0#", b"EM0#0#", 0.9),
        (b"SD12340#", b"12340#", 1.2),
        (b"RD;RP#\n", b"12340#21#", 1.4),
        (b"SH2010#", b"ERR05#", 1.1),
    ]:
        began_s = rig.clock.now_s()
        port.write(request)
        assert port.read(len(reply)) == reply
        assert round((rig.clock.now_s() - began_s) * 1e3, 1) == wire_ms
    port.baudrate = 9600
    port.write(b"RD#")
    assert port.read(1) == b""


@given(st.binary(max_size=12) | st.text("SRDEMPHV019-;", max_size=12).map(str.encode))
def test_the_delayer_answers_anything_once_a_command(request):
    _, reply = build().emulators.delayer.answer(request)
    assert reply.count(b"#") == request.count(b";") + 1


@pytest.mark.parametrize(("changes", "true_v", "errors"), [({}, 2.0, 1), (RIGOL, 1.0, 0)])
def test_the_generators_load_setting_and_clamp(changes, true_v, errors):
    rig = build(changes)
    generator, volts = rig.emulators.generator, rig.world.mirrors.volts
    for line in ("SOUR1:VOLT:OFFS 1", "OUTP1 ON"):
        generator.answer(line)
    assert (volts[0], generator.sent_a_waveform) == (2.0, True)
    generator.answer("OUTP1:LOAD INF")
    assert volts[0] == float(generator.answer("SOUR1:VOLT:OFFS?")) == true_v
    generator.answer("SOUR1:VOLT:OFFS 12")
    assert (volts[0], len(generator.errors)) == (10, errors)


@given(st.text(max_size=20) | st.from_regex(r"(OUTP|SOUR)1:(LOAD|VOLT:OFFS) [-0-9.EINFA]{1,6}"))
def test_the_generator_survives_any_line(line):
    generator = build().emulators.generator
    generator.answer(line)
    assert abs(float(generator.answer("SOUR1:VOLT:OFFS?"))) <= 10
