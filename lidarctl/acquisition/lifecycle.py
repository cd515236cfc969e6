"""The state machine behind everything that runs a rig."""

import logging
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from lidarctl.acquisition.bench.instruments import SafeState, by_hand
from lidarctl.acquisition.bench.owner import InstrumentOwner
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import Event, Notice, State, StateChanged
from lidarctl.acquisition.rig import Rig, RigContext, borrow_rig
from lidarctl.inference.policies.custom import LivePixel
from lidarctl.inference.rules import Rules
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.model.errors import Cancelled, DeviceError, StateError

log = logging.getLogger(__name__)

Listener = Callable[[Event], None]


class Lifecycle(ABC):
    """Runs once. `pause`, `proceed` and `stop` may come from any thread, listeners included.

    Each returns whether it applied in the state of the moment. Listeners are called under no lock,
    on the thread of the scan or of a command, and should return quickly; one that raises fails the
    run. Each hears every state in order, though `state` may have moved on by then.
    """

    def __init__(self, owner: InstrumentOwner | None, operator: Operator) -> None:
        """Without an owner to borrow from, the instruments are opened for this run alone."""
        self.error: BaseException | None = None
        """Why it failed."""
        self.safe_state = SafeState()
        """What the instruments confirmed at the end."""
        self._owner, self._owns_instruments = owner or InstrumentOwner(), owner is None
        self._operator, self._ending = operator, False
        self._state = State.IDLE
        self._listeners: list[Listener] = []
        self._lock = threading.Condition()
        self._untold: deque[tuple[Listener, StateChanged]] = deque()
        self._teller: threading.Thread | None = None
        """The one thread that is telling listeners of states."""
        self._control = Control(self._emit)
        self._pause_when_ready = False
        self._interrupted = False
        self._rig: Rig | None = None

    @property
    def state(self) -> State:
        return self._state

    def subscribe(self, listener: Listener, pixel_views: bool = False) -> None:
        """Have a function called with each event.

        Args:
            listener: Takes the event.
            pixel_views: Also send the pixel in progress, 30 times a second, and where a sweep
                has just been.
        """
        self._listeners.append(listener)
        self._control.send_views |= pixel_views

    def start(self) -> None:
        """Run on a thread of its own; `wait` joins it."""
        self._leave_idle()
        threading.Thread(target=self._live, name="scan").start()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Whether it has ended, with the rig safe, the run saved and the listeners told.

        Args:
            timeout_s: The longest wait. By default there is no limit.
        """

        def over() -> bool:
            return self._state.ended and self._teller in (None, threading.current_thread())

        if self._state is State.IDLE:
            raise StateError("There is nothing to wait for: start it first.")
        with self._lock:
            if timeout_s is not None:
                return self._lock.wait_for(over, timeout_s)
            while not self._lock.wait_for(over, 0.2):  # In steps, or Windows would ignore Ctrl+C.
                pass
        return True

    def pause(self) -> bool:
        """Hold still, also inside a pixel."""
        with self._changing():
            if self._state is State.PREPARING and not self._pause_when_ready:
                self._pause_when_ready = True
                return True
            return self._switch(State.RUNNING, State.PAUSED)

    def proceed(self) -> bool:
        """Carry on after `pause`."""
        with self._changing():
            if self._state is State.PREPARING and self._pause_when_ready:
                self._pause_when_ready = False
                return True
            return self._switch(State.PAUSED, State.RUNNING)

    def stop(self) -> bool:
        """End within the current pixel, keeping the finished ones."""
        with self._changing():
            if self._state is State.STOPPING or self._state.ended:
                return False
            self._control.request_stop()
            self._enter(State.STOPPED if self._state is State.IDLE else State.STOPPING)
            return True

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Hold the lock, and afterwards tell the listeners of any new states.

        If another thread is telling them, it takes these on. A listener's own command is told
        before it returns, after what was still untold.
        """
        this = threading.current_thread()
        with self._lock:
            yield
            if self._teller not in (None, this):
                return
            outer, self._teller = self._teller, this
        try:
            while untold := self._next_untold(outer):
                self._tell(*untold)
        except BaseException:  # Ctrl+C between two listeners.
            with self._lock:
                self._teller = outer
            raise

    def _next_untold(self, outer: threading.Thread | None) -> tuple[Listener, StateChanged] | None:
        with self._lock:
            if self._untold:
                return self._untold.popleft()
            self._teller = outer
            self._lock.notify_all()
            return None

    def _switch(self, old: State, new: State) -> bool:
        if self._state is not old:
            return False
        self._control.set_paused(new is State.PAUSED)
        self._enter(new)
        return True

    def _enter(self, state: State) -> None:
        """Only while `_changing`."""
        if state is not self._state:
            self._state = state
            self._untold.extend((listener, StateChanged(state)) for listener in self._listeners)

    def _announce(self, state: State) -> None:
        with self._changing():
            self._enter(state)

    def _emit(self, event: Event) -> None:
        for listener in tuple(self._listeners):
            self._tell(listener, event)
        if not self._ending:
            self._owner.raise_if_parked()

    def _tell(self, listener: Listener, event: Event) -> None:
        try:
            with self._owner.away():
                listener(event)
        except KeyboardInterrupt:
            self._interrupted = True
            self._control.request_stop()
        except BaseException as error:  # Never let a listener skip the safe state.
            log.exception("A listener failed")
            self.error = self.error or error
            self._control.request_stop()

    def _leave_idle(self) -> None:
        with self._changing():
            if self._state is not State.IDLE:
                raise StateError(f"Cannot start: it is {self._state.value}. Make a new controller.")
            self._owner.lend(self._operator, self.stop)
            self._enter(State.PREPARING)

    def _run_here(self) -> None:
        """Run on this thread, and raise any failure once the rig is safe."""
        self._leave_idle()
        self._live()
        self.wait()
        if self._interrupted:
            raise KeyboardInterrupt
        if self.error:
            raise self.error

    def _live(self) -> None:
        with self._owner.driving():
            outcome = self._work()
            self._ending = True
            disconnect = self._owns_instruments or isinstance(self.error, DeviceError)
            self._despite_errors(
                self._control.request_stop,
                lambda: self._announce(State.STOPPING),
                lambda: self._close_rig(disconnect),
                lambda: self._save(State.FAILED if self.error else outcome),
            )
        self._despite_errors(lambda: self._end(State.FAILED if self.error else outcome))

    def _work(self) -> State:
        try:
            self._control.raise_if_stopping()
            self._prepare()
            with self._changing():
                self._switch(
                    State.PREPARING, State.PAUSED if self._pause_when_ready else State.RUNNING
                )
            self._owner.raise_if_parked()
            self._acquire()
        except (Cancelled, KeyboardInterrupt) as stop:
            self._interrupted |= isinstance(stop, KeyboardInterrupt)
            return State.STOPPED
        except BaseException as error:
            self.error = error
        return State.FINISHED

    def _despite_errors(self, *steps: Callable[[], None]) -> None:
        for step in steps:
            try:
                step()
            except BaseException as error:  # Not even a second Ctrl+C skips the next step.
                self.error = self.error or error

    def _end(self, state: State) -> None:
        """Whoever sees the final state finds the instruments free, and the other way round."""
        with self._changing(), self._owner.taking_back():
            self._enter(state)

    def _borrow_rig(self, config: Config, context: RigContext) -> Rig:
        def gating_away(pixel: LivePixel) -> float | None:
            assert context.gating
            with self._owner.away():
                range_m = context.gating(pixel)
            self._owner.raise_if_parked()
            return range_m

        gating = context.gating and gating_away
        return borrow_rig(self._owner, config, replace(context, gating=gating))

    def _warm_up(self, rig: Rig, rules: Rules) -> None:
        """Compiling can take a minute, and `park` must not wait for it."""
        with self._owner.away(may_block=False):
            rig.warm_up(rules)
        self._owner.raise_if_parked()

    def _close_rig(self, disconnect: bool = False) -> None:
        """Reach the safe state. The instruments stay open for another rig, unless told not to."""
        rig, self._rig = self._rig, None
        state = self._owner.rest(disconnect)
        self.safe_state = replace(state, problems=(*state.problems, *(rig.close() if rig else ())))
        for problem in self.safe_state.problems:
            self._emit(Notice(by_hand(problem)))

    @abstractmethod
    def _prepare(self) -> None:
        """Create `_rig` and open it."""

    @abstractmethod
    def _acquire(self) -> None: ...

    def _save(self, outcome: State) -> None:  # noqa: B027
        """Called on every way out, after the rig is safe."""
