"""The instruments while nothing runs: connecting, reading the rate meters, checking and parking."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from PyQt6.QtCore import QObject

from drivers.manual_spad import ManualSpad
from lidarctl.acquisition.bench.doctor import Check, check_computer, check_instruments
from lidarctl.acquisition.bench.instruments import Instruments, SafeState
from lidarctl.acquisition.bench.owner import InstrumentOwner
from lidarctl.model.backends import load_backend
from lidarctl.model.clock import WallClock
from lidarctl.model.config import Config
from lidarctl.model.devices import CountRates, Device, DeviceContext, Tcspc
from lidarctl.model.errors import InputError, LidarError
from ui.gui.background import Worker, explain
from ui.gui.model.messages import Messages

Result = TypeVar("Result")

_POLL_S = 0.4  # Between two readings of the rate meters.


def has_instruments(config: Config) -> bool:
    return config.rig.kind != "ideal"


class WindowConnection:
    """Every device call runs on one worker thread, in order.

    Scans, stares and the wizard borrow from the same `owner`, so the instruments stay open.
    """

    def __init__(self, parent: QObject, messages: Messages) -> None:
        self.owner = InstrumentOwner()
        self.identities: dict[str, str] = {}
        self.rates: CountRates | None = None
        self.doing = ""
        """What the operator is waiting for, if anything."""
        self._messages, self._worker = messages, Worker(parent, "instruments")
        self._fitted: Config | None = None
        """The settings that the open instruments were last seen to fit."""
        self._polled_s = 0.0

    @property
    def connected(self) -> bool:
        """Or about to be."""
        return self.doing == "Connecting" or (self.owner.is_open and self.doing != "Disconnecting")

    @property
    def idle(self) -> bool:
        """Whether something else may borrow the instruments."""
        return not self._worker.busy

    @property
    def released(self) -> bool:
        return self.idle and self.owner.instruments is None

    def connect(self, config: Config) -> None:
        def open_instruments() -> None:
            with self._borrowed(config) as instruments:
                instruments.open()

        def done(_: None) -> None:
            self._messages.withdraw("error")
            self._messages.tell("Connected to the instruments.")

        if not self.connected:
            self._messages.parked = ""
            self._submit("Connecting", open_instruments, done)

    def disconnect(self) -> None:
        def release() -> bool:
            was_open, kind = self.owner.is_open, self.owner.rig_kind
            state = self.owner.close()
            if was_open:
                self._note(state, kind)
            return was_open

        def done(was_open: bool) -> None:
            if was_open:
                self._messages.tell("Disconnected from the instruments.")

        if self.doing != "Disconnecting" and not self.released:
            self.identities, self.rates = {}, None
            self._submit("Disconnecting", release, done)

    def park(self, config: Config) -> None:
        """Reach the safe state, connecting for a moment if need be."""

        def make_safe() -> None:
            try:
                state = self.owner.park(config)
            except LidarError as error:
                state = SafeState(problems=(f"Could not park: {error}",))
            self._note(state, config.rig.kind)

        def done(_: None) -> None:
            if self._messages.parked:
                self._messages.tell("The mirrors are parked and the gate is off.")

        self._submit("Parking", make_safe, done)

    def check(self, config: Config, show: Callable[[list[Check]], None]) -> None:
        """Run the checks of `lidarctl doctor`."""

        def examine() -> list[Check]:
            checks = check_computer()
            try:
                if has_instruments(config):
                    with self._borrowed(config) as instruments:
                        checks += check_instruments(instruments, config.resolved())
                        self._note(instruments.safe_state, config.rig.kind)
            except Exception as error:  # The dialog is waiting for an outcome.
                checks.append(Check("instruments", "failed", explain(error)))
            return checks

        self._submit("Checking", examine, show)

    def test(self, config: Config, role: str, show: Callable[[Check], None]) -> None:
        """Open one device alone, which needs none of the other devices' settings."""

        def examine() -> Check:
            try:
                device = self._create_device(config, role)
                device.open()
                with contextlib.closing(device):
                    found, warnings = [f"{device.identity}."], device.warnings()
                    if isinstance(device, Tcspc) and (sync_hz := device.rates().sync_hz):
                        # With the gate off, what it says of the photons means nothing.
                        found, warnings = [*found, f"Sync: {sync_hz / 1e6:.6g} MHz."], []
            except LidarError as error:
                return Check(role, "failed", str(error))
            return Check(role, "warning" if warnings else "ok", " ".join(found + warnings))

        self.disconnect()
        self._submit("Testing", examine, show)

    def forget_hand_settings(self) -> None:
        """Before a run, while idle: a SPAD that is set by hand may have been switched meanwhile."""
        if (instruments := self.owner.instruments) and isinstance(instruments.detector, ManualSpad):
            instruments.close_device("detector")  # The run opens it again. That takes no time.

    def update(self, config: Config, in_use: bool) -> None:
        """Read the rate meters now and then, and let go if the settings name other instruments."""
        if in_use:
            self._fitted = self.rates = None
        elif not self.idle or self.released:
            return
        elif not (self.owner.is_open and (config is self._fitted or self.owner.fits(config))):
            self.disconnect()
        elif time.perf_counter() - self._polled_s > _POLL_S or config is not self._fitted:
            self._fitted, self._polled_s = config, time.perf_counter()
            self._worker.submit(lambda: self._read_meters(config), self._show_meters, self._fail)

    def _read_meters(self, config: Config) -> tuple[dict[str, str], CountRates]:
        with self._borrowed(config) as instruments:
            return instruments.identities(), instruments.tcspc.rates()

    def _show_meters(self, read: tuple[dict[str, str], CountRates]) -> None:
        self.identities, self.rates = read if self.connected else ({}, None)

    def _create_device(self, config: Config, role: str) -> Device:
        if config.rig.kind != "real":
            with self._borrowed(config) as instruments:
                return instruments.device(role)
        create = load_backend(role, getattr(config, role).backend)
        device: Device = create(config.resolved(), DeviceContext(WallClock(), self._messages.ask))
        return device

    @contextlib.contextmanager
    def _borrowed(self, config: Config) -> Iterator[Instruments]:
        with self.owner.borrowed(self._messages.ask):
            if not (instruments := self.owner.instruments_for(config)):
                raise InputError(
                    f"The {config.rig.kind} rig has no instruments. Choose another rig."
                )
            try:
                yield instruments
            except BaseException:
                self._note(self.owner.rest(disconnect=True), config.rig.kind)
                raise

    def _note(self, state: SafeState, rig_kind: str) -> None:
        self._worker.post(lambda: self._messages.note_safe_state(state, rig_kind))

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
        self._messages.report(error)
