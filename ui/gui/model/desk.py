"""What the operator is told and asked. Any thread may call."""

import threading
from collections import deque
from dataclasses import dataclass, field
from datetime import datetime

from lidarctl.acquisition.bench.instruments import SafeState
from lidarctl.model.devices import Request
from lidarctl.model.errors import Cancelled, InputError, StateError
from ui.gui.background import explain

SIMULATED_KINDS = ("ideal", "emulated")


@dataclass(frozen=True)
class Entry:
    message: str
    kind: str
    """info, warning, fault (one that passed), refusal (of a command or a setting) or error."""
    time: datetime = field(default_factory=datetime.now)


class Desk:
    def __init__(self) -> None:
        self.unread: deque[Entry] = deque()
        """The log takes these."""
        self.alert: Entry | None = None
        """Shown in a banner until it is dismissed, or its cause has gone."""
        self.hazard = ""
        """What the devices failed to confirm. Only a cure or the operator takes it away."""
        self.parked = ""
        """The kind of rig whose devices confirmed their rest, until something drives them."""
        self.request: Request | None = None
        """What a worker thread is waiting for."""
        self._answered = threading.Condition()
        self._confirmed = self._hazard_is_real = False

    def tell(self, message: str, kind: str = "info") -> None:
        entry = Entry(message, kind)
        self.unread.append(entry)
        outranked = self.alert and self.alert.kind == "error" and kind in ("warning", "fault")
        if kind != "info" and not outranked:
            self.alert = entry

    def report(self, error: BaseException) -> None:
        kind = "refusal" if isinstance(error, InputError | StateError | OSError) else "error"
        self.tell(explain(error), "info" if isinstance(error, Cancelled) else kind)

    def withdraw(self, *kinds: str) -> None:
        """The cause of any alert of these kinds has gone."""
        if self.alert and self.alert.kind in kinds:
            self.alert = None

    def note_rest(self, state: SafeState, rig_kind: str) -> None:
        """Take in what the devices confirmed. A simulation cures nothing on the bench."""
        simulated = rig_kind in SIMULATED_KINDS
        self.parked = rig_kind if state.parked and not state.problems else ""
        if state.problems:
            text = " ".join(state.problems)
            self.unread.append(Entry(text, "error"))
            if self.alert and self.alert.message.startswith(state.problems):
                self.alert = None
            if not (simulated and self.hazard and self._hazard_is_real):
                self.hazard, self._hazard_is_real = text, not simulated
        elif self.parked and self.hazard and not (simulated and self._hazard_is_real):
            self.hazard = ""

    def acknowledge(self) -> None:
        self.hazard = ""
        self.tell("The failed safe state was acknowledged.")

    def ask(self, request: Request) -> None:
        """The rig's `Operator`: blocks until `answer`."""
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
