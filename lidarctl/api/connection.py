"""Instruments that are opened once, for any number of scans, stares and calibrations."""

import contextlib
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self, overload

from lidarctl.acquisition.bench.instruments import Instruments, SafeState, by_hand
from lidarctl.acquisition.bench.owner import InstrumentOwner, nobody
from lidarctl.acquisition.events import Notice
from lidarctl.acquisition.stare import HandGate, Stare, Target
from lidarctl.api.controller import ScanController
from lidarctl.api.display import warn_of
from lidarctl.api.run import Run
from lidarctl.api.scans import calibrate, carry_out, controller_for
from lidarctl.inference.policies.custom import GatingFunction
from lidarctl.inference.view import PixelView
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.model.errors import InputError, StateError
from lidarctl.storage.calibration_checks import calibration_of
from lidarctl.storage.calibration_file import Calibration, pointing_of
from lidarctl.storage.flags import PathLike, configure


class Connection:
    """Open instruments, from `connect`. Use it in a `with` block, or `close` it.

    One thing runs on it at a time. After each but `point`, the gate is off and the mirrors parked.
    `park` and `close` work at any moment, from any thread or listener.
    """

    def __init__(self, config: Config, operator: Operator, inputs: tuple[Path, ...]) -> None:
        self.config = config
        """What each call starts from."""
        self._operator, self._inputs = operator, inputs
        self._owner = InstrumentOwner()
        self._controllers: weakref.WeakSet[ScanController] = weakref.WeakSet()
        self._pointed_deg = config.scan.centre_x_deg, config.scan.centre_y_deg
        # Also when the script ends, or forgets the connection, without closing it.
        self._release = weakref.finalize(self, self._owner.close)
        with self._instruments():
            pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open_owner(self) -> InstrumentOwner:
        if not self._release.alive:
            raise StateError("The connection is closed. Connect again.")
        return self._owner

    @contextlib.contextmanager
    def _instruments(self) -> Iterator[Instruments | None]:
        """Open, and with this connection's settings. They are made safe if anything fails."""
        owner = self._open_owner()
        with owner.borrowed(self._operator):
            try:
                if instruments := owner.instruments_for(self.config):
                    instruments.open()
                yield instruments
            except BaseException:
                _warn_if_unsafe(owner.rest())
                raise

    def controller(self, **flags: Any) -> ScanController:
        """A scan to follow and steer, not yet begun.

        Args:
            **flags: As for `lidarctl.scan`. Changing a device's setting opens the instruments anew.
        """
        flags.setdefault("operator", self._operator)
        controller = controller_for(self.config, self._open_owner(), inputs=self._inputs, **flags)
        self._controllers.add(controller)
        weakref.finalize(controller, id, self)  # The connection must outlive its scans.
        return controller

    @overload
    def scan(self, *, repeat: int, **flags: Any) -> list[Run]: ...
    @overload
    def scan(self, *, repeat: None = None, **flags: Any) -> Run: ...
    def scan(self, *, repeat: int | None = None, **flags: Any) -> Run | list[Run]:
        """Scan, save and return a run.

        Args:
            repeat: Take this many frames, each guided by the last, and return a list of them.
            **flags: As for `lidarctl.scan`. Changing a device's setting opens the instruments anew.
        """
        return carry_out(self.controller(repeat=repeat, **flags), repeat)

    def point(self, x_deg: float, y_deg: float) -> None:
        """Turn the beam, and leave it there until the next call.

        Args:
            x_deg: Optical angle to the right.
            y_deg: Optical angle upwards.
        """
        with self._instruments() as instruments:
            if instruments:  # The ideal rig has no mirrors, but `stare` looks there all the same.
                command_deg = pointing_of(calibration_of(self.config)).command_deg(x_deg, y_deg)
                instruments.scanner.check_reach(*command_deg)
                instruments.scanner.move_to(*command_deg)
                instruments.scanner.wait_settled()
        self._pointed_deg = x_deg, y_deg

    def stare(
        self,
        x_deg: float | None = None,
        y_deg: float | None = None,
        *,
        gate: HandGate = None,
        gating: str | GatingFunction | None = None,
        **flags: Any,
    ) -> PixelView:
        """Measure in one direction, with a uniform prior. Nothing is saved.

        Args:
            x_deg: Optical angle to the right. By default as last pointed, or the frame's centre.
            y_deg: Optical angle upwards, likewise.
            gate: Hold the gate open from this range in metres, or "free-running".
            gating: A policy's name, or a function that takes a `LivePixel`.
            **flags: Those of `configure`, such as `exposure_us` and `stop_below`.
        """
        function = gating if callable(gating) else None
        config = configure(self.config, gating="function" if callable(gating) else gating, **flags)
        last_x_deg, last_y_deg = self._pointed_deg
        angles_deg = last_x_deg if x_deg is None else x_deg, last_y_deg if y_deg is None else y_deg
        target, owner = Target(angles_deg=angles_deg, gate=gate), self._open_owner()
        stare = Stare(
            config, target, operator=self._operator, owner=owner, gating=function, once=True
        )
        stare.subscribe(warn_of)
        return stare.run()

    def calibrate(self, **options: Any) -> Calibration:
        """Measure, save and return a calibration. Scans use it once they are given its file.

        Args:
            **options: As for `lidarctl.calibrate`.
        """
        operator = None if self._operator is nobody else self._operator
        options = {"operator": operator, "instruments": self._open_owner()} | options
        for path in self._inputs:
            if options.get("out") and Path(options["out"]).resolve() == path.resolve():
                raise InputError(f"{path} is this connection's configuration. Name another.")
        return calibrate(self.config, **options)

    def park(self) -> SafeState:
        """Stop what is running, turn the gate off and park. Returns what the devices confirmed."""
        return _warn_if_unsafe(self._owner.park())

    def close(self) -> SafeState:
        """As `park`, and release the instruments. Returns what they confirmed."""
        self._release.detach()
        for controller in list(self._controllers):
            controller.stop()  # Also those that have not begun.
        return _warn_if_unsafe(self._owner.close(for_good=True))


def _warn_if_unsafe(state: SafeState) -> SafeState:
    for problem in state.problems:
        warn_of(Notice(by_hand(problem)))
    return state


def connect(
    config: Config | PathLike | None = None, *, operator: Operator = nobody, **flags: Any
) -> Connection:
    """Open a rig's instruments, and keep them open.

    Args:
        config: The settings, or their TOML file.
        operator: Called when a person must do something at the bench; returns once it is done.
        **flags: Those of `configure`.
    """
    inputs = () if config is None or isinstance(config, Config) else (Path(config).absolute(),)
    return Connection(configure(config, **flags), operator, inputs)
