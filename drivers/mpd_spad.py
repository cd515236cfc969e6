"""MPD FastGatedSPAD over USB serial. Experimental.

MPD publishes no protocol. This sends only the four requests that one laboratory's public code
(gSTED-sFCS) sends. Do not guess others from the status keys: they govern bias and cooling.
"""

import re
from collections.abc import Callable

from drivers.manual_spad import DeclaredSpad
from drivers.serial_link import PortMaker, SerialLink, system_port
from lidarctl.acquisition.bench.instruments import require_settings
from lidarctl.model.config import Config, settled
from lidarctl.model.devices import DetectorMode, DeviceContext
from lidarctl.model.errors import DeviceError

__all__: list[str] = []

_MODE_REQUESTS = {"free-running": "TS0;FR;AD#", "gated": "TS0;GM;AD#"}
_STATUS_REQUEST = "AQ;DC#"
_NEEDED_FIELDS = {"VPOL", "FR", "ERR", "TO"}
# A reply's last `#` is sometimes missing, so silence ends it, once it has what is needed.
_SILENCE_S = 0.1
_FIELD = re.compile(r"([A-Z]+)[ :=]*(-?[0-9]{1,12})")


def parse_status(reply: str) -> dict[str, int]:
    """Fields by key. Of two dumps in a row, as after a late reply, the newer counts."""
    fields = (_FIELD.fullmatch(field.strip()) for field in reply.split("#"))
    return {field[1]: int(field[2]) for field in fields if field}


class MpdSpad(DeclaredSpad):
    """Sets mode and gate width, and confirms each in the status. The hold-off is declared."""

    identity = "MPD FastGatedSPAD"

    def __init__(
        self, config: Config, context: DeviceContext, make_port: PortMaker = system_port
    ) -> None:
        require_settings(config, detector="mpd-serial")
        super().__init__(config.detector)
        self._wanted_width_ps = round(self.gate_width_s * 1e12)
        self._link = SerialLink("detector", settled(config.detector.port), context.clock, make_port)
        self._clock, self._timeout_s = context.clock, config.detector.timeout_ms / 1e3
        self._mode: DetectorMode | None = None

    def open(self) -> None:
        if self._link.is_open:
            return
        self._link.open()
        try:
            self.status()  # Nothing is set on a device that is not the SPAD.
            reply = self._ask(f"TO{self._wanted_width_ps};AD#", re.compile("[0-9][^0-9]").search)
            numbers = re.search("[0-9]+", reply)
            width_ps = self.status()["TO"]
            if not numbers or numbers[0].lstrip("0") != str(width_ps):
                raise self._link.fault("did not confirm its gate width")
            self.gate_width_s = width_ps / 1e12
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._mode = None
        self._link.close()

    def set_mode(self, mode: DetectorMode) -> None:
        if mode == self._mode:
            return
        self._mode = None
        self._ask(_MODE_REQUESTS[mode])
        if (self.status()["FR"] == 1) != (mode == "free-running"):
            raise self._link.fault(f"did not switch to {mode} mode")
        self._mode = mode

    def warnings(self) -> list[str]:
        return ["This driver is experimental. Check mode and gate width in MPD's program once."]

    def status(self) -> dict[str, int]:
        def lacking(reply: str) -> set[str]:
            return _NEEDED_FIELDS - parse_status(reply).keys()

        for _ in range(2):  # The late end of the reply before can run into the first field.
            reply = self._ask(_STATUS_REQUEST, lambda reply: not lacking(reply))
            if not (missing := lacking(reply)):
                break
        else:
            raise self._link.fault(f"sent a status without {', '.join(sorted(missing))}")
        fields = parse_status(reply)
        if fields["ERR"]:
            raise DeviceError(f"The SPAD reports error {fields['ERR']}. Look in MPD's program.")
        if not fields["VPOL"]:
            raise DeviceError("The SPAD is switched off. Switch it on in MPD's program.")
        return fields

    def _ask(self, request: str, is_whole: Callable[[str], object] = bool) -> str:
        self._link.read_waiting()
        self._link.write(request)
        deadline_s, received = self._clock.now_s() + self._timeout_s, ""
        while True:
            reply = received.removeprefix(request)  # Whether it echoes is unknown.
            quiet_s = self._clock.now_s() + _SILENCE_S
            more = self._link.read(quiet_s if is_whole(reply) else max(quiet_s, deadline_s))
            if not more:
                break
            received += more.decode("latin-1")
            if self._clock.now_s() > deadline_s + self._timeout_s + _SILENCE_S:
                raise self._link.fault("does not stop sending")
        if not received:
            raise self._link.fault(f"did not answer {request} in {self._timeout_s:g} s")
        if not re.fullmatch(r"[ -~\s]*", received, re.ASCII):
            raise self._link.fault(f"sent a garbled reply to {request}")
        return reply


create = MpdSpad
