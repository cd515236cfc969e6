"""Each fault at every stage of a run: a correct scan or a clear error, and a safe rig."""

import functools
import sys

import numpy as np
import pytest

import lidarctl
from lidarctl.acquisition.rig import create_rig
from lidarctl.storage.runs.accuracy import is_wrong
from sim_devices.emulators.faults import KINDS
from tests.sim_devices.emulators.rigs import PLAIN

CONFIG = lidarctl.configure(
    rig="emulated",
    scene="random",
    size=(2, 2),
    gating="thompson",
    stop_below=1e-4,
    settings=PLAIN | {"scene.signal_per_pulse": 0.05, "detector.backend": "mpd-serial"},
)
if sys.platform == "win32":  # Under wine, each dropped link costs its whole timeout by the clock.
    CONFIG = CONFIG.updated({"scanner.timeout_ms": 200})
# The device that a lasting fault puts out of reach.
VICTIMS = {"dropped-link": {"scanner"}, "usb-error": {"tcspc"}}
VICTIMS |= {f"{role}-unplugged": {role} for role in ("tcspc", "delayer", "detector", "scanner")}
VICTIMS |= {f"{way}-reply": {"delayer", "detector"} for way in ("garbled", "late", "missing")}


@pytest.fixture(scope="module")
def calls_in_a_run(tmp_path_factory):
    rig = create_rig(CONFIG)
    lidarctl.ScanController(rig, tmp_path_factory.mktemp("clean") / "r.h5").run()
    return rig.instruments.faults.calls


def stages(calls):
    """Every call of the start and the end, and a spread of those between."""
    spread = np.linspace(0, calls - 1, 6).astype(int)
    return sorted({*range(min(calls, 10)), *spread, *range(max(calls - 4, 0), calls)})


def assert_safe(world, unreachable):
    assert not world.connected - unreachable
    assert "tcspc" in unreachable or not world.measuring
    assert "delayer" in unreachable or not world.gate_output
    assert "scanner" in unreachable or np.allclose(world.mirrors.volts, 0)
    assert world.mirrors.peak_v <= 10


@pytest.mark.parametrize("times", [1, None], ids=["passing", "lasting"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:This driver is experimental")
@pytest.mark.filterwarnings("ignore:.*(Trying again|Check the instrument by hand)")
def test_a_fault_at_every_stage(tmp_path, calls_in_a_run, kind, times):
    outcomes = set()
    for after_calls in stages(calls_in_a_run[kind]):
        rig, path = create_rig(CONFIG), tmp_path / f"{after_calls}.h5"
        faults, controller = rig.instruments.faults, lidarctl.ScanController(rig, path)
        faults.inject(kind, after_calls, times)
        try:
            controller.run()
        except lidarctl.DeviceError as error:
            assert len(str(error)) > 30
            assert controller.result is None or str(error) in controller.result.summary()["notices"]
        assert faults.struck[kind] or controller.error
        outcomes.add(controller.state)
        assert_safe(rig.instruments.world, set() if times else VICTIMS.get(kind, set()))
        if controller.result:
            run = lidarctl.resume(path) if controller.error else controller.result
            assert not is_wrong(run.depth_m, run.truth_depth_m).any()
            np.testing.assert_allclose(run.ambient_per_ns, 0.16, rtol=0.05)
        if controller.error:
            faults.clear()
            rig.instruments.clock.sleep(10)  # Late replies are still on their way.
            again = lidarctl.ScanController(rig, path, overwrite=True).run()
            assert again.status == "finished"
    assert (lidarctl.State.FINISHED if times else lidarctl.State.FAILED) in outcomes


@pytest.mark.parametrize("kind", ["fifo-overrun", "lost-sync"])
@pytest.mark.warns("Trying again")
@pytest.mark.filterwarnings("ignore:This driver is experimental")
def test_retakes_are_recorded_and_bounded(scan, kind):
    faulty = functools.partial(scan, config=CONFIG)
    settings = {"emulator.fault": kind, "emulator.fault_after_calls": 4}
    # Every second one strikes the measurement that empties the FIFO on reopening.
    assert faulty(settings | {"emulator.fault_times": 5}).summary()["faults"] == 3
    with pytest.raises(lidarctl.DeviceError, match="4 times in a row"):
        faulty(settings | {"emulator.fault_times": 7})
