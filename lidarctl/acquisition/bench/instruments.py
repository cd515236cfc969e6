"""The four devices of a rig, opened together and made safe together."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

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
from lidarctl.model.errors import DeviceError, InputError, LidarError, TransientDeviceError

log = logging.getLogger(__name__)

ROLES = ("tcspc", "delayer", "detector", "scanner")
_PATIENCE_S = 3.0  # A USB device that has dropped out takes about this long to come back.
_RETRY_WAIT_S = 0.25

# The settings that have no safe default on real instruments, and what to give for each.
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


def missing_settings(config: Config, **backends: str) -> dict[str, str]:
    """The keys that built-in drivers need and `config` leaves open, and what to give.

    The drivers are the four configured ones, unless `backends` names some by their roles.
    """
    backends = backends or {role: getattr(config, role).backend for role in ROLES}
    return {
        f"{role}.{name}": what
        for role, backend in backends.items()
        for name, what in _NEEDED.get((role, backend), {}).items()
        if config.value(f"{role}.{name}") is None
    }


def require_settings(config: Config, **backends: str) -> None:
    """Raise an `InputError` that names all the `missing_settings` at once."""
    if missing := missing_settings(config, **backends).items():
        lines = (f"{key}: real instruments need this setting. Give {fix}." for key, fix in missing)
        raise InputError("\n".join(lines))


_DUTIES = {
    "tcspc": "stop the measurement",
    "delayer": "turn the gate output off",
    "scanner": "park the mirrors",
}


@dataclass(frozen=True)
class SafeState:
    """What the devices confirmed when they were last told to rest."""

    confirmed: tuple[str, ...] = ()
    """Roles: the tcspc has stopped, the delayer's gate is off, the scanner is parked. A device
    that was not open is in neither list."""
    problems: tuple[str, ...] = ()
    """What could not be done, and so may still be on."""

    @property
    def parked(self) -> bool:
        """Whether the gate is known to be off, and the mirrors to be at rest."""
        return {"delayer", "scanner"} <= set(self.confirmed)

    def problem_of(self, role: str) -> str:
        """Those of the `problems` that are this device's, as one text."""
        steps = _DUTIES.get(role), f"reach the {role}", f"release the {role}"
        openings = tuple(f"Could not {step}:" for step in steps)
        return " ".join(problem for problem in self.problems if problem.startswith(openings))


def by_hand(problem: str) -> str:
    """One of `SafeState.problems`, with what the operator must do about it."""
    return f"{problem} Check the instrument by hand."


@dataclass
class Instruments:
    """A TCSPC, a delayer, a detector and a scanner on one clock."""

    tcspc: Tcspc
    delayer: Delayer
    detector: GatedDetector
    scanner: Scanner
    clock: Clock
    operator: Operator
    safe_state: SafeState = field(default_factory=SafeState, init=False)
    _opened: list[str] = field(default_factory=list, init=False)

    @classmethod
    def from_config(cls, config: Config, operator: Operator) -> "Instruments":
        """The real devices that the configuration names, not yet open."""
        require_settings(config)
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
        self.safe_state = SafeState()
        try:
            for role in ROLES:
                self.open_device(role)
        except BaseException as error:
            if problems := self.close():
                still_on = f"{' '.join(problems)} Check the instruments by hand."
                if isinstance(error, LidarError):
                    error.args = (f"{error} {still_on}",)
                else:
                    error.add_note(still_on)
            raise

    def is_open(self, role: str) -> bool:
        return role in self._opened

    def open_device(self, role: str) -> None:
        """Open one device. After a passing fault, keep trying for a few seconds."""
        if self.is_open(role):
            return
        try:
            self.device(role).open()
        except TransientDeviceError:
            self._persist(self.device(role).open)
        self._opened.append(role)

    def close_device(self, role: str) -> list[str]:
        """Release one device, after `make_safe`."""
        if not self.is_open(role):
            return []
        self._opened.remove(role)
        error = _failure_of(self.device(role).close)
        return [_problem(f"release the {role}", error)] if error else []

    def make_safe(self) -> list[str]:
        """Stop the measurement, turn the gate off and park. Returns what could not be done."""
        if not self._opened:
            return []
        steps: dict[str, Callable[[], None]] = {
            "tcspc": self.tcspc.stop,
            "delayer": lambda: self.delayer.set_output(False),
            "scanner": self.scanner.park,
        }

        def again(role: str) -> None:
            self.device(role).recover()
            steps[role]()

        # All are tried once first, so that waiting for one keeps no other on.
        errors = {role: _failure_of(steps[role]) for role in steps if self.is_open(role)}
        for role in ("delayer", "scanner", "tcspc"):
            if errors.get(role):
                errors[role] = _failure_of(partial(self._persist, partial(again, role)))
        problems = [_problem(_DUTIES[role], error) for role, error in errors.items() if error]
        confirmed = tuple(role for role, error in errors.items() if not error)
        self.safe_state = SafeState(confirmed, tuple(problems))
        return problems

    def park(self) -> SafeState:
        """Reach the safe state from any other, opening the scanner and delayer if need be."""
        self.safe_state, problems = SafeState(), []
        for role in ("scanner", "delayer"):  # One that is missing must not stop the other.
            try:
                self.open_device(role)
            except LidarError as error:
                problems.append(_problem(f"reach the {role}", error))
        problems += self.make_safe()
        self.safe_state = SafeState(self.safe_state.confirmed, tuple(problems))
        return self.safe_state

    def close(self) -> list[str]:
        """`make_safe`, then release each device. Returns what could not be done."""
        return self.make_safe() + self.close_devices()

    def close_devices(self) -> list[str]:
        return [problem for role in self._opened[::-1] for problem in self.close_device(role)]

    def _persist(self, step: Callable[[], None]) -> None:
        """Repeat a step until it succeeds, or until patience runs out."""
        until_s = self.clock.now_s() + _PATIENCE_S
        while True:
            try:
                return step()
            except DeviceError:
                if self.clock.now_s() >= until_s:
                    raise
            self.clock.sleep(_RETRY_WAIT_S)


def _failure_of(step: Callable[[], None]) -> BaseException | None:
    """Run one step of the safe state so that nothing, not even Ctrl+C, skips the next."""
    try:
        step()
    except (Exception, KeyboardInterrupt) as error:
        return error
    return None


def _problem(what: str, error: BaseException) -> str:
    problem = f"Could not {what}: {str(error) or type(error).__name__}"
    log.warning(problem)
    return problem
