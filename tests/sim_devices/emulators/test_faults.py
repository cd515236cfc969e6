import gc
import threading
import warnings

import pytest

from lidarctl.model.errors import DeviceError, InputError, TransientDeviceError
from sim_devices.emulators.faults import KINDS, Faults
from tests.sim_devices.emulators.rigs import NI, RIGOL, SERIAL_SPAD, build

ROLES = {
    "usb-error": ["tcspc"],
    "fifo-overrun": ["tcspc"],
    "lost-sync": ["tcspc"],
    "garbled-reply": ["delayer", "detector"],
    "late-reply": ["delayer", "detector"],
    "missing-reply": ["delayer", "detector"],
    "dropped-link": ["scanner"],
}
CASES = [(kind, role) for kind in KINDS for role in ROLES.get(kind, [kind.split("-")[0]])]


def use(rig, role):
    """Do one device's job, and check in the world that it was done."""
    if role == "tcspc":
        rig.world.mode = "free-running"
        assert 19_980 < rig.tcspc.measure(1).pulse[-1] < 20_000
    elif role == "delayer":
        assert rig.delayer.set_delay(12_340) == rig.world.delay_ps == 12_340
        rig.delayer.set_output(True)
    elif role == "detector":
        rig.detector.set_mode("free-running")
        assert rig.world.mode == "free-running"
    else:
        rig.scanner.move_to(5, -3)
        assert rig.world.mirrors.target_deg == pytest.approx((5, -3))


def assert_safe(world):
    assert (world.measuring, world.gate_output, world.mirrors.volts) == (False, False, [0, 0])
    assert not world.connected
    assert world.mirrors.peak_step_deg <= 2.0001


@pytest.mark.parametrize(("kind", "role"), CASES)
def test_a_passing_fault_is_transient_and_recovery_works(bench, kind, role):
    rig = bench(SERIAL_SPAD)
    rig.faults.inject(kind)
    with pytest.raises(TransientDeviceError):
        use(rig, role)
    rig.device(role).recover()
    use(rig, role)
    assert rig.close() == []
    assert_safe(rig.world)


@pytest.mark.parametrize(("kind", "role"), CASES)
def test_a_lasting_fault_fails_in_time_and_a_new_start_works_once_it_is_gone(bench, kind, role):
    rig = bench(SERIAL_SPAD)
    rig.faults.inject(kind, times=None)
    began_s = rig.clock.now_s()
    for attempt in range(3):
        with pytest.raises(DeviceError):
            if attempt:
                rig.device(role).recover()
            use(rig, role)
    rig.close()
    assert rig.clock.now_s() - began_s < 9.5
    assert not rig.world.connected
    rig.faults.clear()
    rig.clock.sleep(10)
    rig.open()
    use(rig, role)
    rig.close()
    assert_safe(rig.world)


@pytest.mark.parametrize(
    ("kind", "role", "changes"),
    [(kind, role, SERIAL_SPAD) for kind, role in CASES]
    + [(k, "scanner", c) for k in ("dropped-link", "scanner-unplugged") for c in (RIGOL, NI)],
)
def test_a_fault_at_every_call_from_open_to_close_ends_safe(kind, role, changes):
    def run(after_calls):
        rig = build(changes | {"emulator.fifo_records": 8192})
        rig.faults.inject(kind, after_calls)
        try:
            rig.open_device(role)
            try:
                use(rig, role)
            except TransientDeviceError:
                rig.device(role).recover()
                use(rig, role)
        except DeviceError:
            assert "unplugged" in kind and not rig.is_open(role)
        assert rig.close() == []
        assert_safe(rig.world)
        if rig.faults.struck[kind] and "unplugged" not in kind:
            assert rig.emulators.delayer.settings == build().emulators.delayer.settings
        return rig.faults

    chances = run(10**6).calls[kind]
    assert chances
    for after_calls in range(chances):
        assert run(after_calls).struck[kind] == 1


def test_counting():
    faults = Faults()
    faults.inject("usb-error", after_calls=2, times=2)
    assert [faults.strikes("usb-error") for _ in range(5)] == [False, False, True, True, False]
    with pytest.raises(InputError, match="Choose from usb-error"):
        faults.inject("gremlin")


def test_a_fault_from_the_configuration(bench):
    changes = {"emulator.fault": "FIFO_overrun", "emulator.fault_after_calls": 2}
    rig = bench(changes | {"emulator.fault_times": 0})
    rig.tcspc.measure(1)
    for _ in range(3):
        with pytest.raises(TransientDeviceError, match="FIFO"):
            rig.tcspc.measure(1)


def test_no_thread_or_socket_outlives_close():
    gc.collect()
    threads, rig = set(threading.enumerate()), build()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResourceWarning)
        for _ in range(2):
            rig.open()
            assert set(threading.enumerate()) > threads
            rig.close()
            assert set(threading.enumerate()) <= threads
        del rig
        gc.collect()
    assert not [warning for warning in caught if warning.category is ResourceWarning]


def test_configured_ports_and_libraries_are_never_touched(bench, tmp_path):
    absent = str(tmp_path / "absent")
    keys = ("delayer.port", "detector.port", "tcspc.library", "tcspc.serial_number")
    rig = bench(
        SERIAL_SPAD | dict.fromkeys((*keys, "scanner.address", "scanner.visa_library"), absent)
    )
    assert rig.world.connected == {"tcspc", "delayer", "detector", "scanner"}


def test_a_backend_without_an_emulator_is_named():
    with pytest.raises(InputError, match=r"tcspc\.backend.*hydraharp"):
        build({"tcspc.backend": "hydraharp"})
