"""What a generator may have been left in, and links that come back."""

import contextlib
from unittest import mock

import pytest

from drivers.galvo.visa import VisaLink
from lidarctl.model.config.instruments import ScannerSettings
from lidarctl.model.errors import DeviceError, TransientDeviceError
from tests.sim_devices.emulators.rigs import RIGOL, SERIAL_SPAD

MAKES = pytest.mark.parametrize("make", [{}, RIGOL], ids=["keysight", "rigol"])


@MAKES
@pytest.mark.parametrize(("channel", "mode"), [(1, "ON"), (2, "INV")])
def test_tracking_ends_before_the_first_move(bench, make, channel, mode):
    rig = bench(make, opened=False)
    rig.emulators.generator.outputs[channel].tracked = mode
    rig.scanner.open()
    rig.scanner.move_to(6, 2)
    assert rig.world.mirrors.target_deg == pytest.approx((6, 2))


@MAKES
@pytest.mark.parametrize("found_automatic", [True, False])
def test_one_range_covers_every_move(bench, make, found_automatic):
    rig = bench(make, opened=False)
    generator, mirrors = rig.emulators.generator, rig.world.mirrors
    for output in generator.outputs.values():
        output.auto_range = found_automatic
    rig.scanner.open()
    assert mirrors.peak_v == 0
    rig.scanner.move_to(40, -40)
    assert mirrors.target_deg == pytest.approx((40, -40))
    assert generator.glitches == 0


@MAKES
def test_a_link_that_drops_anywhere_in_the_set_up_never_moves_a_mirror(bench, make):
    rig = bench(make, opened=False)
    for after_calls in range(60):
        rig.faults.inject("dropped-link", after_calls)
        with contextlib.suppress(TransientDeviceError):
            rig.scanner.recover()
        rig.faults.clear()
        rig.scanner.recover()
    assert rig.world.mirrors.peak_v == 0


def test_a_generator_without_these_commands_works_with_warnings(bench, monkeypatch, caplog):
    rig = bench(opened=False)
    answer = rig.emulators.generator.answer
    monkeypatch.setattr(
        rig.emulators.generator,
        "answer",
        lambda line: answer(line.replace("TRAC", "NONE").replace("RANG", "NONE")),
    )
    rig.scanner.open()
    rig.scanner.move_to(6, 2)
    assert rig.world.mirrors.target_deg == pytest.approx((6, 2))
    assert "do not track" in caplog.text
    assert "does not hold its range" in caplog.text


def test_a_generator_that_has_been_open_may_come_back():
    connect = mock.Mock(side_effect=[mock.Mock(), ConnectionRefusedError(), mock.Mock()])
    link = VisaLink(ScannerSettings(address="TCPIP0::bench::5025::SOCKET"), connect)
    link.open()
    link.close()
    with pytest.raises(TransientDeviceError, match="could not be opened"):
        link.open()
    link.open()


@pytest.mark.parametrize("role", ["delayer", "detector"])
def test_a_missing_port_is_a_passing_fault_only_if_it_has_been_open(bench, role):
    rig = bench(SERIAL_SPAD, opened=False)
    device = rig.device(role)
    for kind in (DeviceError, TransientDeviceError):
        rig.faults.inject(f"{role}-unplugged", 0)
        with pytest.raises(DeviceError, match="could not be opened") as caught:
            device.recover()
        assert caught.type is kind
        device.recover()


@pytest.mark.parametrize("reason", ["Please install PyUSB to use this", "No backend available"])
def test_usb_without_its_library_is_not_blamed_on_the_cable(reason):
    connect = mock.Mock(side_effect=ValueError(reason))
    link = VisaLink(ScannerSettings(address="USB0::1::2::3::INSTR"), connect)
    with pytest.raises(DeviceError, match=r"vendor's VISA .* or else libusb") as caught:
        link.open()
    assert caught.type is DeviceError
