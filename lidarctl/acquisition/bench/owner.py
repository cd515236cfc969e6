"""The one owner of a rig's instruments, for scripts, the command line, the window and the wizard.

A scan, a stare or a calibration borrows the instruments, one at a time. They stay open from one
borrower to the next. `park` and `close` work from any thread at any moment, by this rule: only one
thread drives the devices, and a borrower stops driving whenever it calls code that is not ours.
"""

import contextlib
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from lidarctl.acquisition.bench.instruments import ROLES, Instruments, SafeState
from lidarctl.model.backends import load_backend
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator, Request
from lidarctl.model.errors import Cancelled, DeviceError, RunError, StateError

_POLL_S = 0.1  # On Windows, Ctrl+C cannot interrupt an endless wait.
_STUCK_S = 10.0
"""A listener or operator that has not returned by then may be waiting for `close` itself."""


def nobody(request: Request) -> None:
    """The operator of a script that named none."""
    raise RunError(
        f"Somebody must do this at the bench: {request.message} "
        "Pass operator=..., a function that returns once it is done."
    )


def _device_settings(config: Config) -> tuple[object, ...]:
    """The settings that drivers and emulators are made from."""
    config = config.resolved()
    devices = (getattr(config, role) for role in ROLES)
    return config.rig.kind, config.rig.time_zero_ps, config.laser, config.emulator, *devices


