"""The serial side of an MPD FastGatedSPAD: the four known requests, and silence for others."""

import re

from lidarctl.model.devices import DetectorMode
from sim_devices.emulators.world import World

_MODES: dict[bytes, DetectorMode] = {b"TS0;FR;AD": "free-running", b"TS0;GM;AD": "gated"}
_WIDTH = re.compile(rb"TO([0-9]{1,9});AD")


class SpadUnit:
    """No source gives the replies' full content, so what is not known is filler."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.switched_on, self.error, self.echo = True, 0, False
        self.unknown_requests: list[bytes] = []
        self._replies = 0

    def answer(self, request: bytes) -> tuple[bytes, bytes]:
        world = self._world
        world.before_change()
        if request in _MODES:
            world.mode = _MODES[request]
            reply = "DONE#DONE#DONE#"
        elif width := _WIDTH.fullmatch(request):
            world.gate_width_ps = min(max(int(width[1]), 2000), 500_000)  # An unverified range.
            reply = f"{world.gate_width_ps}#DONE#"
        elif request in (b"AQ", b"AQ;DC"):
            reply = self._status()
        else:
            self.unknown_requests.append(request)
            return b"", b""
        self._replies += 1
        if self._replies % 2:  # The last `#` is sometimes missing.
            reply = reply.removesuffix("#")
        return request + b"#" if self.echo else b"", reply.encode()

    def _status(self) -> str:
        world = self._world
        fields = {
            "VPOL": int(self.switched_on),
            "TK": 2630,
            "HO": round((world.truth.hold_off_ns - 18) / 3),
            "CT": 194,
            "CE": 0,
            "CC": 120,
            "TS": 0,
            "VT": -400,
            "SE": 0,
            "GF": round(world.rate_hz / world.gate_divider) * world.gate_output,
            "TO": round(world.gate_width_ps),
            "FR": int(world.mode == "free-running"),
            "ERR": self.error,
        }
        return "".join(f"{key}{value}#" for key, value in fields.items())
