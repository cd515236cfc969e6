"""Messages and requests to the operator, which the banners and the log show."""

import threading
from collections import deque
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from lidarctl.acquisition.bench.instruments import SafeState
from lidarctl.model.devices import Request
from lidarctl.model.errors import Cancelled, InputError, StateError
from ui.gui.background import explain
from ui.gui.model.hazard import Hazard
from ui.gui.model.setting_names import in_window_words

SIMULATED_KINDS = ("ideal", "emulated")
COMPILING = "At the first start that takes a minute or two."


@dataclass(frozen=True)
class LogEntry:
    message: str
    kind: str
    """info, warning, fault (one that passed), refusal (of a command or a setting), error, or
    waiting (for the compiler)."""
    time: datetime = field(default_factory=datetime.now)


class Messages:
    """Its methods may be called from any thread."""

    def __init__(self, hazard_path: Path) -> None:
        self.unread: deque[LogEntry] = deque()
        """Entries that the log panel has yet to show."""
        self.alert: LogEntry | None = None
        """Shown in a banner until it is dismissed, or its cause has gone."""
        self.hazard = Hazard(hazard_path)
        self.parked = ""
        """The kind of rig that confirmed its safe state; empty once it is driven again."""
        self.request: Request | None = None
        """A task at the bench, such as blocking the beam, that a worker thread is waiting for."""
        self._answered = threading.Condition()
        self._confirmed = False

    def tell(self, message: str, kind: str = "info") -> None:
        entry = LogEntry(in_window_words(message), kind)
        self.unread.append(entry)
        outranked = self.alert and self.alert.kind == "error" and kind in ("warning", "fault")
        if kind != "info" and not outranked:
            self.alert = entry

    def report(self, error: BaseException) -> None:
        kind = "refusal" if isinstance(error, InputError | StateError | OSError) else "error"
        self.tell(explain(error), "info" if isinstance(error, Cancelled) else kind)

    def tell_of_waiting(self, what: str) -> None:
        """Say that a command has been taken, and why nothing happens yet."""
        self.tell(f"{what} as soon as the program has compiled. {COMPILING}", "waiting")

    def withdraw(self, *kinds: str) -> None:
        """Remove the alert if it is of one of these kinds, because its cause has gone."""
        if self.alert and self.alert.kind in kinds:
            self.alert = None

    def note_safe_state(self, state: SafeState, rig_kind: str) -> None:
        """Update `parked` and `hazard`."""
        self.parked = rig_kind if state.parked and not state.problems else ""
        if state.problems:
            self.unread.append(LogEntry(" ".join(state.problems), "error"))
            if self.alert and self.alert.message.startswith(
                tuple(map(in_window_words, state.problems))
            ):
                self.alert = None
        try:
            self.hazard.note(state, real=rig_kind not in SIMULATED_KINDS)
        except OSError as error:
            self.tell(f"NOT SAFE will not be remembered at the next start. {error}", "error")

    def acknowledge(self) -> None:
        self.hazard.clear()
        self.tell("The failed safe state was acknowledged.")

    def ask(self, request: Request) -> None:
        """Serves as the rig's `Operator`: blocks the calling thread until `answer` is called."""
        self.tell(request.message)
        with self._answered:
            self.request = request
            self._answered.wait_for(lambda: self.request is None)
            if not self._confirmed:
                raise Cancelled("Cancelled by the operator.")

    def answer(self, confirmed: bool) -> None:
        with self._answered:
            if self.request:
                self.request, self._confirmed = None, confirmed
                self._answered.notify_all()
