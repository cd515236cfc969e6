import pytest

from lidarctl.acquisition.bench.instruments import Instruments, missing_settings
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


def test_a_device_that_comes_back_is_made_safe_after_all():
    rig = busy_rig()
    rig.faults.inject("delayer-unplugged", times=5)
    assert rig.close() == []
    assert rig.faults.struck["delayer-unplugged"] == 5
    assert not rig.world.gate_output
    assert rig.safe_state.parked


def test_waiting_for_a_device_is_bounded_and_delays_no_other(monkeypatch):
    rig, parked_s = busy_rig(), []
    monkeypatch.setattr(rig.scanner, "park", lambda: parked_s.append(rig.clock.now_s()))
    rig.faults.inject("delayer-unplugged", times=None)
    began_s = rig.clock.now_s()
    assert len(rig.make_safe()) == 1
    assert parked_s[0] == began_s
    assert 3 <= rig.clock.now_s() - began_s < 3.75
    assert rig.safe_state.confirmed == ("tcspc", "scanner")


def test_opening_outlasts_several_passing_faults():
    rig = build()
    rig.faults.inject("garbled-reply", times=6)
    rig.open()
    assert len(rig.identities()) == 4
    assert rig.close() == []


def test_a_failed_open_says_what_is_still_on(monkeypatch):
    rig = build()

    def pull_both_plugs():
        rig.faults.inject("delayer-unplugged", times=None)
        raise DeviceError("No generator.")

    monkeypatch.setattr(rig.scanner, "open", pull_both_plugs)
    with pytest.raises(DeviceError, match=r"No generator\. Could not turn the gate output off"):
        rig.open()
    assert rig.safe_state.confirmed == ("tcspc",)


def test_parking_reaches_what_it_can():
    rig = build()
    rig.faults.inject("scanner-unplugged", times=None)
    state = rig.park()
    assert (state.confirmed, state.parked) == (("delayer",), False)
    assert "Could not reach the scanner" in state.problems[0]
    rig.close()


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
