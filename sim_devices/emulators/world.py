"""The bench that all the emulators share: light, mirrors, gate and detector."""

import math
from collections.abc import Callable

import numpy as np

from lidarctl.clock import Clock
from lidarctl.config import Config, settled
from lidarctl.devices import DetectorMode, Request
from lidarctl.errors import InputError
from lidarctl.pulse import Pulse
from sim_devices.emulators.mirrors import Mirrors
from sim_devices.emulators.returns import Surfaces
from sim_devices.emulators.truth import Truth
from sim_devices.scenes.scene import Scene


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
        self._grid = config.grid()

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
        rows, columns = self.scene.depth_m.shape
        # A pixel's centre often lies on the border of two elements. Lean to the side that
        # `Grid.nearest` takes, by more than the error of a settled mirror.
        row = math.floor(down * rows + self._lean(rows, self._grid.rows))
        column = math.floor(across * columns + self._lean(columns, self._grid.columns))
        inside = 0 <= down <= 1 and 0 <= across <= 1
        return min(max(row, 0), rows - 1), min(max(column, 0), columns - 1), inside

    @staticmethod
    def _lean(elements: int, pixels: int) -> float:
        """Half the spacing of pixel centres within an element, if any lies on a border."""
        common = math.gcd(elements, pixels)
        return 0.0 if elements // common % 2 else common / (2 * pixels)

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
