"""Work off the GUI thread, with its outcome delivered back on it."""

import functools
import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from PyQt6 import sip
from PyQt6.QtCore import QObject, Qt, pyqtSignal

from lidarctl.model.errors import LidarError

log = logging.getLogger(__name__)

Result = TypeVar("Result")


class _Relay(QObject):
    """Outlives every widget, so that a worker never emits from an object that has gone."""

    called = pyqtSignal(object, arguments=["function"])

    def __init__(self) -> None:
        super().__init__()
        self.called.connect(lambda function: function(), Qt.ConnectionType.QueuedConnection)


@functools.cache
def _relay() -> _Relay:
    return _Relay()


def explain(error: BaseException) -> str:
    """An error as the operator should read it."""
    if isinstance(error, LidarError | OSError):
        return str(error)
    log.error("Unexpected error", exc_info=error)
    return f"Unexpected error: {error!r}. The terminal shows where it arose."


class Worker:
    """One thread that runs jobs in the order given. Create it on the GUI thread.

    Nothing is delivered once `owner` has been deleted. Python waits for a job before it exits.
    """

    def __init__(self, owner: QObject, name: str) -> None:
        self._owner, self._relay = owner, _relay()
        self._pool = ThreadPoolExecutor(1, name)
        self._pending = 0

    @property
    def busy(self) -> bool:
        """Whether the outcome of any job has yet to be delivered."""
        return self._pending > 0

    def submit(
        self,
        job: Callable[[], Result],
        done: Callable[[Result], object] = lambda result: None,
        failed: Callable[[BaseException], object] = lambda error: None,
    ) -> None:
        """Run `job` on the thread, then `done` or `failed` on the GUI thread."""

        def deliver(future: Future[Result]) -> None:
            self._pending -= 1
            if (error := future.exception()) is None:
                done(future.result())
            else:
                failed(error)

        self._pending += 1
        self._pool.submit(job).add_done_callback(lambda future: self.post(lambda: deliver(future)))

    def post(self, function: Callable[[], object]) -> None:
        """From any thread: call `function` on the GUI thread, soon."""
        self._relay.called.emit(lambda: None if sip.isdeleted(self._owner) else function())