class InstrumentOwner:
    def __init__(self) -> None:
        self.instruments: Instruments | None = None
        """Open or not. Only a borrower may use them."""
        self.rig_kind = ""
        """Of the rig that they were made for."""
        self.stare_numbers = itertools.count(1)
        """So that no two stares get the same simulated photons."""
        self._released_state = SafeState()
        self._settings: tuple[object, ...] = ()
        self._changed = threading.Condition()
        self._stop_borrower: Callable[[], object] | None = None
        self._operator: Operator = nobody
        self._driver: threading.Thread | None = None
        self._away_since_s: dict[threading.Thread, float] = {}
        self._parked_meanwhile = self._close_on_return = self._closed_for_good = False

    # For anybody.

    @property
    def is_open(self) -> bool:
        instruments = self.instruments
        return instruments is not None and all(map(instruments.is_open, ROLES))

    def fits(self, config: Config) -> bool:
        """Whether it holds instruments that were made with these settings."""
        return self.instruments is not None and _device_settings(config) == self._settings

    def park(self, config: Config | None = None) -> SafeState:
        """Stop any borrower, turn the gate off and park the mirrors.

        Devices that are not open are opened for a moment. If it holds none of the kind of rig that
        `config` names, it makes those first.
        """
        if stop := self._stop_borrower:
            stop()
        if not (self.instruments or (config and not stop)):
            return self._released_state
        with self.driving():
            self._parked_meanwhile = borrowed = self._stop_borrower is not None
            if (
                config
                and not borrowed
                and not (self.instruments and config.rig.kind == self.rig_kind)
            ):
                self.instruments_for(config)
            if not self.instruments:
                return self._released_state
            stays_open, state = borrowed or self.is_open, self.instruments.park()
            return state if stays_open else self.rest(disconnect=True)

    def close(self, for_good: bool = False) -> SafeState:
        """Stop any borrower, park, and release the instruments.

        This waits until the borrower has ended, unless it cannot end before this returns, as when a
        listener calls it. Then the rig is made safe now, and released as the borrower ends.
        """
        self._closed_for_good |= for_good
        while True:  # A listener may have begun another scan as the last one ended.
            with self._changed:
                if not (borrower := self._stop_borrower):
                    return self._release()
            state = self.park()
            with self._changed:
                while self._stop_borrower is borrower:
                    if self._borrower_may_be_waiting_for_us():
                        self._close_on_return = True
                        return state
                    self._changed.wait(_POLL_S)

    def _borrower_may_be_waiting_for_us(self) -> bool:
        this, now_s = threading.current_thread(), time.monotonic()
        stuck = any(now_s - since_s > _STUCK_S for since_s in self._away_since_s.values())
        return stuck or this is self._driver or this in self._away_since_s

    @contextlib.contextmanager
    def borrowed(
        self, operator: Operator, stop: Callable[[], object] = lambda: None
    ) -> Iterator[None]:
        """`lend`, `driving` and `taking_back`, for a borrower that stays on one thread."""
        self.lend(operator, stop)
        try:
            with self.driving():
                yield
        finally:
            with self.taking_back():
                pass

    def lend(self, operator: Operator, stop: Callable[[], object]) -> None:
        """`operator` gets the devices' requests. `stop` asks the borrower to end, and returns."""
        with self._changed:
            if self._closed_for_good:
                raise StateError("The connection is closed. Connect again.")
            if self._stop_borrower:
                raise StateError("The instruments are busy. Stop what is running on them first.")
            self._stop_borrower, self._operator, self._parked_meanwhile = stop, operator, False

    # For the borrower.

    @contextlib.contextmanager
    def taking_back(self) -> Iterator[None]:
        """End the loan. Other threads see that, and what is done in here, at the same moment."""
        with self._changed:
            if self._close_on_return:
                self._release()
            self._stop_borrower, self._close_on_return = None, False
            self._changed.notify_all()
            yield

    @contextlib.contextmanager
    def driving(self) -> Iterator[None]:
        """Be the one thread that talks to the devices."""
        outer = self._driver is threading.current_thread()
        self._begin_driving()
        try:
            yield
        finally:
            if not outer:
                self._end_driving()

    @contextlib.contextmanager
    def away(self, may_block: bool = True) -> Iterator[None]:
        """Round a call that may block, or only takes long. Afterwards, call `raise_if_parked`."""
        this = threading.current_thread()
        with self._changed:
            drove, nested = self._driver is this, this in self._away_since_s
            self._away_since_s.setdefault(this, time.monotonic() if may_block else math.inf)
            self._end_driving()
        try:
            yield
        finally:
            with self._changed:
                if not nested:
                    del self._away_since_s[this]
            if drove:
                self._begin_driving()

    def raise_if_parked(self) -> None:
        """Photons that came after a `park` belong to no pixel, so the borrower must end at once."""
        if self._parked_meanwhile:
            raise Cancelled("Stopped by the operator.")

    def ask(self, request: Request) -> None:
        """The operator that devices are made with. It passes requests on to the borrower's."""
        with self.away():
            self._operator(request)
        self.raise_if_parked()

    def instruments_for(self, config: Config) -> Instruments | None:
        """Those that it holds if they fit, else new ones, not yet open. The ideal rig has none."""
        if not self.fitting(config):
            rig_class: Any = load_backend("rig", config.rig.kind)
            self.adopt(rig_class.create_instruments(config, self.ask), config)
        return self.instruments

    def fitting(self, config: Config) -> Instruments | None:
        """The instruments, if they fit these settings. Otherwise they are released."""
        if self.instruments and not self.fits(config) and (problems := self._release().problems):
            raise DeviceError(f"{' '.join(problems)} Check the instruments by hand.")
        return self.instruments

    def adopt(self, instruments: Instruments | None, config: Config) -> None:
        """Take charge of instruments that were made for these settings."""
        if instruments and instruments is not self.instruments:
            self._release()
            self.instruments, self._settings = instruments, _device_settings(config)
            self.rig_kind = config.rig.kind

    def rest(self, disconnect: bool = False) -> SafeState:
        """Reach the safe state. After a problem the devices are closed, to be opened afresh."""
        if not (instruments := self.instruments):
            return SafeState()
        earlier, problems = instruments.safe_state, instruments.make_safe()
        if disconnect or problems or self._close_on_return:
            problems += instruments.close_devices()
        if not instruments.safe_state.parked:  # A device that could not be reached may still be on.
            problems = [*earlier.problems, *problems]
        return SafeState(instruments.safe_state.confirmed, tuple(dict.fromkeys(problems)))

    def _release(self) -> SafeState:
        with self.driving():
            if self.instruments:
                self._released_state, self.instruments = self.rest(disconnect=True), None
        return self._released_state

    def _begin_driving(self) -> None:
        this = threading.current_thread()
        with self._changed:
            while self._driver not in (None, this):
                self._changed.wait(_POLL_S)
            self._driver = this

    def _end_driving(self) -> None:
        with self._changed:
            if self._driver is threading.current_thread():
                self._driver = None
                self._changed.notify_all()
