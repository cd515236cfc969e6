"""A serial port to an MPD instrument, with deadlines and errors that name the fix."""

import contextlib
import errno
from collections.abc import Callable, Iterator

import serial

from drivers.common import open_fault, opened
from lidarctl.model.clock import Clock
from lidarctl.model.errors import TransientDeviceError

PortMaker = Callable[[str], serial.SerialBase]
"""Makes a port that is not yet open."""

# Reads return as soon as a byte comes; this only bounds how far a deadline is overshot.
_READ_SLICE_S = 0.01
_WRITE_TIMEOUT_S = 1.0  # A request takes about 1 ms, so only a stuck port reaches this.


def system_port(name: str) -> serial.SerialBase:
    return serial.serial_for_url(name, do_not_open=True, exclusive=True)


class SerialLink:
    """115200 baud, 8N1, no flow control."""

    def __init__(self, role: str, name: str, clock: Clock, make_port: PortMaker) -> None:
        self._role, self._name, self._clock, self._make_port = role, name, clock, make_port
        self._port: serial.SerialBase | None = None
        self._was_open = False

    @property
    def is_open(self) -> bool:
        return self._port is not None

    def open(self) -> None:
        try:
            port = self._make_port(self._name)
            port.baudrate = 115_200
            port.timeout, port.write_timeout = _READ_SLICE_S, _WRITE_TIMEOUT_S
            port.open()  # type: ignore[attr-defined]  # Every subclass has it.
        except Exception as error:  # pyserial lets termios.error through, which is no OSError.
            message = f"The {self._role}'s port {self._name} {self._why_not_open(error)}"
            raise open_fault(message, self._was_open) from error
        self._port, self._was_open = port, True

    def _why_not_open(self, error: Exception) -> str:
        number = getattr(error, "errno", None)
        # Windows denies access to a port that is in use, and pyserial keeps only the text.
        if number in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
            return "is busy. Close the program that is using it, such as MPD's own."
        if number == errno.EACCES:
            return "is not yours to open. Join the group that owns it, usually dialout."
        return f"could not be opened ({error}). Check its USB cable and {self._role}.port."

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with contextlib.suppress(OSError):
                port.close()

    def write(self, request: str) -> None:
        with self._using_port() as port:
            port.write(request.encode("ascii"))

    def read_waiting(self) -> bytes:
        with self._using_port() as port:
            count = port.in_waiting  # type: ignore[attr-defined]
            return port.read(count) if count else b""

    def read(self, deadline_s: float) -> bytes:
        """The next bytes to arrive, or none if the deadline comes first."""
        with self._using_port() as port:
            while self._clock.now_s() < deadline_s:
                if first := port.read(1):
                    return first + self.read_waiting()
        return self.read_waiting()

    def fault(self, what: str) -> TransientDeviceError:
        return TransientDeviceError(
            f"The {self._role} on {self._name} {what}. Check its power, its USB cable and "
            f"{self._role}.port."
        )

    @contextlib.contextmanager
    def _using_port(self) -> Iterator[serial.SerialBase]:
        try:
            yield opened(self._port, self._role)
        except OSError as error:
            raise self.fault(f"is disconnected ({error})") from error
