"""The delayer's exchanges: a mnemonic, an integer and `#`; then a bare value and `#`."""

import itertools
import re
import threading
from collections.abc import Callable

from drivers.serial_link import SerialLink
from lidarctl.model.clock import Clock
from lidarctl.model.errors import DeviceError

UNKNOWN_COMMAND = 1
_REFUSALS = {
    UNKNOWN_COMMAND: "it does not know the command. Check that delayer.port is the delayer's",
    2: "it is in local mode. Hand control to USB on its front panel",
    3: "the divider is above 999. Lower it",
    4: "the divider is below 1. Raise it",
    5: "the threshold is above 2 V. Lower it",
    6: "the threshold is below -2 V. Raise it",
    7: "the delay is above its maximum. Shorten it",
    8: "the delay is below 0. Lengthen it",
    9: "the pulse is wider than 250 ns. Narrow it",
    10: "the pulse is narrower than 1 ns. Widen it",
}
_ERROR = re.compile(r"ERR(\d{1,2})", re.ASCII)
_INTEGER = re.compile(r"[-+]?\d{1,9}", re.ASCII)
_PROBES = ("RMD", "RD", "RP", "RH", "RE", "RO", "RT")  # Queries, which change nothing.


class Refused(DeviceError):
    """The unit answered `ERR` and a number, and changed nothing."""

    def __init__(self, request: str, code: int) -> None:
        reason = _REFUSALS.get(code, "this code is not documented. See its manual")
        super().__init__(f"The delayer refused {request} with error {code}: {reason}.")
        self.code = code


class DelayerProtocol:
    """Pairs each request with its own reply, although replies do not say what they answer."""

    def __init__(self, link: SerialLink, clock: Clock, timeout_s: float) -> None:
        self._link, self._clock, self._timeout_s = link, clock, timeout_s
        self._lock = threading.RLock()
        self._probes = itertools.cycle(_PROBES)
        self._received = b""
        self._in_step = False

    def restart(self) -> None:
        """Assume nothing about the echo, or about replies still to come."""
        self._in_step = False

    def ask(self, request: str, plausible: Callable[[str], object]) -> str:
        with self._lock:
            if not self._in_step or (self._received + self._link.read_waiting()).strip(b"#\r\n"):
                self._resynchronise()
            self._in_step = False  # Stays so if anything, even Ctrl+C, cuts the exchange short.
            reply = self._exchange(request)
            error = _ERROR.fullmatch(reply)
            if not error and not plausible(reply):
                raise self._link.fault(f"answered {request} with the garbled {reply!a}")
            self._in_step = True
            if error:
                raise Refused(request, int(error[1]))
            return reply

    def integer(self, request: str, low: int, high: int) -> int:
        return int(self.ask(request, lambda r: _INTEGER.fullmatch(r) and low <= int(r) <= high))

    def _resynchronise(self) -> None:
        """Skip every older reply, however late, and turn the echo off, which saves 0.7 ms a move.

        The unit answers in order, so all before the echo of a probe is old. Probes take turns,
        lest a late echo from the attempt before be taken for this one's.
        """
        self._in_step, self._received = False, b""
        self._exchange("EM1")
        probe = next(self._probes)
        deadline_s = self._send(probe)
        while not self._frame(probe, deadline_s).endswith(probe):
            pass
        self._frame(probe, deadline_s)
        if (reply := self._exchange("EM0")) != "0":
            raise self._link.fault(f"answered EM0 with the garbled {reply!a}")

    def _send(self, request: str) -> float:
        self._link.write(f"{request}#")
        return self._clock.now_s() + self._timeout_s

    def _exchange(self, request: str) -> str:
        deadline_s = self._send(request)
        while (reply := self._frame(request, deadline_s)) in (request, ""):
            pass  # An echo, or the `#` of an error that was taken without it.
        return reply

    def _frame(self, request: str, deadline_s: float) -> str:
        while b"#" not in self._received:
            overdue = self._clock.now_s() >= deadline_s
            if not overdue:
                self._received += self._link.read(deadline_s)
            elif _ERROR.fullmatch(self._received.decode("latin-1").strip()):
                self._received += b"#"  # Whether an error ends in one is unknown.
            else:
                raise self._link.fault(f"did not answer {request} in {self._timeout_s:g} s")
        frame, _, self._received = self._received.partition(b"#")
        return frame.decode("latin-1").strip("\r\n ")
