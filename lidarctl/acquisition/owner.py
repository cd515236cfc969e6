"""Keeps instruments open from one rig to the next: across frames, stares and calibrations."""

import dataclasses
import itertools
import threading

from lidarctl.acquisition.bench.instruments import ROLES, Instruments, SafeState
from lidarctl.acquisition.rig import Rig, RigContext, instruments_of, rig_in_context
from lidarctl.model.config import Config
from lidarctl.model.errors import DeviceError, StateError


def _wiring(config: Config) -> tuple[object, ...]:
    """The settings that drivers and emulators are made from."""
    config = config.resolved()
    devices = (getattr(config, role) for role in ROLES)
    return config.rig.kind, config.rig.time_zero_ps, config.laser, config.emulator, *devices


class Keeper:
    """One user at a time: `claim` it, make rigs, `rest` after each, and `unclaim` it."""

    def __init__(self) -> None:
        self.instruments: Instruments | None = None
        self.visits = itertools.count(1)
        """Numbers the stares, so that no two get the same simulated photons."""
        self._wiring: tuple[object, ...] = ()
        self._claimed = threading.Lock()

    def claim(self) -> None:
        if not self._claimed.acquire(blocking=False):
            raise StateError("The instruments are busy. Stop what is running on them first.")

    def unclaim(self) -> None:
        self._claimed.release()

    def fits(self, config: Config) -> bool:
        """Whether instruments are kept, and were made with these settings."""
        return self.instruments is not None and _wiring(config) == self._wiring

    def rig(self, config: Config, context: RigContext) -> Rig:
        """A rig on the kept instruments. If their settings differ, they are opened anew."""
        differ = self.instruments and not self.fits(config)
        if differ and (problems := self.rest(None, release=True).problems):
            raise DeviceError(f"{' '.join(problems)} Check the instruments by hand.")
        context = dataclasses.replace(context, instruments=self.instruments)
        return self.keep(rig_in_context(config, context))

    def keep(self, rig: Rig) -> Rig:
        """Take charge of a rig's instruments."""
        if (instruments := instruments_of(rig)) and instruments is not self.instruments:
            self.rest(None, release=True)
            self.instruments, self._wiring = instruments, _wiring(rig.config)
            instruments.held = True
        return rig

    def rest(self, rig: Rig | None, release: bool) -> SafeState:
        """Close the rig, if there is one, and leave the instruments safe."""
        instruments = self.instruments
        if instruments and release:
            instruments.held, self.instruments = False, None
        user = rig or instruments
        problems = user.close() if user else []
        earlier = instruments.safe_state if instruments else SafeState()
        # Those of an opening that failed half-way are known only to the instruments.
        return SafeState(earlier.confirmed, tuple(problems) or earlier.problems)
