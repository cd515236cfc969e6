"""The instruments while nothing runs: connected to read their rate meters, check or park them."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from PyQt6.QtCore import QObject

from lidarctl.acquisition.connection import ROLES, Instruments
from lidarctl.acquisition.doctor import Check, check_computer, check_instruments
from lidarctl.acquisition.instrument_rig import InstrumentRig
from lidarctl.acquisition.rig import create_rig
from lidarctl.model.config import Config
from lidarctl.model.devices import CountRates
from lidarctl.model.errors import InputError, LidarError
from ui.gui.background import Worker
from ui.gui.model.desk import Desk

Result = TypeVar("Result")

_POLL_S = 0.4


def has_instruments(config: Config) -> bool:
    return config.rig.kind != "ideal"


def _bench(config: Config) -> tuple[object, ...]:
    """The settings that open instruments were made from."""
    devices = (getattr(config, role) for role in ROLES)
    return config.rig.kind, config.laser, config.scene, config.emulator, *devices


class Connection:
    """Every device call runs on one worker thread, in order."""

    def __init__(self, owner: QObject, desk: Desk) -> None:
        self.identities: dict[str, str] = {}
        self.rates: CountRates | None = None
        self.doing = ""
        """What the operator is waiting for, if anything."""
        self._desk, self._worker = desk, Worker(owner, "instruments")
        self._config: Config | None = None
        self._instruments: Instruments | None = None  # The worker's alone.
        self._polled_s = 0.0

    @property
    def connected(self) -> bool:
        """Or about to be."""
        return self._config is not None

    @property
    def released(self) -> bool:
        """Whether something else may open the instruments."""
        return not self.connected and not self._worker.busy

    def connect(self, config: Config) -> None:
        def open_instruments() -> dict[str, str]:
            instruments = self._create(config)
            instruments.open()
            self._instruments = instruments
            return instruments.identities()

        def done(identities: dict[str, str]) -> None:
            self.identities = identities if self.connected else {}
            self._desk.tell("Connected to the instruments.")

        if not self.connected:
            self._config = config
            self._submit("Connecting", open_instruments, done)

    def disconnect(self) -> None:
        def release() -> bool:
            instruments, self._instruments = self._instruments, None
            if instruments:
                self._warn(instruments.close())
            return instruments is not None

        def done(was_open: bool) -> None:
            if was_open:
                self._desk.tell("Disconnected from the instruments.")

        if self.connected:
            self._config, self.identities, self.rates = None, {}, None
            self._submit("Disconnecting", release, done)

    def park(self, config: Config) -> None:
        """Reach the safe state, connecting for a moment if need be."""

        def make_safe() -> list[str]:
            problems = []
            with self._borrowed(config) as instruments:
                for role in ("scanner", "delayer"):  # One that is missing must not stop the other.
                    try:
                        instruments.open_device(role)
                    except LidarError as error:
                        problems.append(f"Could not reach the {role}: {error}")
                return problems + instruments.make_safe()

        def done(problems: list[str]) -> None:
            self._warn(problems)
            if not problems:
                self._desk.tell("The mirrors are parked and the gate is off.")

        self._submit("Parking", make_safe, done)

    def check(self, config: Config, show: Callable[[list[Check]], None]) -> None:
        """Run the checks of `lidarctl doctor`."""

        def examine() -> list[Check]:
            checks = check_computer()
            if has_instruments(config):
                with self._borrowed(config) as instruments:
                    checks += check_instruments(instruments, config.resolved())
            return checks

        self._submit("Checking", examine, show)

    def update(self, config: Config) -> None:
        """Read the rate meters now and then, and let go if the settings name other instruments."""
        if self._config is None:
            return
        if config is not self._config and _bench(config) != _bench(self._config):
            self.disconnect()
        elif not self._worker.busy and time.perf_counter() - self._polled_s > _POLL_S:
            self._config, self._polled_s = config, time.perf_counter()
            self._worker.submit(self._read_rates, self._show_rates, self._fail)

    def _read_rates(self) -> CountRates | None:
        return self._instruments.tcspc.rates() if self._instruments else None

    def _show_rates(self, rates: CountRates | None) -> None:
        self.rates = rates if self.connected else None

    def _create(self, config: Config) -> Instruments:
        # A calibration or a frame that does not fit must not keep the operator from the devices.
        if config.rig.kind == "real":
            return Instruments.from_config(config.resolved(), self._desk.ask)
        rig = create_rig(config.updated({"rig.calibration": None}), self._desk.ask)
        if not isinstance(rig, InstrumentRig):
            raise InputError(f"The {config.rig.kind} rig has no instruments. Choose another rig.")
        return rig.instruments

    @contextlib.contextmanager
    def _borrowed(self, config: Config) -> Iterator[Instruments]:
        """The open instruments, or unopened ones that are released afterwards."""
        instruments = self._instruments or self._create(config)
        try:
            yield instruments
        finally:
            if instruments is not self._instruments:
                self._warn(instruments.close())

    def _warn(self, problems: list[str]) -> None:
        for problem in problems:
            self._desk.tell(f"{problem} Check the instrument by hand.", "warning")

    def _submit(
        self, doing: str, job: Callable[[], Result], done: Callable[[Result], None]
    ) -> None:
        def finish(result: Result) -> None:
            self.doing = self.doing if self._worker.busy else ""
            done(result)

        self.doing = doing
        self._worker.submit(job, finish, self._fail)

    def _fail(self, error: BaseException) -> None:
        self.doing = ""
        self._desk.report(error)
        self.disconnect()
