"""The delayer's settings, applied on open and put back on close."""

import contextlib
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from drivers.common import logging_failure, opened
from drivers.mpd_delayer.protocol import UNKNOWN_COMMAND, DelayerProtocol, Refused
from drivers.serial_link import PortMaker, SerialLink, system_port
from lidarctl.acquisition.bench.instruments import require_settings
from lidarctl.model.config import Config, settled
from lidarctl.model.devices import Delayer, DeviceContext
from lidarctl.model.errors import DeviceError, TransientDeviceError

Value = TypeVar("Value")


class Setting(NamedTuple):
    """One of the delayer's settings: the commands that write and read it, and its range."""

    write: str
    read: str
    low: int
    high: int
    rounding: int
    """An applied value further than this from the request is a garbled reply."""


DELAY_PS = Setting("SD", "RD", 0, 1_000_000, 10)
PULSE_WIDTH_NS = Setting("SP", "RP", 1, 255, 5)
THRESHOLD_MV = Setting("SH", "RH", -2000, 2000, 10)
DIVIDER = Setting("SV", "RV", 1, 999, 0)
RISING_EDGE = Setting("SE", "RE", 0, 1, 0)
OUTPUT = Setting("EO", "RO", 0, 1, 0)
_RESTORED = (DELAY_PS, PULSE_WIDTH_NS, THRESHOLD_MV, DIVIDER, RISING_EDGE)


class MpdDelayer(Delayer):
    """Opens and closes with its output off."""

    most_divider = DIVIDER.high

    def __init__(
        self, config: Config, context: DeviceContext, make_port: PortMaker = system_port
    ) -> None:
        require_settings(config, delayer="mpd")
        self._settings = config.delayer
        self._link = SerialLink("delayer", settled(config.delayer.port), context.clock, make_port)
        self._unit = DelayerProtocol(self._link, context.clock, config.delayer.timeout_ms / 1e3)
        self._serial: str | None = None
        self._max_delay_ps: int | None = None
        # Kept until restored, so that reconnecting does not take our settings for the user's.
        self._user_settings: dict[Setting, int] = {}

    @property
    def identity(self) -> str:
        return f"MPD picosecond delayer {self._serial or ''}".strip()

    @property
    def max_delay_ps(self) -> int:
        return opened(self._max_delay_ps, "delayer")

    def open(self) -> None:
        if self._link.is_open:
            return
        self._link.open()
        self._unit.restart()
        try:
            self._read_unit()
            self._configure()
        except BaseException:
            with contextlib.closing(self._link), contextlib.suppress(DeviceError):
                self._restore()
            raise

    def close(self) -> None:
        if not self._link.is_open:
            return
        with contextlib.closing(self._link), logging_failure("restore the delayer's settings"):
            try:
                self._restore()
            except TransientDeviceError:
                self._link.close()
                self._link.open()
                self._restore()

    def recover(self) -> None:
        self._link.close()
        self.open()

    def settings_in_use(self) -> dict[str, bool | int | float | str]:
        found = self._user_settings
        return {
            "threshold_mv": found[THRESHOLD_MV],
            "pulse_width_ns": found[PULSE_WIDTH_NS],
            "edge": "rising" if found[RISING_EDGE] else "falling",
        }

    def set_delay(self, delay_ps: int) -> int:
        return self.write(DELAY_PS, int(delay_ps))

    def set_output(self, enabled: bool) -> None:
        self.write(OUTPUT, int(enabled))

    def set_divider(self, divider: int) -> None:
        self.write(DIVIDER, divider)

    def temperature_c(self) -> float:
        return float(self._unit.ask("RT", re.compile(r"[-+]?[0-9]{1,3}(\.[0-9]*)?").fullmatch))

    def set_high_speed(self, enabled: bool) -> None:
        self._unit.integer(f"HS{enabled:d}", enabled, enabled)

    def read(self, setting: Setting) -> int:
        return self._unit.integer(setting.read, setting.low, setting.high)

    def write(self, setting: Setting, value: int) -> int:
        """Returns the value that the unit applied."""
        request = f"{setting.write}{value}"
        try:
            return self._unit.integer(request, value - setting.rounding, value + setting.rounding)
        except Refused as refusal:
            if refusal.code == UNKNOWN_COMMAND:  # Every unit knows these, so it arrived garbled.
                raise self._link.fault(f"did not understand {request}") from refusal
            raise

    def _read_unit(self) -> None:
        self._max_delay_ps = self._read_twice(lambda: self._unit.integer("RMD", 1, DELAY_PS.high))
        self._serial = self._read_twice(
            lambda: _if_known(lambda: self._unit.ask("RSN", re.compile("[ -~]+").fullmatch))
        )
        self._user_settings = self._user_settings or self._read_twice(self._read_settings)

    def _read_settings(self) -> dict[Setting, int]:
        found = {setting: self.read(setting) for setting in _RESTORED if setting is not DIVIDER}
        divider = _if_known(lambda: self.read(DIVIDER))
        return found if divider is None else found | {DIVIDER: divider}

    def _read_twice(self, read: Callable[[], Value]) -> Value:
        """Read a value twice. Replies have no checksum, and this one has no expected value."""
        if (value := read()) != read():
            raise self._link.fault("gave two answers to one question")
        return value

    def _configure(self) -> None:
        settings = self._settings
        self.set_output(False)
        for setting, value in (
            (DIVIDER, 1),  # Every pulse must open a gate.
            (THRESHOLD_MV, settings.threshold_mv),
            (RISING_EDGE, None if settings.edge is None else int(settings.edge == "rising")),
            (PULSE_WIDTH_NS, settings.pulse_width_ns),
        ):
            if value is not None:
                self.write(setting, value)
        _if_known(lambda: self.set_high_speed(settings.high_speed))

    def _restore(self) -> None:
        with contextlib.suppress(Refused):  # In local mode nothing was changed.
            self.set_output(False)
            for setting, value in self._user_settings.items():
                self.write(setting, value)
        self._user_settings = {}
        _if_known(lambda: self.set_high_speed(False))
        self._unit.integer("EM1", 1, 1)  # MPD's own program needs the echo.


def _if_known(command: Callable[[], Value]) -> Value | None:
    """Run a command that is poorly documented. Returns None if this unit lacks it."""
    try:
        return command()
    except Refused as refusal:
        if refusal.code != UNKNOWN_COMMAND:
            raise
        return None
