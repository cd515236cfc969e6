"""The four devices of a rig, opened together and made safe together."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from lidarctl.backends import load_backend
from lidarctl.clock import Clock, WallClock
from lidarctl.config import Config
from lidarctl.devices import (
    Delayer,
    Device,
    DeviceContext,
    GatedDetector,
    Operator,
    Scanner,
    Tcspc,
)
from lidarctl.errors import TransientDeviceError

log = logging.getLogger(__name__)

ROLES = ("tcspc", "delayer", "detector", "scanner")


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
