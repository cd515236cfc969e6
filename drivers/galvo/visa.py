"""A VISA connection in which every exchange ends in a reply."""

import contextlib
import math
import re
from collections.abc import Callable
from typing import Any

from drivers.common import open_fault, opened
from lidarctl.model.config import settled
from lidarctl.model.config.instruments import ScannerSettings
from lidarctl.model.errors import TransientDeviceError

Connector = Callable[[ScannerSettings], Any]
"""Returns an open, message-based pyvisa resource."""


def open_resource(settings: ScannerSettings) -> Any:
    import pyvisa

    # The manager is shared by the whole process, so it is not ours to close.
    manager = pyvisa.ResourceManager(settings.visa_library or "")
    return manager.open_resource(str(settings.address), open_timeout=round(settings.timeout_ms))


def _how_to_open(error: Exception) -> str:
    if re.search("pyusb|libusb|no backend", str(error), re.IGNORECASE):
        return (
            "USB needs a vendor's VISA (Keysight IO Libraries or NI-VISA), or else libusb. Install "
            "one, or connect the generator by LAN."
        )
    return "Check its power, its cable, scanner.address and scanner.visa_library."


class VisaLink:
    """After a failed exchange it refuses all others until reopened, as a reply may be late."""

    def __init__(self, settings: ScannerSettings, connect: Connector) -> None:
        self._settings, self._connect = settings, connect
        self._address = settled(settings.address)
        self._is_socket = self._address.upper().endswith("::SOCKET")
        self._resource: Any = None
        self._in_step, self._was_open = True, False

    def open(self) -> None:
        try:
            self._resource = resource = self._connect(self._settings)
            resource.read_termination = resource.write_termination = "\n"
            resource.timeout, resource.encoding = self._settings.timeout_ms, "latin-1"
            if not (self._in_step or self._is_socket):
                resource.clear()  # Unlike a socket, these keep an unread reply across connections.
        except Exception as error:  # pyvisa-py raises even the base class.
            self.close()
            message = f"The generator at {self._address} could not be opened ({error}). "
            raise open_fault(message + _how_to_open(error), self._was_open) from error
        self._in_step = self._was_open = True

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with contextlib.suppress(Exception):
                resource.close()

    def ask(self, *lines: str) -> str:
        """Send lines of which only the last is a query, and return its reply."""
        resource = opened(self._resource, "generator")
        if not self._in_step:
            raise self.fault("may still answer an earlier request, and must be reconnected")
        self._in_step = False
        # On a socket, a write followed by a query waits some 40 ms for an acknowledgement.
        *commands, query = ["\n".join(lines)] if self._is_socket else lines
        try:
            for command in commands:
                resource.write(command)
            reply: str = resource.query(query)
        except Exception as error:  # pyvisa-py: ValueError on USB, RuntimeError on HiSLIP.
            raise self.fault(f"does not answer ({error})") from error
        self._in_step = True
        return reply.strip()

    def number(self, *lines: str) -> float:
        """Like `ask`, for a reply that starts with a number."""
        reply = self.ask(*lines)
        with contextlib.suppress(ValueError):
            if not math.isnan(value := float(reply.split(",")[0])):
                return value
        raise self.fault(f"answered {lines[-1]} with {reply!a}")

    def fault(self, what: str) -> TransientDeviceError:
        self._in_step = False
        return TransientDeviceError(
            f"The generator at {self._address} {what}. Check its power, its cable and "
            "scanner.address."
        )
