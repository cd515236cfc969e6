"""Two galvo mirrors that lag behind their command voltages, and the most that was asked of them."""

import cmath
import math
import warnings
from typing import NamedTuple

import numpy as np

from lidarctl.model.arrays import Floats
from lidarctl.model.clock import Clock
from lidarctl.model.config import Config, settled
from lidarctl.model.jit import kernel
from sim_devices.emulators.truth import Truth

_SAMPLE_S = 10e-6  # The step of a simulated move, as fine as a waveform's.
_SETTLING_TIME_CONSTANTS = 16  # After these, 10^-7 of an error is left, and the path ends.
_MOST_SETTLING_SAMPLES, _MOST_JUMP_SAMPLES = 100_000, 4096  # These bound the time of computing.
_TOLERANCE = 1.005  # A factor on each limit, since the card's clock may run fast.
_SMALL_STEP_DEG = 0.1  # Optical. An eighth of the ±0.2° mechanical step that the maker rates.


class BeamPath(NamedTuple):
    """Where the beam points: straight between samples, and still before and after them."""

    start_s: float
    step_s: float
    angles_deg: Floats
    """`[axis, sample]`"""


@kernel
def _follow(
    command_deg: Floats, carry: Floats, speed: float, top_speed: float, step_s: float, out: Floats
) -> None:
    """Follow a command from `out[0]`. `carry` is the 2 × 2 step matrix of error and speed."""
    for sample in range(1, len(out)):
        target = command_deg[min(sample, len(command_deg)) - 1]
        error = out[sample - 1] - target
        move = (carry[0] - 1) * error + carry[1] * speed
        speed = min(max(carry[2] * error + carry[3] * speed, -top_speed), top_speed)
        out[sample] = out[sample - 1] + min(max(move, -top_speed * step_s), top_speed * step_s)


def _without_small_steps(steps_deg: Floats) -> Floats:
    """Smooth over the two largest one-sample jumps, if they are small. The servo follows those."""
    before, here, after = steps_deg[:-2], steps_deg[1:-1], steps_deg[2:]
    smooth_deg = np.clip(here, np.minimum(before, after), np.maximum(before, after))
    jumps_deg, result = np.abs(here - smooth_deg), steps_deg.copy()
    for _ in range(2):
        place = int(jumps_deg.argmax())
        if jumps_deg[place] <= _SMALL_STEP_DEG:
            result[place + 1], jumps_deg[place] = smooth_deg[place], 0
    return result


