"""The four devices of a rig, opened together and made safe together."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from lidarctl.model.backends import load_backend
from lidarctl.model.clock import Clock, WallClock
from lidarctl.model.config import Config
from lidarctl.model.devices import (
    Delayer,
    Device,
    DeviceContext,
    GatedDetector,
    Operator,
    Scanner,
    Tcspc,
)
from lidarctl.model.errors import InputError, TransientDeviceError

log = logging.getLogger(__name__)

ROLES = ("tcspc", "delayer", "detector", "scanner")

# A driver stops at the first setting that it lacks. This lets a user hear of them all at once.
_SPAD_TIMES = {
    "hold_off_ns": "the hold-off, as set on the SPAD",
    "gate_width_ns": "the gate width, as set on the SPAD",
}
_GALVO_SCALE = {"volts_per_degree": "0.5, 0.8 or 1, as jumper JP7 on the driver cards is set"}
_NEEDED = {
    ("delayer", "mpd"): {"port": "its serial port, such as COM4 or /dev/ttyUSB0"},
    ("detector", "manual"): _SPAD_TIMES,
    ("detector", "mpd-serial"): _SPAD_TIMES | {"port": "its serial port, such as COM5"},
    ("scanner", "scpi"): _GALVO_SCALE
    | {"address": "the generator's VISA address, such as TCPIP0::192.0.2.7::5025::SOCKET"},
    ("scanner", "nidaqmx"): _GALVO_SCALE
    | {"x_channel": "an output such as Dev1/ao0", "y_channel": "an output such as Dev1/ao1"},
}


def missing_settings(config: Config) -> dict[str, str]:
    """The keys that the built-in drivers need and `config` leaves open, and what to give."""
    return {
        f"{role}.{name}": what
        for role in ROLES
        for name, what in _NEEDED.get((role, getattr(config, role).backend), {}).items()
        if config.value(f"{role}.{name}") is None
    }


@dataclass
class Instruments:
    """A TCSPC, a delayer, a detector and a scanner on one clock."""

    tcspc: Tcspc
    delayer: Delayer
    detector: GatedDetector
    scanner: Scanner
    clock: Clock
    operator: Operator
    _opened: list[str] = field(default_factory=list, init=False)

    @classmethod
    def from_config(cls, config: Config, operator: Operator) -> "Instruments":
        """The real devices that the configuration names, not yet open."""
        if missing := missing_settings(config):
            raise InputError(
                "\n".join(
                    f"{key}: real instruments need this setting. Give {what}."
                    for key, what in missing.items()
                )
            )
        context = DeviceContext(WallClock(), operator)
        devices = {
            role: load_backend(role, getattr(config, role).backend)(config, context)
            for role in ROLES
        }
        return cls(**devices, clock=context.clock, operator=operator)

    def device(self, role: str) -> Device:
        device: Device = getattr(self, role)
        return device

    def identities(self) -> dict[str, str]:
        return {role: self.device(role).identity for role in self._opened}

    def open(self) -> None:
        """Open every device; if one fails, leave the others safe and released."""
        try:
            for role in ROLES:
                self.open_device(role)
        except BaseException:
            self.close()
            raise

    def is_open(self, role: str) -> bool:
        return role in self._opened

    def open_device(self, role: str) -> None:
        """Open one device, with a second try after a passing fault."""
        if self.is_open(role):
            return
        try:
            self.device(role).open()
        except TransientDeviceError:
            self.device(role).open()
        self._opened.append(role)

    def close_device(self, role: str) -> list[str]:
        """Release one device, after `make_safe`."""
        if not self.is_open(role):
            return []
        self._opened.remove(role)
        return _attempt(f"release the {role}", self.device(role).close)

    def make_safe(self) -> list[str]:
        """Stop the measurement, turn the gate off and park. Returns what could not be done."""
        steps: list[tuple[str, str, Callable[[], None]]] = [
            ("tcspc", "stop the measurement", self.tcspc.stop),
            ("delayer", "turn the gate output off", lambda: self.delayer.set_output(False)),
            ("scanner", "park the mirrors", self.scanner.park),
        ]
        return [
            problem
            for role, what, step in steps
            if role in self._opened
            for problem in _attempt(what, step, self.device(role).recover)
        ]

    def close(self) -> list[str]:
        """The safe state, on every way out: `make_safe`, then release each device."""
        problems = self.make_safe()
        for role in self._opened[::-1]:
            problems += self.close_device(role)
        return problems


def _attempt(
    what: str, step: Callable[[], None], recover: Callable[[], None] | None = None
) -> list[str]:
    """Run one step of the safe state so that nothing, not even Ctrl+C, skips the next."""
    try:
        try:
            step()
        except (Exception, KeyboardInterrupt):
            if recover is None:
                raise
            recover()
            step()
    except (Exception, KeyboardInterrupt) as error:
        problem = f"Could not {what}: {error}"
        log.warning(problem)
        return [problem]
    return []
