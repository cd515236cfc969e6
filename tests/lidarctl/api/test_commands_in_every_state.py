"""Each command of a connection, in each state of a scan, from a listener and from other threads.

A command that hangs fails its test by the suite's time limit.
"""

import threading

import numpy as np
import pytest

import lidarctl
from lidarctl import PixelView, Progress, State, StateChanged, StateError
from lidarctl.acquisition.bench.owner import InstrumentOwner, nobody
from sim_devices import emulated
from tests.calibration.benches import as_real, is_at_rest, watch_instruments
from tests.sim_devices.emulators.rigs import PLAIN

SIZE = (2, 6)
STATES = [*State, Progress, PixelView]
"""The last two stand for the moments at which they are sent: between pixels, and inside one."""
RIGS = {
    "ideal": {"gating": "thompson", "exposure_us": 5e3},  # Long enough for several threads.
    "step": {"rig": "emulated", "motion": "step", "settings": PLAIN},
    "sweep": {"rig": "emulated", "motion": "sweep", "settings": PLAIN},
}
COMMANDS = {
    "close": lambda connection, scan: connection.close(),
    "park": lambda connection, scan: connection.park(),
    "stop": lambda connection, scan: scan.stop(),
    "pause": lambda connection, scan: scan.pause(),
    "stare": lambda connection, scan: connection.stare(exposure_us=1000),
}


class Trial:
    """Gives one command when a scan reaches a state, and notes what was true as it returned."""

    def __init__(self, connection, world, out, state, command):
        self.connection, self.world, self.state, self.command = connection, world, state, command
        if state is State.FAILED:
            out.write_text("Taken.")
        self.scan = connection.controller(out=out)
        self.reached, self.given = threading.Event(), threading.Event()
        self.answer = self.was_at_rest = None

    def give(self):
        try:
            self.answer = COMMANDS[self.command](self.connection, self.scan)
        except StateError as error:
            self.answer = error
        self.was_at_rest = self.world is None or is_at_rest(self.world)
        self.given.set()

    def run(self, at_the_state):
        """`at_the_state` is called by a listener, once. It must see to it that `give` is called."""
        scan, state = self.scan, self.state

        def listen(event):
            if isinstance(event, Progress) and event.pixels_done and not self.reached.is_set():
                if state is State.PAUSED:
                    scan.pause()
                elif state in (State.STOPPING, State.STOPPED):
                    scan.stop()
            due = type(event) is state or event == StateChanged(state)
            if due and not self.reached.is_set():
                self.reached.set()
                at_the_state()

        scan.subscribe(listen, pixel_views=True)
        if state is State.IDLE:
            at_the_state()
            self.given.wait()
        if scan.state is State.IDLE:
            scan.start()
        self.given.wait()
        scan.proceed()
        scan.wait()


def from_a_listener(trial):
    trial.give()


def from_another_thread(trial):
    threading.Thread(target=trial.give).start()


def from_a_thread_that_a_listener_waits_for(trial):
    from_another_thread(trial)
    trial.given.wait()


@pytest.mark.parametrize(
    "caller", [from_a_listener, from_another_thread, from_a_thread_that_a_listener_waits_for]
)
@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("rig", RIGS)
def test_no_command_hangs_and_the_gate_ends_off(tmp_path, monkeypatch, rig, command, caller):
    if caller is from_a_thread_that_a_listener_waits_for:
        monkeypatch.setattr("lidarctl.acquisition.bench.owner._STUCK_S", 0)
    built = watch_instruments(monkeypatch)
    for number, state in enumerate(STATES):
        connection = lidarctl.connect(size=SIZE, **RIGS[rig])
        world = built[-1].world if built else None
        trial = Trial(connection, world, tmp_path / f"{number}.h5", state, command)
        trial.run(lambda trial=trial: caller(trial))
        scan = trial.scan
        assert (scan.state is State.FAILED) == (state is State.FAILED), (state, scan.error)
        assert not world or is_at_rest(world), state
        if command in ("close", "park"):
            assert trial.was_at_rest, state
            assert trial.answer.parked or not world, state
            under_way = state in (State.PREPARING, State.RUNNING, State.PAUSED, Progress, PixelView)
            if under_way and caller is not from_another_thread:
                assert scan.state is State.STOPPED, state
        if command == "stare" and caller is not from_another_thread:
            free = state in (State.IDLE, State.FINISHED, State.STOPPED, State.FAILED)
            assert isinstance(trial.answer, PixelView if free else StateError), state
        if command == "close":
            assert not world or not world.connected, state
        connection.close()


@pytest.mark.parametrize("motion", ["step", "sweep"])
def test_a_scan_that_was_parked_keeps_only_sound_pixels_and_resumes(tmp_path, motion):
    with lidarctl.connect(rig="emulated", motion=motion, size=(6, 12), scene="wall") as connection:
        scan = connection.controller(out=tmp_path / "a.h5")
        seen = []

        def listen(event):
            if isinstance(event, Progress) and not seen:
                seen.append(event.pixels_done)
                connection.park()

        scan.subscribe(listen)
        # A sweep's picture is whole from its first round on.
        assert scan.run().scanned.sum() == (72 if motion == "sweep" else seen[0])
        assert (scan.result.status, seen[0] < 72) == ("stopped", True)
    run = lidarctl.resume(tmp_path / "a.h5")
    assert run.status == "finished"
    np.testing.assert_allclose(run.depth_m, run.truth_depth_m, atol=0.045)


