"""Two galvo mirrors that lag behind their command voltages."""

import math

from lidarctl.model.clock import Clock
from lidarctl.model.config import Config, settled


class Mirrors:
    """Each is a first-order servo with a top speed, mounted as the configuration says."""

    def __init__(self, config: Config, lag_s: float, clock: Clock) -> None:
        scanner = config.scanner
        self._clock, self._lag_s = clock, lag_s
        self._speed_deg_per_s = config.emulator.mirror_speed_deg_per_ms * 1e3
        self._optical_deg_per_v = 2 / settled(scanner.volts_per_degree)
        self._signs = (-1 if scanner.invert_x else 1, -1 if scanner.invert_y else 1)
        self._offsets_v = (scanner.x_offset_v, scanner.y_offset_v)
        self.volts = [0.0, 0.0]
        """At the inputs of the x and y driver cards."""
        self._from_deg = list(self.target_deg)
        self._since_s = [-math.inf, -math.inf]
        self.forget_peaks()

    def forget_peaks(self) -> None:
        self.peak_v = self.peak_step_deg = self.peak_rate_hz = 0.0
        self.steps = 0
        """Changes of either voltage."""

    @property
    def target_deg(self) -> tuple[float, float]:
        return self._target_deg(0), self._target_deg(1)

    @property
    def angles_deg(self) -> tuple[float, float]:
        """Where the beam points now."""
        return self.angles_at(self._clock.now_s())

    def angles_at(self, time_s: float) -> tuple[float, float]:
        """For a time since the last change of voltage."""
        return self._angle_deg(0, time_s), self._angle_deg(1, time_s)

    def drive(self, axis: int, volts: float) -> None:
        step_v, now_s = abs(volts - self.volts[axis]), self._clock.now_s()
        if not step_v:
            return
        interval_s = now_s - self._since_s[axis]
        self.steps += 1
        self.peak_v = max(self.peak_v, abs(volts))
        self.peak_step_deg = max(self.peak_step_deg, step_v * self._optical_deg_per_v)
        self.peak_rate_hz = max(self.peak_rate_hz, 1 / interval_s if interval_s else math.inf)
        self._from_deg[axis] = self._angle_deg(axis, now_s)
        self.volts[axis], self._since_s[axis] = volts, now_s

    def _target_deg(self, axis: int) -> float:
        volts = self.volts[axis] - self._offsets_v[axis]
        return self._signs[axis] * volts * self._optical_deg_per_v

    def _angle_deg(self, axis: int, time_s: float) -> float:
        target_deg, elapsed_s = self._target_deg(axis), max(time_s - self._since_s[axis], 0.0)
        error_deg = self._from_deg[axis] - target_deg
        knee_deg = min(abs(error_deg), self._speed_deg_per_s * self._lag_s)
        slewing_s = (abs(error_deg) - knee_deg) / self._speed_deg_per_s
        if elapsed_s < slewing_s:
            left_deg = abs(error_deg) - self._speed_deg_per_s * elapsed_s
        else:
            left_deg = self._lag_s and knee_deg * math.exp((slewing_s - elapsed_s) / self._lag_s)
        return target_deg + math.copysign(left_deg, error_deg)
