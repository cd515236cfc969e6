"""Every command in every state. Commands come from listeners, so nothing depends on timing."""

import queue
import sys
import threading

import numpy as np
import pytest

import lidarctl
from lidarctl import PixelsDone, PixelView, ScanController, State, StateChanged, StateError
from lidarctl.acquisition.rig import create_rig

PREPARING, RUNNING, PAUSED, STOPPING = State.PREPARING, State.RUNNING, State.PAUSED, State.STOPPING
FINISHED, STOPPED, FAILED = State.FINISHED, State.STOPPED, State.FAILED
RIGS = ["ideal", "emulated"]


def make(tmp_path, rig="ideal", **flags):
    return ScanController(
        lidarctl.configure(rig=rig, **{"size": (2, 3)} | flags), tmp_path / "r.h5"
    )


def give(controller, command):
    try:
        return controller.wait(0) if command == "wait" else getattr(controller, command)()
    except StateError:
        return "refused"


# State: what start, run, pause, proceed, stop and wait answer.
ANSWERS = {
    PREPARING: ("refused", "refused", True, False, True, False),
    RUNNING: ("refused", "refused", True, False, True, False),
    PAUSED: ("refused", "refused", False, True, True, False),
    STOPPING: ("refused", "refused", False, False, False, False),
    FINISHED: ("refused", "refused", False, False, False, True),
    STOPPED: ("refused", "refused", False, False, False, True),
    FAILED: ("refused", "refused", False, False, False, True),
}
COMMANDS = ("start", "run", "pause", "proceed", "stop", "wait")


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("state", ANSWERS)
def test_a_command_in_a_state(tmp_path, state, command):
    controller, answers, states = (
        make(tmp_path, scene="nowhere" if state is FAILED else "wall"),
        [],
        [],
    )

    def listen(event):
        if not isinstance(event, StateChanged):
            return
        states.append(event.state)
        if event.state is state and not state.ended and states.count(state) == 1:
            answers.append(give(controller, command))
        elif event.state is RUNNING and PAUSED not in states and state in (PAUSED, STOPPED):
            (controller.pause if state is PAUSED else controller.stop)()
        if controller.state is PAUSED:
            controller.proceed()

    controller.subscribe(listen)
    controller.start()
    controller.wait()
    if state.ended:
        answers.append(give(controller, command))
    assert answers == [ANSWERS[state][COMMANDS.index(command)]]
    stopped = command == "stop" and answers == [True]
    assert controller.state is (state if state.ended else STOPPED if stopped else FINISHED)
    assert states[-2:] == [STOPPING, controller.state]
    assert (PAUSED in states) == (state is PAUSED or (command == "pause" and answers == [True]))


@pytest.mark.parametrize(
    ("command", "answer", "after"),
    [
        ("pause", False, State.IDLE),
        ("proceed", False, State.IDLE),
        ("wait", "refused", State.IDLE),
        ("stop", True, STOPPED),
    ],
)
def test_a_command_while_idle(tmp_path, command, answer, after):
    controller = make(tmp_path)
    assert give(controller, command) == answer
    assert controller.state is after
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("rig", RIGS)
def test_pause_and_stop_inside_a_pixel(tmp_path, rig):
    controller = make(tmp_path, rig, gating="thompson", exposure_us=1e8, size=(1, 1))
    views = queue.SimpleQueue()

    def listen(event):
        if isinstance(event, PixelView):
            controller.pause()
            views.put(event)

    controller.subscribe(listen, pixel_views=True)
    controller.start()
    first = views.get()
    assert controller.state is PAUSED
    controller.proceed()
    assert first.exposure_s < views.get().exposure_s < 100
    controller.stop()
    controller.wait()
    assert controller.state is STOPPED
    assert lidarctl.open_run(controller.path).summary()["pixels"] == 0


@pytest.mark.parametrize(
    ("order", "columns"), [("raster", [0, 1, 2, 0, 1, 2]), ("serpentine", [0, 1, 2, 2, 1, 0])]
)
def test_the_order_of_pixels_and_events(tmp_path, order, columns):
    controller, events = make(tmp_path, "emulated", settings={"scan.order": order}), []
    controller.subscribe(events.append)
    controller.run()
    places = np.concatenate([event.places for event in events if isinstance(event, PixelsDone)])
    assert places.T.tolist() == [[0, 0, 0, 1, 1, 1], columns]
    progress = [event for event in events if isinstance(event, lidarctl.Progress)]
    assert [event.pixels_done for event in progress] == [1, 2, 3, 4, 5, 6]
    assert progress[-1].fraction == pytest.approx(1)


@pytest.mark.parametrize(
    ("raised", "status"), [(ZeroDivisionError, "failed"), (KeyboardInterrupt, "stopped")]
)
def test_a_listener_that_raises_loses_nothing(tmp_path, raised, status):
    def listen(event):
        if isinstance(event, PixelsDone):
            raise raised

    controller = make(tmp_path, "emulated")
    controller.subscribe(listen)
    with pytest.raises(raised):
        controller.run()
    run = lidarctl.open_run(controller.path)
    assert (run.status, run.scanned.sum()) == (status, 1)


def test_a_listener_that_exits_cannot_skip_the_safe_state(tmp_path):
    rig = create_rig(lidarctl.configure(rig="emulated", size=(2, 3)))
    controller = ScanController(rig, tmp_path / "r.h5")
    controller.subscribe(lambda event: controller.result and sys.exit(3))
    with pytest.raises(SystemExit):
        controller.run()
    assert not rig.identities()
    assert controller.wait(0)
    assert lidarctl.open_run(controller.path).status == "failed"


def test_a_rig_that_fails_to_close_still_has_its_run_saved(tmp_path, monkeypatch):
    monkeypatch.setattr("sim_devices.ideal.rig.IdealRig.close", lambda rig: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        make(tmp_path).run()
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]
    assert lidarctl.open_run(tmp_path / "r.h5").scanned.all()


def test_states_come_in_order_when_an_earlier_listener_gives_commands(tmp_path):
    controller, heard = make(tmp_path), []
    controller.subscribe(lambda event: event == StateChanged(RUNNING) and controller.stop())
    controller.subscribe(lambda e: isinstance(e, StateChanged) and heard.append(e.state))
    controller.run()
    assert heard == [PREPARING, RUNNING, STOPPING, STOPPED]


def test_a_listener_may_wait_for_a_thread_that_gives_a_command(tmp_path):
    controller, heard = make(tmp_path), []

    def wait_for_a_stop(event):
        if event == StateChanged(RUNNING):
            other = threading.Thread(target=controller.stop)
            other.start()
            other.join(20)
            assert not other.is_alive()

    controller.subscribe(wait_for_a_stop)
    controller.subscribe(
        lambda event: isinstance(event, StateChanged) and heard.append(event.state)
    )
    controller.run()
    assert heard == [PREPARING, RUNNING, STOPPING, STOPPED]


@pytest.mark.parametrize("fault", [None, "delayer-unplugged"])
def test_the_controller_says_what_the_devices_confirmed(tmp_path, fault):
    settings = {"emulator.fault": fault, "emulator.fault_times": 0}
    controller = make(tmp_path, "emulated", settings=settings | {"emulator.fault_after_calls": 21})
    controller.start()
    controller.wait()
    assert controller.safe_state.parked == (not fault)
    assert any("gate output" in problem for problem in controller.safe_state.problems) == bool(
        fault
    )
