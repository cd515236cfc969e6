"""The state machine behind everything that runs a rig."""

import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable

from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import Event, Notice, State, StateChanged
from lidarctl.acquisition.rig import Rig
from lidarctl.model.errors import Cancelled, StateError

log = logging.getLogger(__name__)

Listener = Callable[[Event], None]


class Lifecycle(ABC):
    """Runs once. `pause`, `proceed` and `stop` may come from any thread, listeners included.

    Each returns whether it applied in the state of the moment. Listeners are called on whichever
    thread the event arose, and should return quickly; one that raises fails the run.
    """

    def __init__(self) -> None:
        self.error: BaseException | None = None
        """Why it failed."""
        self._state = State.IDLE
        self._listeners: list[Listener] = []
        self._lock = threading.RLock()
        self._control = Control(self._emit)
        self._pause_when_ready = False
        self._interrupted = False
        self._ended = threading.Event()
        self._rig: Rig | None = None

    @property
    def state(self) -> State:
        return self._state

    def subscribe(self, listener: Listener, pixel_views: bool = False) -> None:
        """With `pixel_views`, listeners also see the pixel in progress, 30 times a second."""
        self._listeners.append(listener)
        self._control.send_views |= pixel_views

    def start(self) -> None:
        """Run on a thread of its own; `wait` joins it."""
        self._leave_idle()
        threading.Thread(target=self._live, name="scan").start()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Whether it has ended, with the rig safe and the run saved."""
        if self._state is State.IDLE:
            raise StateError("There is nothing to wait for: start it first.")
        if timeout_s is not None:
            return self._ended.wait(timeout_s)
        while not self._ended.wait(0.2):  # In steps, or Windows would ignore Ctrl+C.
            pass
        return True

    def pause(self) -> bool:
        with self._lock:
            if self._state is State.PREPARING and not self._pause_when_ready:
                self._pause_when_ready = True
                return True
            return self._switch(State.RUNNING, State.PAUSED)

    def proceed(self) -> bool:
        """Carry on after `pause`."""
        with self._lock:
            if self._state is State.PREPARING and self._pause_when_ready:
                self._pause_when_ready = False
                return True
            return self._switch(State.PAUSED, State.RUNNING)

    def stop(self) -> bool:
        """End within the current pixel, keeping the finished ones."""
        with self._lock:
            if self._state is State.STOPPING or self._state.ended:
                return False
            self._control.request_stop()
            if self._state is State.IDLE:
                self._enter(State.STOPPED)
                self._ended.set()
            else:
                self._enter(State.STOPPING)
            return True

    def _switch(self, old: State, new: State) -> bool:
        with self._lock:
            if self._state is not old:
                return False
            self._control.set_paused(new is State.PAUSED)
            self._enter(new)
            return True

    def _enter(self, state: State) -> None:
        with self._lock:
            if state is not self._state:
                self._state = state
                self._emit(StateChanged(state))

    def _emit(self, event: Event) -> None:
        for listener in tuple(self._listeners):
            try:
                listener(event)
            except KeyboardInterrupt:
                self._interrupted = True
                self._control.request_stop()
            except BaseException as error:  # Never let a listener skip the safe state.
                log.exception("A listener failed")
                self.error = self.error or error
                self._control.request_stop()

    def _leave_idle(self) -> None:
        with self._lock:
            if self._state is not State.IDLE:
                raise StateError(f"Cannot start: it is {self._state.value}. Make a new controller.")
            self._enter(State.PREPARING)

    def _live(self) -> None:
        outcome = State.FINISHED
        try:
            self._prepare()
            with self._lock:
                self._switch(
                    State.PREPARING, State.PAUSED if self._pause_when_ready else State.RUNNING
                )
            self._acquire()
        except (Cancelled, KeyboardInterrupt) as stop:
            outcome = State.STOPPED
            self._interrupted |= isinstance(stop, KeyboardInterrupt)
        except BaseException as error:
            self.error = error
        for step in (
            self._control.request_stop,
            lambda: self._enter(State.STOPPING),
            self._close_rig,
            lambda: self._save(State.FAILED if self.error else outcome),
            lambda: self._enter(State.FAILED if self.error else outcome),
        ):
            try:
                step()
            except BaseException as error:  # Not even a second Ctrl+C skips the next step.
                self.error = self.error or error
        self._ended.set()

    def _close_rig(self) -> None:
        for problem in self._rig.close() if self._rig else ():
            self._emit(Notice(f"{problem} Check the instrument by hand."))

    @abstractmethod
    def _prepare(self) -> None:
        """Create `_rig` and open it."""

    @abstractmethod
    def _acquire(self) -> None: ...

    def _save(self, outcome: State) -> None:  # noqa: B027
        """Called on every way out, after the rig is safe."""
