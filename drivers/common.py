"""The errors and the log that the drivers share."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

from lidarctl.model.errors import Cancelled, DeviceError, TransientDeviceError

log = logging.getLogger("drivers")

Value = TypeVar("Value")


def opened(connection: Value | None, name: str) -> Value:
    if connection is None:
        raise DeviceError(f"The {name} is not open. Open it first.")
    return connection


def raise_if_cancelled(cancelled: Callable[[], bool]) -> None:
    if cancelled():
        raise Cancelled("The measurement was stopped.")


def open_fault(message: str, was_open: bool) -> DeviceError:
    """The error for a failed open. It is transient if the device may be back after a USB reset."""
    return (TransientDeviceError if was_open else DeviceError)(message)


@contextlib.contextmanager
def logging_failure(what: str) -> Iterator[None]:
    """For clean-up, which must neither stop half-way nor hide the error that led to it."""
    try:
        yield
    except DeviceError as error:
        log.warning("Could not %s: %s", what, error)