class Mirrors:
    """Each is a second-order servo, mounted as the configuration says."""

    def __init__(self, config: Config, truth: Truth, clock: Clock) -> None:
        scanner, self._settings, self._clock = config.scanner, config.emulator, clock
        # Holding each sample of a waveform makes half a sample of the lag.
        damping, lag_s = config.emulator.mirror_damping, truth.mirror_lag_us / 1e6
        natural = 2 * damping / max(lag_s - _SAMPLE_S / 2, 1e-6)
        spread = cmath.sqrt(damping**2 - 1 or 1e-8)
        self._poles = natural * (spread - damping), natural * (-spread - damping)
        self._optical_deg_per_v = 2 / settled(scanner.volts_per_degree)
        signs = np.array([[-1 if scanner.invert_x else 1], [-1 if scanner.invert_y else 1]])
        gains = 1 + np.array([[truth.gain_error_x], [truth.gain_error_y]])
        self._deg_per_v = signs * gains * self._optical_deg_per_v
        self._right_for_each_up = math.tan(math.radians(truth.skew_deg))
        self._offsets_v = np.array([[scanner.x_offset_v], [scanner.y_offset_v]])
        self.volts = [0.0, 0.0]
        """At the inputs of the x and y driver cards, once any waveform has ended."""
        self.path = BeamPath(0.0, _SAMPLE_S, self._to_degrees(np.zeros((2, 1))))
        self._since_s = [-math.inf, -math.inf]
        self.forget_peaks()

    def forget_peaks(self) -> None:
        self.peak_v = self.peak_step_deg = self.peak_rate_hz = 0.0
        self.steps = 0
        """Changes of either voltage on demand."""
        self.excesses: list[str] = []
        """Each time that a waveform asked too much. These are warned of too."""

    @property
    def target_deg(self) -> tuple[float, float]:
        x_deg, y_deg = self.path.angles_deg[:, -1].tolist()
        return x_deg, y_deg

    @property
    def angles_deg(self) -> tuple[float, float]:
        """Where the beam points now."""
        x_deg, y_deg = self._motion(self._clock.now_s())[0].tolist()
        return x_deg, y_deg

    def drive(self, axis: int, volts: float) -> None:
        step_v, now_s = abs(volts - self.volts[axis]), self._clock.now_s()
        if not step_v:
            return
        interval_s = now_s - self._since_s[axis]
        self.steps += 1
        self.peak_v = max(self.peak_v, abs(volts))
        self.peak_step_deg = max(self.peak_step_deg, step_v * self._optical_deg_per_v)
        self.peak_rate_hz = max(self.peak_rate_hz, 1 / interval_s if interval_s else math.inf)
        self.volts[axis], self._since_s[axis] = volts, now_s
        self.hold(self.volts, now_s)

    def hold(self, volts: list[float], from_s: float) -> None:
        """Keep these voltages from now on. No limit applies to one step or sudden stop."""
        self.volts[:] = volts
        command_deg = self._to_degrees(np.array(volts)[:, None])
        top_speed = self._settings.mirror_speed_deg_per_ms * 1e3
        distance_deg = float(np.abs(command_deg[:, 0] - self._motion(from_s)[0]).max())
        duration_s = distance_deg / top_speed + self._settling_s
        step_s = max(_SAMPLE_S, duration_s / _MOST_JUMP_SAMPLES)
        self._respond(command_deg, from_s, step_s, math.ceil(duration_s / step_s), top_speed)

    def play(self, volts: Floats, from_s: float, sample_s: float) -> None:
        """Follow a waveform, `[axis, sample]`."""
        self.volts[:] = volts[:, -1].tolist()
        settling = min(math.ceil(self._settling_s / sample_s), _MOST_SETTLING_SAMPLES)
        self._respond(self._to_degrees(volts), from_s, sample_s, settling, 1e12)

    def check_limits(self, volts: Floats, sample_s: float) -> None:
        """Warn if a waveform, from the voltages held now to rest, asks too much of a mirror."""
        self.peak_v = max(self.peak_v, float(np.abs(volts).max()))
        settings, sample_ms = self._settings, sample_s * 1e3
        for axis, held_v, course_v in zip("xy", self.volts, volts, strict=True):
            whole_v = np.concatenate([[held_v, held_v], course_v, course_v[-1:]])
            speeds = _without_small_steps(np.diff(whole_v) * self._optical_deg_per_v) / sample_ms
            moving = np.flatnonzero(np.abs(speeds) > 1e-6)
            turns = moving[1:][np.diff(speeds[moving] > 0)]
            shortest = (turns[2:] - turns[:-2]).min() if len(turns) > 2 else math.inf
            for key, asked in (
                ("mirror_speed_deg_per_ms", np.abs(speeds).max()),
                ("mirror_acceleration_deg_per_ms2", np.abs(np.diff(speeds)).max() / sample_ms),
                ("mirror_turns_per_s", 2 / (shortest * sample_s)),
            ):
                if not asked <= getattr(settings, key) * _TOLERANCE:
                    excess = f"The {axis} mirror was driven at {asked:.4g}, over emulator.{key}."
                    self.excesses.append(excess)
                    warnings.warn(excess, RuntimeWarning, stacklevel=1)

    @property
    def _settling_s(self) -> float:
        return _SETTLING_TIME_CONSTANTS / -self._poles[0].real

    def _to_degrees(self, volts: Floats) -> Floats:
        angles_deg = np.ascontiguousarray((volts - self._offsets_v) * self._deg_per_v)
        angles_deg[0] += self._right_for_each_up * angles_deg[1]
        return angles_deg

    def _motion(self, time_s: float) -> tuple[Floats, Floats]:
        """Both angles and their speeds, at a time since the last change of command."""
        start_s, step_s, angles_deg = self.path
        place = max(time_s - start_s, 0.0) / step_s
        if place >= angles_deg.shape[1] - 1:
            return angles_deg[:, -1], np.zeros(2)
        before, after = angles_deg[:, int(place)], angles_deg[:, int(place) + 1]
        return before + (after - before) * (place % 1), (after - before) / step_s

    def _respond(
        self, command_deg: Floats, from_s: float, step_s: float, settling: int, top_speed: float
    ) -> None:
        p, q = self._poles
        a, b = cmath.exp(p * step_s), cmath.exp(q * step_s)
        carry = (np.array([p * b - q * a, a - b, p * q * (b - a), p * a - q * b]) / (p - q)).real
        angles_deg = np.empty((2, command_deg.shape[1] + settling + 1))
        angles_deg[:, 0], speeds = self._motion(from_s)
        for command, speed, out in zip(command_deg, speeds, angles_deg, strict=True):
            _follow(command, carry.copy(), speed, top_speed, step_s, out)
        angles_deg[:, -1] = command_deg[:, -1]
        self.path = BeamPath(from_s, step_s, angles_deg)
