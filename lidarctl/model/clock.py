"""Time as drivers and scans see it, so that simulations and tests need not wait."""

import heapq
import itertools
import threading
import time
from collections.abc import Callable
from typing import Protocol


class Clock(Protocol):
    """A monotonic clock that can be waited on."""

    def now_s(self) -> float: ...

    def sleep(self, duration_s: float) -> None: ...


class WallClock:
    """Real time."""

    def now_s(self) -> float:
        return time.perf_counter()

    def sleep(self, duration_s: float) -> None:
        if duration_s > 0:
            time.sleep(duration_s)


class VirtualClock:
    """Time that passes only when somebody waits.

    With a `ClockedThread`, the threads take turns: whichever is due first runs, until it sleeps
    again. So a run with threads repeats exactly.
    """

    def __init__(self) -> None:
        self._now_s = 0.0
        self.computing_s = 0.0
        """How much of the time so far was charged by `spend`."""
        self._sleepers: list[tuple[float, int, threading.Event]] = []
        self._tickets = itertools.count()

    def now_s(self) -> float:
        return self._now_s

    def sleep(self, duration_s: float) -> None:
        due_s = self._now_s + max(float(duration_s), 0.0)
        if not self._sleepers or due_s < self._sleepers[0][0]:
            self._now_s = due_s
            return
        turn = self.queue(due_s)
        try:
            self.hand_over()
            turn.wait()
        except KeyboardInterrupt:
            turn.wait()  # Or two threads would run at once.
            raise

    def queue(self, due_s: float) -> threading.Event:
        """Join the sleepers. The event is set once the clock has reached `due_s`."""
        turn = threading.Event()
        heapq.heappush(self._sleepers, (due_s, next(self._tickets), turn))
        return turn

    def hand_over(self) -> None:
        """Advance to the sleeper that is due first, and wake it."""
        self._now_s, _, turn = heapq.heappop(self._sleepers)
        turn.set()


def spend(clock: Clock, duration_s: float) -> None:
    """Charge a virtual clock for computing. On any other, the time has passed by itself."""
    if isinstance(clock, VirtualClock):
        clock.computing_s += duration_s
        clock.sleep(duration_s)


class ClockedThread:
    """Work on a thread of its own, which waits only through the clock."""

    def __init__(self, clock: Clock, work: Callable[[], None], name: str) -> None:
        self.done = False
        self.error: BaseException | None = None
        self._clock = clock
        turn = clock.queue(clock.now_s()) if isinstance(clock, VirtualClock) else None
        self._thread = threading.Thread(target=self._run, args=(work, turn), name=name, daemon=True)
        self._thread.start()

    def _run(self, work: Callable[[], None], turn: threading.Event | None) -> None:
        if turn:
            turn.wait()
        try:
            work()
        except BaseException as error:
            self.error = error
        self.done = True
        if isinstance(self._clock, VirtualClock):
            self._clock.hand_over()

    def abandon(self) -> None:
        """Its outcome is not wanted. Only on a virtual clock, whose turns it takes, must it end."""
        if isinstance(self._clock, VirtualClock):
            self.join()

    def join(self) -> None:
        wait_s = 1e-4  # Short waits overshoot the end less; long ones switch threads less often.
        while isinstance(self._clock, VirtualClock) and not self.done:
            self._clock.sleep(wait_s)
            wait_s = min(1.2 * wait_s, 2e-3)
        self._thread.join()
