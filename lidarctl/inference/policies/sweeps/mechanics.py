"""How fast the mirrors can get from one place to another."""

import math
from typing import NamedTuple

from lidarctl.model.geometry import Grid, Pointing
from lidarctl.model.jit import inner
from lidarctl.model.sweeps import SweepLimits

_MARGIN = 0.99
_BLUR_PIXELS = 0.4
_RUN_IN_LAGS = 2
_LINE_DEG = 0.01  # Less than a beam's width.


class Mechanics(NamedTuple):
    """In seconds, and in degrees as they are commanded."""

    sample_s: float
    speed: float
    acceleration: float
    gentle: float
    """The acceleration inside a stroke. Mirrors follow it as if only delayed, whatever their
    damping, to within `_BLUR_PIXELS`."""
    three_turns_s: float
    turn_s: float
    """Between two strokes, typically."""
    lag_s: float
    run_in_s: float
    """At a steady speed before a stroke, so that the servo's error from the turn dies down."""
    shortest_dwell_s: float
    left_deg: float
    """The centre of column 0 in row 0."""
    top_deg: float
    column_deg: float
    row_deg: float
    """Negative, as y points up."""
    row_shift_deg: float
    """Of x from one row to the next, which makes up for a skew of the mirrors."""

    @property
    def overshoot_deg(self) -> float:
        """How far past the outer pixels' centres a turn can take the beam."""
        speed = self.column_deg / self.shortest_dwell_s
        return self.column_deg / 2 + speed * self.run_in_s + speed**2 / (2 * self.acceleration)

    def longest_move_s(self, distance_deg: float) -> float:
        """From rest to a stroke this far away, and to rest again after it."""
        stroke_speed = self.column_deg / self.shortest_dwell_s
        peak = min(math.sqrt(distance_deg * self.acceleration), self.speed)
        ramps_s = (peak + 3 * stroke_speed) / self.acceleration
        return distance_deg / peak + ramps_s + self.three_turns_s + 2 * self.run_in_s


def mechanics_for(
    limits: SweepLimits, grid: Grid, pointing: Pointing, lag_s: float, lag_error_s: float
) -> Mechanics:
    (x_deg, y_deg), (top, left, bottom, right) = grid.angles_deg(), grid.region
    left_deg, top_deg = pointing.command_deg(x_deg[0], y_deg[0])
    column_deg = grid.fov_x_deg * (right - left) / grid.columns / pointing.gain_x
    if grid.columns == 1:  # A vertical line, which has no row to glide along.
        column_deg = min(column_deg, _LINE_DEG)
    speed, acceleration = _MARGIN * limits.speed_deg_per_s, _MARGIN * limits.acceleration_deg_per_s2
    dwell_s = max(column_deg / speed, 2 * limits.sample_s, 4 * lag_error_s)
    shift_deg, row_deg = pointing.command_deg(0.0, grid.fov_y_deg * (bottom - top) / grid.rows)
    # That error falls by a factor e within `_RUN_IN_LAGS`, and must end up small beside a pixel.
    error_pixels = acceleration * lag_s**2 / 2 / min(column_deg, row_deg)
    run_in_s = max(lag_s * (1 + _RUN_IN_LAGS * math.log(max(error_pixels, 1))), 3 * limits.sample_s)
    return Mechanics(
        sample_s=limits.sample_s,
        speed=speed,
        acceleration=acceleration,
        gentle=min(2 * _BLUR_PIXELS * column_deg / max(lag_s, 1e-6) ** 2, acceleration),
        three_turns_s=2 / limits.turns_per_s + 3 * limits.sample_s,
        turn_s=max(1.5 * column_deg / dwell_s / acceleration, 0.7 / limits.turns_per_s) + run_in_s,
        lag_s=lag_s,
        run_in_s=run_in_s,
        shortest_dwell_s=dwell_s,
        left_deg=left_deg,
        top_deg=top_deg,
        column_deg=column_deg,
        row_deg=-row_deg,
        row_shift_deg=-shift_deg,
    )


@inner
def quickest_s(mechanics: Mechanics, distance: float, before: float, after: float) -> float:
    """The least time to cover a distance, with these speeds before and after."""
    acceleration, top = mechanics.acceleration, mechanics.speed
    if distance < (before + after) * abs(after - before) / (2 * acceleration):
        distance, before, after = -distance, -before, -after
    peak = math.sqrt(max(acceleration * distance + (before**2 + after**2) / 2, 0.0))
    cruise_s = max(peak**2 - top**2, 0.0) / (acceleration * top)
    return max((2 * min(peak, top) - before - after) / acceleration + cruise_s, 0.0)
