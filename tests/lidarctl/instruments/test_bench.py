import pytest

from lidarctl.config import Config
from lidarctl.errors import DeviceError, InputError
from lidarctl.instruments.bench import Instruments
from tests.sim_devices.emulators.rigs import build


def busy_rig():
    rig = build()
    rig.open()
    rig.delayer.set_output(True)
    rig.scanner.move_to(5, 5)
    return rig


def test_a_failed_open_releases_the_devices_before_it():
    rig = build()
    rig.faults.inject("scanner-unplugged", times=None)
    with pytest.raises(DeviceError, match="generator"):
        rig.open()
    assert (rig.world.connected, rig.identities()) == (set(), {})


def test_a_device_that_is_gone_does_not_keep_the_others_from_safety():
    rig = busy_rig()
    rig.faults.inject("delayer-unplugged", times=None)
    (problem,) = rig.close()
    assert "turn the gate output off" in problem
    assert (rig.world.mirrors.volts, rig.world.connected) == ([0, 0], set())


def test_ctrl_c_during_one_step_skips_no_other(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    rig = busy_rig()
    monkeypatch.setattr(rig.tcspc, "stop", interrupt)
    assert len(rig.close()) == 1
    world = rig.world
    assert (world.gate_output, world.mirrors.volts, world.connected) == (False, [0, 0], set())


def test_real_instruments_have_no_default_port():
    with pytest.raises(InputError, match=r"delayer\.port"):
        Instruments.from_config(Config().updated({"rig.kind": "real"}), operator=None)
