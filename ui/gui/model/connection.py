"""The instruments while nothing runs: connected to read their rate meters, check or park them."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from PyQt6.QtCore import QObject

from lidarctl.acquisition.bench.doctor import Check, check_computer, check_instruments
from lidarctl.acquisition.bench.instruments import ROLES, Instruments, SafeState
from lidarctl.acquisition.instrument_rig import InstrumentRig
from lidarctl.acquisition.rig import create_rig
from lidarctl.model.backends import load_backend
from lidarctl.model.clock import WallClock
from lidarctl.model.config import Config
from lidarctl.model.devices import CountRates, Device, DeviceContext, Tcspc
from lidarctl.model.errors import InputError, LidarError
from ui.gui.background import Worker
from ui.gui.model.messages import Messages

Result = TypeVar("Result")

_POLL_S = 0.4


def has_instruments(config: Config) -> bool:
    return config.rig.kind != "ideal"


def closed(instruments: Instruments) -> SafeState:
    """Release them. A device that an earlier `park` could not reach is still a problem."""
    earlier, problems = instruments.safe_state, instruments.close()
    state = instruments.safe_state
    if not state.parked:
        problems = [*earlier.problems, *problems]
    return SafeState(state.confirmed, tuple(dict.fromkeys(problems)))


def _bench(config: Config) -> tuple[object, ...]:
    """The settings that open instruments were made from."""
    devices = (getattr(config, role) for role in ROLES)
    return config.rig.kind, config.laser, config.scene, config.emulator, *devices


class Connection:
    """Every device call runs on one worker thread, in order."""

    def __init__(self, owner: QObject, messages: Messages) -> None:
        self.identities: dict[str, str] = {}
        self.rates: CountRates | None = None
        self.doing = ""
        """What the operator is waiting for, if anything."""
        self._messages, self._worker = messages, Worker(owner, "instruments")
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
            try:
                instruments.open()
            except BaseException:
                self._note(instruments.safe_state, config)
                raise
            self._instruments = instruments
            return instruments.identities()

        def done(identities: dict[str, str]) -> None:
            self.identities = identities if self.connected else {}
            self._messages.withdraw("error")
            self._messages.tell("Connected to the instruments.")

        if not self.connected:
            self._config, self._messages.parked = config, ""
            self._submit("Connecting", open_instruments, done)

    def disconnect(self) -> None:
        config = self._config

        def release() -> bool:
            instruments, self._instruments = self._instruments, None
            if instruments and config:
                self._close(instruments, config)
            return instruments is not None

        def done(was_open: bool) -> None:
            if was_open:
                self._messages.tell("Disconnected from the instruments.")

        if self.connected:
            self._config, self.identities, self.rates = None, {}, None
            self._submit("Disconnecting", release, done)

    def park(self, config: Config) -> None:
        """Reach the safe state, connecting for a moment if need be."""

        def make_safe() -> None:
            try:
                with self._borrowed(config) as instruments:
                    instruments.park()
            except LidarError as error:
                self._note(SafeState(problems=(f"Could not park: {error}",)), config)

        def done(_: None) -> None:
            if self._messages.parked:
                self._messages.tell("The mirrors are parked and the gate is off.")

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
            return Instruments.from_config(config.resolved(), self._messages.ask)
        plain = config.updated({"rig.calibration": None, "acquisition.motion": "step"})
        rig = create_rig(plain, self._messages.ask)
        if not isinstance(rig, InstrumentRig):
            raise InputError(f"The {config.rig.kind} rig has no instruments. Choose another rig.")
        return rig.instruments

    def _create_device(self, config: Config, role: str) -> Device:
        if config.rig.kind != "real":
            return self._create(config).device(role)
        create = load_backend(role, getattr(config, role).backend)
        device: Device = create(config.resolved(), DeviceContext(WallClock(), self._messages.ask))
        return device

    @contextlib.contextmanager
    def _borrowed(self, config: Config) -> Iterator[Instruments]:
        """The open instruments, or unopened ones that are released afterwards."""
        instruments = self._instruments or self._create(config)
        try:
            yield instruments
        finally:
            if instruments is self._instruments:
                self._note(instruments.safe_state, config)
            else:
                self._close(instruments, config)

    def _close(self, instruments: Instruments, config: Config) -> None:
        self._note(closed(instruments), config)

    def _note(self, state: SafeState, config: Config) -> None:
        self._worker.post(lambda: self._messages.note_safe_state(state, config.rig.kind))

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
        self.disconnect()
