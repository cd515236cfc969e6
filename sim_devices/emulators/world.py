"""The bench that all the emulators share: light, mirrors, gate and detector."""

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lidarctl.model.clock import Clock
from lidarctl.model.config import Config, settled
from lidarctl.model.devices import DetectorMode, Request
from lidarctl.model.errors import InputError
from lidarctl.model.pulse import Pulse
from sim_devices.emulators.mirrors import Mirrors
from sim_devices.emulators.returns import Surfaces
from sim_devices.emulators.truth import Truth
from sim_devices.scenes.scene import Scene

_AIM_DEG = 0.01


class _Axis(NamedTuple):
    """The scene's rows or columns. Places are fractions of the frame."""

    elements: int
    pixel_centres: list[float]
    aim: float

    def under(self, place: float) -> int:
        # A pixel's centre often lies on the border of two elements. The last trace of mirror lag
        # must not choose between them, or the scene would differ from the ideal rig's.
        after = bisect.bisect(self.pixel_centres, place)
        neighbours = self.pixel_centres[max(after - 1, 0) : after + 1]
        centre = min(neighbours, key=lambda centre: abs(centre - place))
        place = centre if abs(centre - place) < self.aim else place
        return min(max(int(place * self.elements), 0), self.elements - 1)


class World:
    """The hidden truth. Emulators change it; tests may read it, and change the light."""

    def __init__(self, config: Config, scene: Scene, pulse: Pulse, clock: Clock) -> None:
        if scene.transients is not None:
            raise InputError(
                "scene.source: recorded transients are replayed by the ideal rig alone. "
                "Use --rig ideal, or a scene with depths."
            )
        self.settings, self.scene, self.clock = config.emulator, scene, clock
        self.truth = truth = Truth.of(config)
        self.rate_hz = config.laser.rate_mhz * 1e6 * (1 + truth.rate_error_ppm / 1e6)
        stretch = truth.pulse_stretch
        self.pulse = Pulse(pulse.shares, pulse.step_s * stretch, pulse.start_s * stretch)
        self.mirrors = Mirrors(config, truth.mirror_lag_us / 1e6, clock)
        self._grid = grid = config.grid()
        (rows, columns), (down, across) = scene.depth_m.shape, grid.fractions()
        self._rows = _Axis(rows, down.tolist(), _AIM_DEG / grid.fov_y_deg)
        self._columns = _Axis(columns, across.tolist(), _AIM_DEG / grid.fov_x_deg)

        self.ambient_scale: float | Callable[[float], float] = 1.0
        """Multiplies the scene's ambient light: a number, or a function of the clock's time."""
        self.laser_blocked = self.detector_covered = False
        self.target_m: float | None = None
        self.requests: list[Request] = []
        """All that the operator has been asked to do."""

        self.mode: DetectorMode = config.detector.mode or "gated"
        self.gate_width_ps = settled(config.detector.gate_width_ns) * 1e3
        self.gate_output = False
        self.gate_divider = 1
        self.delay_ps = 0
        """As the delayer reports it."""

        self.measuring = False
        self.connected: set[str] = set()
        """The roles of the devices that a driver holds open."""
        self.before_change: Callable[[], None] = lambda: None
        """Photons are made lazily, so those that are due must be made before anything changes."""

    @property
    def gate_opens_ps(self) -> float:
        """After the pulse, where the gate truly opens."""
        settings = self.settings
        bend = math.sin(2 * math.pi * self.delay_ps / settings.max_delay_ps)
        delay_ps = self.delay_ps + settings.delay_nonlinearity_ps * bend
        return (delay_ps + self.truth.gate_offset_ps) % (1e12 / self.rate_hz)

    @property
    def ambient_per_ns(self) -> float:
        """What falls on the detector now, without its dark counts."""
        return self.ambient_at(self.mirrors.angles_deg, self.clock.now_s())

    def drive_mirror(self, axis: int, volts: float) -> None:
        self.before_change()
        self.mirrors.drive(axis, volts)

    def operate(self, request: Request) -> None:
        """An operator who does everything at once."""
        self.before_change()
        self.requests.append(request)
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
                self.target_m = request.distance_m
            case "remove-target":
                self.target_m = None

    def element(self, angles_deg: tuple[float, float]) -> tuple[int, int, bool]:
        """The scene's nearest row and column, and whether the beam is inside the frame."""
        down, across = self._grid.place(*angles_deg)
        inside = 0 <= down <= 1 and 0 <= across <= 1
        return self._rows.under(down), self._columns.under(across), inside

    def ambient_at(self, angles_deg: tuple[float, float], time_s: float) -> float:
        if self.detector_covered:
            return 0.0
        row, column, _ = self.element(angles_deg)
        scale = self.ambient_scale(time_s) if callable(self.ambient_scale) else self.ambient_scale
        return max(float(self.scene.ambient_per_ns[row, column] * scale), 0.0)

    def surfaces_at(self, angles_deg: tuple[float, float]) -> Surfaces:
        if self.laser_blocked or self.detector_covered:
            return Surfaces()
        if self.target_m is not None:
            return self._target_at(angles_deg, self.target_m)
        row, column, inside = self.element(angles_deg)
        found = Surfaces()
        if not inside:
            return found
        for names in (
            ("depth_m", "signal_per_pulse", "tail_per_pulse", "tail_decay_ns"),
            ("second_depth_m", "second_signal_per_pulse"),
        ):
            values = {name: float(getattr(self.scene, name)[row, column]) for name in names}
            if math.isfinite(values[names[0]]):
                found = found._replace(**values)
        return found

    def _target_at(self, angles_deg: tuple[float, float], distance_m: float) -> Surfaces:
        """A plane that faces the beam at the frame's centre."""
        centre = _ray((self._grid.centre_x_deg, self._grid.centre_y_deg))
        facing = float(np.dot(_ray(angles_deg), centre))
        if facing <= 0:
            return Surfaces()
        return Surfaces(round(distance_m / facing, 5), self.settings.target_signal_per_pulse)


def _ray(angles_deg: tuple[float, float]) -> tuple[float, float, float]:
    a, b = map(math.radians, angles_deg)
    return math.sin(a), math.cos(a) * math.sin(b), math.cos(a) * math.cos(b)
