import pytest

from lidarctl.acquisition.connection import Instruments, missing_settings
from lidarctl.model.backends import load_backend
from lidarctl.model.clock import WallClock
from lidarctl.model.config import Config
from lidarctl.model.devices import DeviceContext
from lidarctl.model.errors import DeviceError, InputError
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


def test_every_setting_that_real_instruments_lack_is_named_at_once():
    with pytest.raises(InputError) as refusal:
        Instruments.from_config(Config().updated({"rig.kind": "real"}), operator=None)
    assert [line.split(":")[0] for line in str(refusal.value).splitlines()] == [
        "delayer.port",
        "detector.hold_off_ns",
        "detector.gate_width_ns",
        "scanner.volts_per_degree",
        "scanner.address",
    ]


@pytest.mark.parametrize(
    ("role", "backend"),
    [
        ("delayer", "mpd"),
        ("detector", "manual"),
        ("detector", "MPD-serial"),
        ("scanner", "scpi"),
        ("scanner", "nidaqmx"),
    ],
)
def test_the_missing_settings_are_those_that_the_driver_needs(role, backend):
    def create(config):  # Nothing is opened.
        load_backend(role, backend)(config, DeviceContext(WallClock(), None))

    bare = Config().updated({"rig.kind": "real", f"{role}.backend": backend})
    keys = [key for key in missing_settings(bare) if key.startswith(role)]
    complete = bare.updated({key: number for number, key in enumerate(keys, 1)})
    create(complete)
    for key in keys:
        with pytest.raises(InputError, match=key):
            create(complete.updated({key: None}))
