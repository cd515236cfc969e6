"""What the operator is told and asked. Any thread may call."""

import threading
from collections import deque
from dataclasses import dataclass, field
from datetime import datetime

from lidarctl.model.devices import Request
from lidarctl.model.errors import Cancelled
from ui.gui.background import explain


@dataclass(frozen=True)
class Entry:
    message: str
    kind: str
    """info, warning, fault or error."""
    time: datetime = field(default_factory=datetime.now)


class Desk:
    def __init__(self) -> None:
        self.unread: deque[Entry] = deque()
        """The log takes these."""
        self.alert: Entry | None = None
        """Shown above the map until it is dismissed."""
        self.request: Request | None = None
        """What a worker thread is waiting for."""
        self._answered = threading.Condition()
        self._confirmed = False

    def tell(self, message: str, kind: str = "info") -> None:
        entry = Entry(message, kind)
        self.unread.append(entry)
        shown = self.alert
        if kind == "error" and shown and shown.kind == "warning":
            # On a failed run's way out, that may say that a device could not be made safe.
            self.alert = Entry(f"{message}\n{shown.message}", kind)
        elif kind == "error" or (kind != "info" and not (shown and shown.kind == "error")):
            self.alert = entry

    def report(self, error: BaseException) -> None:
        self.tell(explain(error), "info" if isinstance(error, Cancelled) else "error")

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
