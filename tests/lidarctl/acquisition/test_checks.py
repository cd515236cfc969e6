"""The checks on every block's photons, by either motion."""

import numpy as np
import pytest

import lidarctl
from lidarctl.acquisition.rig import create_rig
from lidarctl.inference.counting.blind_gates import drop_blind_gates
from lidarctl.inference.counting.counts import ARMED, DETECTIONS
from lidarctl.inference.counting.time_tags import Gate
from lidarctl.model.timing import Timing
from lidarctl.storage.runs.accuracy import is_wrong
from tests.lidarctl.acquisition.misdeclared_trials import BOARDS_M, trial

MOTIONS = pytest.mark.parametrize("motion", ["step", "sweep"])


@MOTIONS
@pytest.mark.parametrize(
    ("mistake", "ambient_per_ns", "signal", "shaded", "cause"),
    [
        ("hold-off 200", 0.16, 0.02, False, "hold-off is longer"),
        ("hold-off 140, at once", 0.6, 1, True, "hold-off is longer"),
        ("hold-off 50", 0.03, 1, True, "hold-off is shorter"),
        ("gate 4 ns late", 0.16, 1, True, "ns later than assumed"),
        ("width 30", 0.03, 1, False, "gate closes after 30"),
        ("width 10", 0, 1, False, ""),
        ("waits, for at once", 0.16, 1, False, "waits for the next gate"),
    ],
)
@pytest.mark.filterwarnings("ignore::lidarctl.LidarWarning")
def test_a_misdeclared_detector_is_allowed_for_or_named(
    tmp_path, motion, mistake, ambient_per_ns, signal, shaded, cause
):
    sure_and_wrong, said = trial(tmp_path, mistake, motion, ambient_per_ns, signal, shaded)
    assert cause in said
    assert sure_and_wrong is None or sure_and_wrong <= 0.01


@pytest.mark.filterwarnings("ignore::lidarctl.LidarWarning")
def test_what_a_sweep_learns_in_shade_does_not_blind_it_in_glare(tmp_path):
    """There the gaps suggest a longer hold-off, and the surfaces a higher contrast."""
    sure_and_wrong, said = trial(tmp_path, "hold-off 115", "sweep", 0.6, 0.02, shaded=True)
    assert "hold-off is longer" in said and sure_and_wrong <= 0.01
    assert is_wrong(lidarctl.open_run(tmp_path / "run.h5").depth_m, BOARDS_M).mean() < 0.5


@pytest.mark.filterwarnings("ignore::lidarctl.LidarWarning")
def test_steps_do_not_hand_a_ripple_on_as_a_surface(tmp_path):
    """One lies at 2.03 m, where a board ends. It can mislead the rest of that row, but no more."""
    trial(tmp_path, "hold-off 115", "step", 0.6, 0.02)
    assert is_wrong(lidarctl.open_run(tmp_path / "run.h5").depth_m, BOARDS_M)[1:].mean() < 0.03


def scan_with_a_change(tmp_path, motion, change):
    """`change` is given the world and the time since the scan began, whenever the clock moves."""
    np.save(scene := tmp_path / "boards.npy", BOARDS_M)
    flags = {"scene": scene, "motion": motion, "settings": {"scan.fov_x_deg": 5}}
    rig = create_rig(lidarctl.configure(rig="emulated", **flags))
    controller, world = lidarctl.ScanController(rig, tmp_path / "r.h5"), rig.instruments.world
    sleep, began_s = world.clock.sleep, []

    def sleep_and_change(duration_s):
        sleep(duration_s)
        if controller.state is lidarctl.State.RUNNING:
            began_s.append(world.clock.now_s())
            with world.changing():
                change(world, began_s[-1] - began_s[0])

    world.clock.sleep = sleep_and_change
    return controller, world


def sure_and_wrong(run):
    wrong = (run.confidence > 0.99) & is_wrong(run.depth_m, BOARDS_M)
    return (wrong | (run.no_return > 0.99)).sum()


@MOTIONS
@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("detector_covered", True, "photons stopped suddenly"),
        ("mode", "free-running", "SPAD is not gated as declared"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Trying again")
def test_a_change_in_mid_scan_stops_it_with_the_cause(tmp_path, motion, name, value, cause):
    controller, world = scan_with_a_change(
        tmp_path, motion, lambda world, time_s: time_s > 0.1 and setattr(world, name, value)
    )
    with pytest.raises(lidarctl.DeviceError, match=cause):
        controller.run()
    assert not world.gate_output
    assert controller.result is None or not sure_and_wrong(controller.result)


@MOTIONS
@pytest.mark.warns("photons stopped suddenly")
def test_a_scan_goes_on_when_the_light_comes_back(tmp_path, motion):
    def cover(world, time_s):
        world.detector_covered = 0.1 < time_s < 0.6

    assert sure_and_wrong(scan_with_a_change(tmp_path, motion, cover)[0].run()) == 0


@MOTIONS
def test_black_parts_of_a_sunlit_scene_are_no_fault(scan, tmp_path, motion):
    lit = np.tile(np.arange(12) % 6 < 4, (3, 1))
    scene = {"depth_m": np.where(lit, 3.0, np.nan), "ambient_per_ns": 0.16 * lit}
    np.savez(tmp_path / "black.npz", **scene)
    flags = {"gating": "fixed", "exposure_us": 2000, "motion": motion, "rig": "emulated"}
    run = scan({"acquisition.fixed_gate_ns": 17}, scene=tmp_path / "black.npz", **flags)
    assert run.summary()["faults"] == 0
    assert run.depth_m[lit] == pytest.approx(3, abs=0.03)


@pytest.mark.parametrize(
    ("ambient_per_bin", "blind_share"), [(0.016, 0.02), (0.016, 0), (0.008, 0), (0.005, 0)]
)
def test_blind_gates_show_in_a_strokes_pixels_together(ambient_per_bin, blind_share):
    """Each has 400 gates, too few to tell by itself."""
    timing, gate = Timing(500, 1e-10), Gate(0, 48e-9, 0)
    draws, usable = np.random.default_rng(0), gate.usable(timing)
    arrivals = draws.geometric(ambient_per_bin, (40, 400)) - 1
    arrivals[draws.random(arrivals.shape) < blind_share] = 500
    counts = np.zeros((40, 3, 500), np.uint32)
    counts[:, DETECTIONS] = (arrivals[..., None] == np.arange(500)).sum(axis=1) * usable
    counts[:, ARMED] = (arrivals[..., None] >= np.arange(500)).sum(axis=1) * usable
    assert drop_blind_gates(counts, timing, gate, True) == pytest.approx(blind_share, rel=0.2)
    late = counts[..., 250:400].sum(axis=(0, 2))
    assert late[DETECTIONS] / late[ARMED] == pytest.approx(ambient_per_bin, rel=0.25)
