"""The light that comes back from each direction, in tables that the photon kernel reads."""

import math
from typing import NamedTuple

import numpy as np

from lidarctl.model.arrays import Floats, Ints
from lidarctl.model.geometry import Grid
from lidarctl.model.pulse import Pulse
from lidarctl.model.timing import METRES_PER_SECOND
from sim_devices.scenes.scene import Scene

AMBIENT, DELAY, SIGNAL, SECOND_DELAY, SECOND_SIGNAL, TAIL, TAIL_DECAY = range(7)
PS_PER_M = 1e12 / METRES_PER_SECOND

# The sizes of a return's tables, which trade memory against smoothness and the time of a search.
_STEPS_PER_WIDTH, _FEWEST_STEPS, _MOST_STEPS, _SHORTCUTS = 32, 1024, 2**18, 2048
_CLEARANCE_DEG = 0.01  # Between a pixel's centre and a border: more than settled mirrors are off.
_FAR_DEG = 1e9


class ReturnShape(NamedTuple):
    """When a photon arrives from a surface at zero delay, folded into one period."""

    before: Floats
    """The cumulative distribution, at equal steps from the period's start to its end."""
    shortcuts: Ints
    """The step in which `before` passes each equal share."""


class SceneView(NamedTuple):
    """Cells of even light: the scene's elements, and a ring of them for all outside the frame."""

    x_borders_deg: Floats
    down_borders_deg: Floats
    """Of −y, so that they ascend with the rows."""
    cells: Floats
    """`[row, column, AMBIENT…]`, in photons and ps."""
    normal: Floats
    """If not zero, each delay is that of a plane with this normal, at its nearest."""


def fold(
    pulse: Pulse, period_s: float, tail_share: float = 0.0, tail_s: float = 1.0
) -> ReturnShape:
    """A share of the light may come later, in an exponential tail."""
    steps = round(min(max(period_s / pulse.fwhm_s * _STEPS_PER_WIDTH, _FEWEST_STEPS), _MOST_STEPS))
    step_s = period_s / steps
    first = math.floor(pulse.start_s / step_s)
    edges = first + np.arange(math.ceil(len(pulse.shares) * pulse.step_s / step_s) + 2)
    arriving = np.diff(pulse.share_before(edges.astype(np.float64) * step_s))
    shares = np.bincount(edges[:-1] % steps, arriving, steps)
    if tail_share:
        delays = np.exp(-np.arange(steps) * step_s / tail_s)
        late = np.fft.irfft(np.fft.rfft(shares) * np.fft.rfft(delays / delays.sum()), steps)
        shares = (1 - tail_share) * shares + tail_share * late.clip(0)
    before = np.concatenate([[0.0], np.cumsum(shares)])
    before /= before[-1]
    levels = np.arange(_SHORTCUTS + 1) / _SHORTCUTS
    shortcuts = np.minimum(np.searchsorted(before, levels, side="right") - 1, steps - 1)
    return ReturnShape(before, shortcuts.astype(np.int64))


def view_of(scene: Scene, grid: Grid) -> SceneView:
    rows, columns = scene.depth_m.shape
    cells = np.zeros((rows + 2, columns + 2, TAIL_DECAY + 1))
    cells[..., AMBIENT] = np.pad(np.maximum(scene.ambient_per_ns, 0.0), 1, "edge") / 1e3
    first, second = np.isfinite(scene.depth_m), np.isfinite(scene.second_depth_m)
    for field, present, values in (
        (DELAY, first, scene.depth_m * PS_PER_M),
        (SIGNAL, first, scene.signal_per_pulse),
        (TAIL, first, scene.tail_per_pulse),
        (TAIL_DECAY, first, np.maximum(scene.tail_decay_ns * 1e3, 1e-3)),
        (SECOND_DELAY, second, scene.second_depth_m * PS_PER_M),
        (SECOND_SIGNAL, second, scene.second_signal_per_pulse),
    ):
        cells[1:-1, 1:-1, field] = np.where(present, values, 0.0)
    (down, across), (row_under, column_under) = grid.fractions(), grid.nearest((rows, columns))
    return SceneView(
        _borders_deg(columns, across, column_under, grid.fov_x_deg) + grid.centre_x_deg,
        _borders_deg(rows, down, row_under, grid.fov_y_deg) - grid.centre_y_deg,
        cells,
        np.zeros(3),
    )


def cell_at(view: SceneView, x_deg: float, y_deg: float) -> Floats:
    row = np.searchsorted(view.down_borders_deg, -y_deg, "right") - 1
    return np.asarray(view.cells[row, np.searchsorted(view.x_borders_deg, x_deg, "right") - 1])


def with_target(
    view: SceneView, grid: Grid, distance_m: float, signal_per_pulse: float
) -> SceneView:
    """The scene hidden by a plane that faces the beam at the frame's centre."""
    cells = np.zeros_like(view.cells)
    cells[..., AMBIENT] = view.cells[..., AMBIENT]
    cells[..., DELAY], cells[..., SIGNAL] = distance_m * PS_PER_M, signal_per_pulse
    a, b = math.radians(grid.centre_x_deg), math.radians(grid.centre_y_deg)
    normal = np.array([math.sin(a), math.cos(a) * math.sin(b), math.cos(a) * math.cos(b)])
    return view._replace(cells=cells, normal=normal)


def with_edge(
    view: SceneView, edge_deg: float, distance_m: float, signal_per_pulse: float
) -> SceneView:
    """The scene with a board before it, which covers all to the left of an upright edge."""
    column = int(view.x_borders_deg.searchsorted(edge_deg))
    cells = np.insert(view.cells, column, view.cells[:, column - 1], axis=1)
    board = cells[:, :column]
    board[..., DELAY:] = 0
    board[..., DELAY], board[..., SIGNAL] = distance_m * PS_PER_M, signal_per_pulse
    borders_deg = np.insert(view.x_borders_deg, column, edge_deg)
    return view._replace(x_borders_deg=borders_deg, cells=np.ascontiguousarray(cells))


def _borders_deg(elements: int, centres: Floats, under: Ints, fov_deg: float) -> Floats:
    """The elements' borders, from the frame's centre. `under` is each pixel's element."""
    borders = np.arange(elements + 1) / elements
    # A pixel's centre often lies on the border of two elements. The last trace of mirror lag
    # must not choose between them, or the scene would differ from the ideal rig's.
    clearance = min(_CLEARANCE_DEG / fov_deg, np.diff(centres).min(initial=1.0) / 2)
    np.minimum.at(borders, under, centres - clearance)
    np.maximum.at(borders, under + 1, centres + clearance)
    borders = np.concatenate([[-_FAR_DEG], np.sort(borders), [_FAR_DEG]])
    return np.asarray((borders - 0.5) * fov_deg)
