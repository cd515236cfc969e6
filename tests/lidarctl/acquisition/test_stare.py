import contextlib
import queue

import numpy as np
import pytest

import lidarctl
from lidarctl import InputError, PixelView, State, StateChanged
from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.acquisition.stare import Stare, Target

pytestmark = pytest.mark.parametrize("rig", ["ideal", "emulated"])


@contextlib.contextmanager
def staring(tmp_path, rig):
    """Gives the stare, and a function that waits for a view that passes a test."""
    np.save(tmp_path / "s.npy", [[1.0, 4.0]])
    config = lidarctl.configure(rig=rig, scene=tmp_path / "s.npy")
    stare, events = Stare(config, Target()), queue.SimpleQueue()

    def until(test):
        for _ in range(300):
            if (event := events.get()) == StateChanged(State.FAILED):
                raise stare.error
            if isinstance(event, PixelView) and test(event):
                return event
        pytest.fail("No view was as expected.")

    stare.subscribe(events.put)
    stare.start()
    try:
        until(sure_of(1.0))
        yield stare, until
    finally:
        stare.stop()
        stare.wait()
    assert stare.state is State.STOPPED


def sure_of(depth_m):
    return lambda view: view.confidence > 0.9999 and abs(view.depth_m - depth_m) < 0.045


def test_a_stare_goes_to_pixels_and_angles_without_reopening(tmp_path, rig, monkeypatch):
    with staring(tmp_path, rig) as (stare, until):
        monkeypatch.setattr(Instruments, "close_device", None)
        stare.aim(Target((0, 1)))
        assert until(sure_of(4.0)).column == 1
        stare.aim(Target(angles_deg=(-0.3, 2.0)))
        until(sure_of(1.0))
        stare.aim(Target(angles_deg=(0.3, 2.0)))
        assert until(sure_of(4.0)).column == 0
        for refused in (Target(angles_deg=(70, 0)), Target((1, 0)), Target(gate=np.nan)):
            with pytest.raises(InputError):
                stare.aim(refused)
        monkeypatch.undo()


def test_a_gate_is_set_by_hand(tmp_path, rig):
    with staring(tmp_path, rig) as (stare, until):
        stare.aim(Target(gate=3.0))
        view = until(lambda view: view.gates[view.range_m < 2.9].sum() == 0 < view.gates.sum())
        assert view.range_m[view.gates.argmax()] == pytest.approx(3.0, abs=0.3)
        stare.aim(Target(gate="free-running"))
        until(lambda view: (view.gates > 0).mean() > 0.9 and sure_of(1.0)(view))
