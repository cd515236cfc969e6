"""The sheet for the angles, put up as a person would: a little off centre, turned and tilted."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from lidarctl.model.arrays import Floats
from lidarctl.model.geometry import Grid, rays
from sim_devices.emulators import returns
from sim_devices.emulators.returns import PS_PER_M, SceneView

_YAW_PITCH_ROLL_DEG = 4.0, -3.0, 2.0
_OFF_CENTRE = 0.04, -0.03  # Shares of its width and height.
_BEAM_SIGMA_M = 1.5e-3  # Which blurs its edges.
_CLEAR_M = 0.25  # What is less than this behind it has been moved away.


class Sheet:
    """A rectangle, which the beam at the frame's centre meets at `distance_m`."""

    def __init__(
        self, grid: Grid, distance_m: float, size_m: tuple[float, float], signal_per_pulse: float
    ) -> None:
        self._spacing_m, self._size_m = grid.mirror_spacing_m, np.array(size_m)
        self._distance_m, self._signal = distance_m, signal_per_pulse
        facing = Rotation.from_euler("yx", (grid.centre_x_deg, -grid.centre_y_deg), degrees=True)
        askew = Rotation.from_euler("yxz", _YAW_PITCH_ROLL_DEG, degrees=True)
        self._axes = (facing * askew).as_matrix().T
        """Along its width, along its height, and its normal."""
        origin, direction = self._ray(grid.centre_x_deg, grid.centre_y_deg)
        off_m = (self._size_m * _OFF_CENTRE) @ self._axes[:2]
        self._centre_m = origin + distance_m * direction + off_m

    def _ray(self, x_deg: float, y_deg: float) -> tuple[Floats, Floats]:
        return rays(np.array(x_deg), np.array(y_deg), self._spacing_m)

    def before(self, scene: SceneView, x_deg: float, y_deg: float) -> SceneView:
        """What a beam sees that has come to rest in this direction, as a view of one cell."""
        (origin, direction), normal = self._ray(x_deg, y_deg), self._axes[2]
        range_m = (self._centre_m - origin) @ normal / (direction @ normal)
        on_sheet_m = self._axes[:2] @ (origin + range_m * direction - self._centre_m)
        inside = (self._size_m / 2 - np.abs(on_sheet_m)) / _BEAM_SIGMA_M
        share = math.prod(math.erfc(-sigmas / math.sqrt(2)) / 2 for sigmas in inside)
        behind, cell = returns.cell_at(scene, x_deg, y_deg), np.zeros(scene.cells.shape[2])
        cell[returns.AMBIENT] = behind[returns.AMBIENT]
        cell[returns.DELAY], cell[returns.SIGNAL] = range_m * PS_PER_M, share * self._signal
        if behind[returns.DELAY] > (self._distance_m + _CLEAR_M) * PS_PER_M:
            cell[returns.SECOND_DELAY] = behind[returns.DELAY]
            cell[returns.SECOND_SIGNAL] = (1 - share) * behind[returns.SIGNAL]
        everywhere = scene.x_borders_deg[[0, -1]], scene.down_borders_deg[[0, -1]]
        return SceneView(*everywhere, cell.reshape(1, 1, -1), np.zeros(3))
