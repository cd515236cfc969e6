"""The bench that all the emulators share: light, mirrors, gate and detector."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lidarctl.model.arrays import Floats
from lidarctl.model.clock import Clock
from lidarctl.model.config import Config, settled
from lidarctl.model.devices import DetectorMode, Request
from lidarctl.model.errors import InputError
from lidarctl.model.geometry import Grid
from lidarctl.model.pulse import Pulse
from sim_devices.emulators.faults import Faults
from sim_devices.emulators.mirrors import Mirrors
from sim_devices.emulators.returns import AMBIENT, cell_at, view_of, with_edge, with_target
from sim_devices.emulators.sheet import Sheet
from sim_devices.emulators.truth import Truth
from sim_devices.scenes.scene import Scene

_EDGE_M = 0.83  # Any distance would do.
_EDGE_OFF_SHARE, _MOST_EDGE_OFF_DEG = 0.02, 0.5  # Of the frame: nobody centres an edge exactly.


class Trigger(NamedTuple):
    """What the delayer sends to the SPAD."""

    delay_ps: int
    divider: int
    on: bool


class World:
    """The hidden truth. Emulators change it; tests may read it, and change the light."""

    def __init__(self, config: Config, scene: Scene, pulse: Pulse, clock: Clock) -> None:
        self.settings, self.clock = config.emulator, clock
        self.faults = Faults()
        self.truth = truth = Truth.of(config)
        self.rate_hz = config.laser.rate_mhz * 1e6 * (1 + truth.rate_error_ppm / 1e6)
        stretch = truth.pulse_stretch
        self.pulse = Pulse(pulse.shares, pulse.step_s * stretch, pulse.start_s * stretch)
        self.mirrors = Mirrors(config, truth, clock)
        self.marks_s: Floats = np.empty(0)
        """When the marker input rises during the latest waveform."""
        self.marker_input = config.tcspc.marker_input

        self.ambient_scale: float | Callable[[float], float] = 1.0
        """Multiplies the scene's ambient light: a number, or a function of the clock's time."""
        self.laser_blocked = self.detector_covered = False
        self.target_m: float | None = None
        self.requests: list[Request] = []
        """All that the operator has been asked to do."""

        self.mode: DetectorMode = config.detector.mode or "gated"
        width_ns = config.emulator.gate_width_ns or settled(config.detector.gate_width_ns)
        self.gate_width_ps = width_ns * 1e3
        self.gate_output = False
        self.gate_divider = 1
        self.delay_ps = 0
        """The delay as the delayer reports it."""
        self.trigger_acts_s = -math.inf
        """When those three settings take effect."""
        self._trigger_until_then = Trigger(0, 1, False)

        self.measuring = False
        self.connected: set[str] = set()
        """The roles of the devices that a driver holds open."""
        self.before_change: Callable[[], None] = lambda: None
        """Photons are made lazily, so those that are due must be made before anything changes."""
        self.lock = threading.RLock()
        """Held while photons are made or the world changes, and never across a sleep."""
        self.show(scene, config.grid())

    def show(self, scene: Scene, grid: Grid) -> None:
        """Fill the frame of this grid with a scene, and take away any target or cover."""
        if scene.transients is not None:
            raise InputError(
                "scene.source: recorded transients are replayed by the ideal rig alone. "
                "Use --rig ideal, or a scene with depths."
            )
        with self.changing():
            self.scene, self._grid, self.target_m = scene, grid, None
            self.laser_blocked = self.detector_covered = False
            self._sheet: Sheet | None = None
            self.view = self._bare_view = view_of(scene, grid)

    def set_trigger(self, trigger: Trigger, acts_s: float) -> None:
        """Only switching off acts at once."""
        with self.changing():
            if trigger != (self.delay_ps, self.gate_divider, self.gate_output):
                old = self.trigger_at(self.clock.now_s())
                on = old.on and trigger.on and self.settings.delayer_settling == "old-gate"
                self._trigger_until_then, self.trigger_acts_s = old._replace(on=on), acts_s
                self.delay_ps, self.gate_divider, self.gate_output = trigger

    def trigger_at(self, time_s: float) -> Trigger:
        if time_s < self.trigger_acts_s:
            return self._trigger_until_then
        return Trigger(self.delay_ps, self.gate_divider, self.gate_output)

    @property
    def gate_opens_ps(self) -> float:
        """How long after a laser pulse the gate truly opens, once the delayer has acted."""
        return self.opening_ps(self.delay_ps)

    def opening_ps(self, delay_ps: int) -> float:
        settings = self.settings
        bend = math.sin(2 * math.pi * delay_ps / settings.max_delay_ps)
        true_ps = delay_ps + settings.delay_nonlinearity_ps * bend
        return (true_ps + self.truth.gate_offset_ps) % (1e12 / self.rate_hz)

    def return_from_start(self) -> None:
        """The end of a call that has started a measurement or a waveform."""
        if self.faults.strikes("late-start"):
            self.clock.sleep(self.settings.late_start_ms / 1e3)

    @property
    def ambient_per_ns(self) -> float:
        """What falls on the detector now, without its dark counts."""
        cell = cell_at(self.view, *self.mirrors.angles_deg)
        return float(cell[AMBIENT]) * 1e3 * self.ambient_gain(self.clock.now_s())

    def ambient_gain(self, time_s: float) -> float:
        scale = self.ambient_scale(time_s) if callable(self.ambient_scale) else self.ambient_scale
        scale *= 1 + self.settings.flicker * math.sin(math.tau * self.settings.flicker_hz * time_s)
        return 0.0 if self.detector_covered else max(float(scale), 0.0)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        with self.lock:
            self.before_change()
            yield

    def drive_mirror(self, axis: int, volts: float) -> None:
        with self.changing():
            self.mirrors.drive(axis, volts)
            self._see_sheet()

    def _see_sheet(self) -> None:
        if self._sheet:
            self.view = self._sheet.before(self._bare_view, *self.mirrors.target_deg)

    def operate(self, request: Request) -> None:
        """Carry out a request to the operator, at once."""
        with self.changing():
            self.requests.append(request)
            self._carry_out(request)

    def _carry_out(self, request: Request) -> None:
        match request.action:
            case "gated" | "free-running":
                self.mode = request.action
            case "block-laser" | "unblock-laser":
                self.laser_blocked = request.action == "block-laser"
            case "cover-detector" | "uncover-detector":
                self.detector_covered = request.action == "cover-detector"
            case "place-target":
                if request.distance_m is None or not 0 <= request.distance_m < math.inf:
                    raise InputError("A target needs a distance_m of 0 or more.")
                self.target_m, signal = request.distance_m, self.settings.target_signal_per_pulse
                self.view = with_target(self._bare_view, self._grid, self.target_m, signal)
            case "place-edge":
                off_deg = min(_EDGE_OFF_SHARE * self._grid.fov_x_deg, _MOST_EDGE_OFF_DEG)
                self.target_m, signal = _EDGE_M, self.settings.target_signal_per_pulse
                edge_deg = self._grid.centre_x_deg + off_deg
                self.view = with_edge(self._bare_view, edge_deg, _EDGE_M, signal)
            case "place-sheet":
                if not (request.distance_m and request.size_m):
                    raise InputError("A sheet needs a distance_m and a size_m.")
                signal = self.settings.target_signal_per_pulse
                self._sheet = Sheet(self._grid, request.distance_m, request.size_m, signal)
                self._see_sheet()
            case "dump-beam":
                self.target_m, self.view = None, with_target(self._bare_view, self._grid, 1.0, 0.0)
            case "remove-target":
                self.target_m, self._sheet, self.view = None, None, self._bare_view
