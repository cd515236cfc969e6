"""Staring at one pixel, to watch the method work or to align the optics."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from lidarctl.acquisition.control import PixelAbandoned
from lidarctl.acquisition.events import Event, Notice, State
from lidarctl.acquisition.lifecycle import Lifecycle
from lidarctl.acquisition.owner import Keeper
from lidarctl.acquisition.rig import (
    Rig,
    RigContext,
    calibration_of,
    header_of,
    instruments_of,
    nobody,
)
from lidarctl.inference.policies.custom import GatingFunction
from lidarctl.inference.posterior.results import unscanned
from lidarctl.inference.rules import Task
from lidarctl.inference.view import PixelView
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.model.errors import InputError

_RESTART_AFTER_S = 60.0
_SPOT = 1e-6  # Of the frame.

HandGate = float | Literal["free-running"] | None


@dataclass(frozen=True)
class _Wish:
    config: Config
    place: tuple[int, int]
    angles_deg: tuple[float, float] | None = None
    gate: HandGate = None


class Stare(Lifecycle):
    """Sends `PixelView`s of one pixel, under a uniform prior, until stopped. Saves nothing.

    `aim`, `point`, `set_gate` and `change` may come from any thread. Each begins the counts afresh
    with the instruments kept open. The first three raise `InputError` if it cannot be done.
    """

    def __init__(
        self,
        config: Config | Rig,
        row: int,
        column: int,
        *,
        operator: Operator = nobody,
        connection: Keeper | None = None,
        gating: GatingFunction | None = None,
        once: bool = False,
    ) -> None:
        super().__init__(connection)
        self._source, self._once = config, once
        self._context = RigContext(operator=operator, gating=gating)
        self._view: PixelView | None = None
        self._wish = _Wish(config.config if isinstance(config, Rig) else config, (row, column))
        self._frame: Rig | None = None
        """The rig of the whole frame, which rigs for other angles and gates are made from."""
        self._frame_config = self._wish.config
        self._said: set[Notice] = set()
        self._control.send_views = not once

    def run(self) -> PixelView:
        """With `once`: measure on this thread until the settings' stopping rule is met."""
        self._run_here()
        assert self._view
        return self._view

    def aim(self, row: int, column: int) -> None:
        """Look at a pixel of the frame, which may be the same one."""
        self._ask(place=(row, column), angles_deg=None)

    def point(self, x_deg: float, y_deg: float) -> None:
        """Look along optical angles, x to the right and y up. Views say row 0, column 0."""
        self._ask(angles_deg=(x_deg, y_deg))

    def set_gate(self, gate: HandGate) -> None:
        """Hold the gate open from a range in metres, or run freely. None is the policy's choice."""
        if not (gate in (None, "free-running") or math.isfinite(float(gate or 0))):
            raise InputError(f"A gate cannot open at {gate}. Give a range in metres.")
        self._ask(gate=gate)

    def change(self, config: Config) -> None:
        """Go on with other settings. Those of a device make the instruments open again."""
        self._ask(config=config)

    def _ask(self, **changes: Any) -> None:
        with self._lock:
            wish = replace(self._wish, **changes)
            if self._frame and "config" not in changes:
                _narrowed(self._frame, wish)
            self._wish = wish
        if self._state is not State.IDLE:
            self._control.abandon_pixel()

    def _emit(self, event: Event) -> None:
        if isinstance(event, Notice) and event.kind != "fault":
            if event in self._said:  # Each new rig would say it all again.
                return
            self._said.add(event)
        super()._emit(event)

    def _prepare(self) -> None:
        if isinstance(self._source, Rig):
            self._frame = self._keeper.keep(self._source)
        self._set_up(self._wish)

    def _set_up(self, wish: _Wish) -> Rig:
        if self._frame is None or wish.config != self._frame_config:
            self._close_any_rig()
            context = replace(self._context, calibration=calibration_of(wish.config))
            self._frame, self._frame_config = self._keeper.rig(wish.config, context), wish.config
        rig = frame = self._frame
        config = _narrowed(frame, wish)
        if self._rig and self._rig.config == config:
            return self._rig
        self._close_any_rig()
        if config != frame.config:
            context = replace(self._context, calibration=frame.calibration, stored=frame.inputs())
            rig = self._keeper.rig(config, context)
        rig.require_policy()
        self._rig = rig
        self._method = method = header_of(rig, {}).method()
        try:
            rig.open(self._control)
        except PixelAbandoned:
            self._close_rig()
            return self._set_up(self._wish)
        for doubt in frame.doubts:
            self._control.notify(doubt)
        rig.warm_up(method.uniform_rules())
        return rig

    def _close_any_rig(self) -> None:
        if self._rig:
            self._close_rig()

    def _acquire(self) -> None:
        while True:
            wish = self._wish
            rig, method = self._set_up(wish), self._method
            if wish is not self._wish:
                continue
            policy = method.policy._replace(
                seed=(method.policy.seed + next(self._keeper.visits)) % 2**63
            )
            if not self._once:
                policy = policy._replace(exposure_s=_RESTART_AFTER_S, stop_below=0.0)
            places = np.array([(0, 0) if wish.angles_deg else wish.place], np.int64)
            pixels = unscanned(rig.config.grid().shape)
            task = Task(method.uniform_rules()._replace(policy=policy), places)
            try:
                *_, done = rig.acquire(task, pixels, self._control)
            except PixelAbandoned:
                continue
            if self._once:
                row, column = places[0]
                self._view = method.view(pixels, row, column, done.counts[0])
                return


def _narrowed(frame: Rig, wish: _Wish) -> Config:
    """The frame's configuration with the wished direction and gate."""
    changes: dict[str, Any] = {}
    rows, columns = frame.config.grid().shape
    if wish.angles_deg:
        changes |= _one_pixel_at(frame, *wish.angles_deg)
    elif not (0 <= wish.place[0] < rows and 0 <= wish.place[1] < columns):
        raise InputError(f"There is no pixel {wish.place} in {rows} × {columns}.")
    if isinstance(wish.gate, str):
        changes["acquisition.gating"] = wish.gate
    elif wish.gate is not None:
        opens_ns = frame.timing.position(float(wish.gate)) * frame.timing.bin_width_s * 1e9
        changes |= {"acquisition.gating": "fixed", "acquisition.fixed_gate_ns": opens_ns}
    return frame.config.updated(changes)


def _one_pixel_at(frame: Rig, x_deg: float, y_deg: float) -> dict[str, Any]:
    if instruments := instruments_of(frame):
        instruments.scanner.check_reach(x_deg, y_deg)
    down, across = frame.config.grid().place(x_deg, y_deg)
    changes: dict[str, Any] = {"scan.rows": 1, "scan.columns": 1}
    if not frame.simulated:
        centre = {"scan.centre_x_deg": x_deg, "scan.centre_y_deg": y_deg}
        return changes | centre | {"scan.region": (0, 0, 1, 1)}
    if not (0 <= down <= 1 and 0 <= across <= 1):  # Moving the frame would move the scene too.
        raise InputError(
            f"A simulated scene ends with the frame, and ({x_deg:g}°, {y_deg:g}°) lies outside. "
            "Widen scan.fov_x_deg or scan.fov_y_deg."
        )
    spot = np.clip([down - _SPOT, across - _SPOT, down + _SPOT, across + _SPOT], 0, 1)
    return changes | {"scan.region": spot.tolist()}