@pytest.mark.parametrize("work", ["scan", "calibrate", "gating"])
def test_parking_does_not_wait_for_the_operator_or_a_gating_function(tmp_path, monkeypatch, work):
    built, waiting, parked = watch_instruments(monkeypatch), threading.Event(), threading.Event()
    mode = {"detector.mode": "gated"} if work == "gating" else {}
    config = as_real(monkeypatch, lidarctl.configure(rig="emulated", size=2, settings=mode))
    ended = []

    def block(_):
        waiting.set()
        parked.wait()

    def use():
        try:
            if work == "calibrate":
                connection.calibrate(steps=["dark"], out=tmp_path / "c.toml")
            else:
                scan = connection.controller(
                    out=tmp_path / "a.h5", gating=block if work == "gating" else None
                )
                scan.subscribe(lambda event: None)
                scan.run()
        except lidarctl.Cancelled:
            pass
        ended.append(is_at_rest(built[0].world))

    with lidarctl.connect(
        config, operator=(lambda _: None) if work == "gating" else block
    ) as connection:
        thread = threading.Thread(target=use)
        thread.start()
        waiting.wait()
        assert built[0].world.gate_output or work == "calibrate"
        assert connection.park().parked
        assert is_at_rest(built[0].world)
        parked.set()
        thread.join()
    assert ended == [True]
    assert not (tmp_path / "c.toml").exists()


@pytest.mark.filterwarnings("ignore:Not calibrated")
def test_a_stare_holds_still_on_a_real_rig_that_is_set_to_sweep(monkeypatch):
    built = watch_instruments(monkeypatch)
    settings = {"scanner.backend": "nidaqmx"}
    config = lidarctl.configure(rig="emulated", motion="sweep", scene="wall", settings=settings)
    with lidarctl.connect(as_real(monkeypatch, config), operator=lambda _: None) as connection:
        world, tcspc, seen_deg = built[0].world, built[0].tcspc, []

        def noting(measure):
            return lambda *args: (seen_deg.append(world.mirrors.angles_deg), measure(*args))[1]

        monkeypatch.setattr(tcspc, "measure", noting(tcspc.measure))
        monkeypatch.setattr(tcspc, "sample", noting(tcspc.sample))
        monkeypatch.setattr(tcspc, "stream", pytest.fail)
        assert connection.stare(2.0, -1.0).confidence > 0.99
    np.testing.assert_allclose(seen_deg, np.tile([2.0, -1.0], (len(seen_deg), 1)), atol=0.05)
    assert len(seen_deg) > 1


def test_a_park_while_a_stare_makes_new_instruments_keeps_their_gate_off(monkeypatch):
    connection, build = lidarctl.connect(rig="emulated", size=2), emulated.build_instruments

    def build_and_park(*arguments):
        instruments = build(*arguments)
        instruments.delayer.set_output = pytest.fail
        connection.park()
        return instruments

    monkeypatch.setattr(emulated, "build_instruments", build_and_park)
    with connection, pytest.raises(lidarctl.Cancelled):
        connection.stare(settings={"detector.hold_off_ns": 120})


def test_a_calibration_that_is_about_to_begin_is_refused_after_close(tmp_path, monkeypatch):
    built = watch_instruments(monkeypatch)
    connection = lidarctl.connect(rig="emulated", size=2)
    monkeypatch.setattr("calibration.api.require_new", lambda *_: connection.close())
    with pytest.raises(StateError, match="closed"):
        connection.calibrate(steps=["dark"], out=tmp_path / "c.toml")
    assert not built[0].world.connected


def test_a_release_that_fails_after_a_listener_closed_is_told(tmp_path, monkeypatch):
    built = watch_instruments(monkeypatch)
    connection = lidarctl.connect(rig="emulated", size=2)
    close = built[0].scanner.close

    def stuck():
        close()
        raise lidarctl.DeviceError("It is stuck.")

    monkeypatch.setattr(built[0].scanner, "close", stuck)
    scan = connection.controller(out=tmp_path / "a.h5")
    scan.subscribe(lambda event: isinstance(event, Progress) and connection.close())
    scan.run()
    assert scan.safe_state.problems == ("Could not release the scanner: It is stuck.",)


def test_parking_reaches_the_rig_that_is_named_and_not_one_that_is_held(monkeypatch):
    built, owner = watch_instruments(monkeypatch), InstrumentOwner()
    config = lidarctl.configure(rig="emulated", size=2)
    with owner.borrowed(nobody):
        owner.instruments_for(config).open()
    assert owner.park(as_real(monkeypatch, config)).parked
    assert (owner.rig_kind, len(built)) == ("real", 2)
    assert not any(instruments.world.connected for instruments in built)
