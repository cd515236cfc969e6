"""Staring in one direction, to watch the method work or to align the optics."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from lidarctl.acquisition.bench.owner import InstrumentOwner, nobody
from lidarctl.acquisition.control import PixelAbandoned
from lidarctl.acquisition.events import Event, Notice, State
from lidarctl.acquisition.lifecycle import Lifecycle
from lidarctl.acquisition.rig import Rig, RigContext, calibration_of, header_of
from lidarctl.inference.policies.custom import GatingFunction
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.rules import Task
from lidarctl.inference.view import PixelView
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.model.errors import Cancelled, InputError
from lidarctl.storage.calibration_file import Calibration

_RESTART_AFTER_S = 60.0  # Of exposure, long before a pixel's counts could overflow.
_STILL = {"acquisition.motion": "step", "acquisition.time_s": None}

HandGate = float | Literal["free-running"] | None


@dataclass(frozen=True)
class Target:
    """Where a stare looks, and where its gate is."""

    place: tuple[int, int] = (0, 0)
    angles_deg: tuple[float, float] | None = None
    """Optical angles, x to the right and y up. They replace `place`; views say row 0, column 0."""
    gate: HandGate = None
    """Hold the gate open from a range in metres, or run freely. None is the policy's choice."""


class OutOfReach(InputError):
    """The mirrors cannot look along a target's angles."""


class Stare(Lifecycle):
    """Sends `PixelView`s of one pixel, under a uniform prior, until stopped. Saves nothing.

    The mirrors hold still, also on a rig that is set to sweep.
    """

    def __init__(
        self,
        config: Config,
        target: Target,
        *,
        operator: Operator = nobody,
        owner: InstrumentOwner | None = None,
        gating: GatingFunction | None = None,
        once: bool = False,
    ) -> None:
        super().__init__(owner, operator)
        self._config, self._once = config.updated(_STILL), once
        self._context, self._target = RigContext(gating=gating), target
        self._view: PixelView | None = None
        self._configured: Rig | None = None
        """The rig as the settings have it. A gate that is held by hand makes another from it."""
        self._said: set[Notice] = set()
        self._control.send_views = not once

    @property
    def calibration(self) -> Calibration | None:
        """The one in use, from when the stare has been prepared."""
        return self._configured.calibration if self._configured else None

    def run(self) -> PixelView:
        """With `once`: measure on this thread until the settings' stopping rule is met."""
        self._run_here()
        if self._view is None:
            raise Cancelled("Stopped before the pixel was done.")
        return self._view

    def aim(self, target: Target) -> None:
        """From any thread: begin the counts afresh on this target, or raise `InputError`."""
        if self._configured:
            _check(self._configured, target)
        self._target = target
        if self._state is not State.IDLE:
            self._control.abandon_pixel()

    def _emit(self, event: Event) -> None:
        if isinstance(event, Notice) and event.kind != "fault":
            if event in self._said:  # Each new rig would say it all again.
                return
            self._said.add(event)
        super()._emit(event)

    def _prepare(self) -> None:
        context = replace(self._context, calibration=calibration_of(self._config))
        self._configured = rig = self._borrow_rig(self._config, context)
        self._context = replace(context, stored=rig.inputs())
        self._set_up(self._target)

    def _set_up(self, target: Target) -> Rig:
        """An open rig, with the target's gate and direction."""
        rig = configured = self._configured
        assert rig and configured
        _check(rig, target)
        config = _with_gate(rig, target.gate)
        if self._rig and self._rig.config == config:
            self._rig.aim(target.angles_deg)
            return self._rig
        if self._rig:
            self._close_rig()
        if config != rig.config:
            rig = self._borrow_rig(config, self._context)
        rig.require_policy()
        self._rig, header = rig, header_of(rig, {})
        rig.aim(target.angles_deg)
        self._control.raise_if_stopping()
        rig.open(self._control)
        for warning in configured.doubts:
            self._control.notify(warning)
        self._warm_up(rig, header.method().uniform_rules())
        self._method = rig.with_background(header, self._control).method()
        return rig

    def _acquire(self) -> None:
        while True:
            target = self._target
            rig, method = self._set_up(target), self._method
            seed = (method.policy.seed + next(self._owner.stare_numbers)) % 2**63
            policy = method.policy._replace(seed=seed)
            if not self._once:
                policy = policy._replace(exposure_s=_RESTART_AFTER_S, stop_below=0.0)
            rules, pixels = method.uniform_rules(), unscanned(rig.config.grid().shape)
            place = (0, 0) if target.angles_deg else target.place
            task = Task(rules._replace(policy=policy), np.array([place], np.int64))
            try:
                *_, done = rig.acquire(task, pixels, self._control)
            except PixelAbandoned:
                continue
            if self._once:
                self._view = method.view(pixels, *place, done.counts[0])
                return


def _check(rig: Rig, target: Target) -> None:
    rows, columns = rig.config.grid().shape
    if not (target.gate in (None, "free-running") or math.isfinite(float(target.gate or 0))):
        raise InputError(f"A gate cannot open at {target.gate}. Give a range in metres.")
    if target.angles_deg:
        try:
            rig.check_direction(*target.angles_deg)
        except InputError as error:
            raise OutOfReach(str(error)) from error
    elif not (0 <= target.place[0] < rows and 0 <= target.place[1] < columns):
        raise InputError(f"There is no pixel {target.place} in {rows} × {columns}.")


def _with_gate(rig: Rig, gate: HandGate) -> Config:
    if gate is None:
        return rig.config
    if isinstance(gate, str):
        return rig.config.updated({"acquisition.gating": gate})
    opens_ns = rig.timing.position(float(gate)) * rig.timing.bin_width_s * 1e9
    fixed = {"acquisition.gating": "fixed", "acquisition.fixed_gate_ns": opens_ns}
    return rig.config.updated(fixed)
