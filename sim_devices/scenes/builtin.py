"""The built-in scenes: four after the paper's, and five for testing."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lidarctl.model.arrays import Array, Floats
from lidarctl.model.config import Config
from lidarctl.model.config.scan import MAX_SIDE_PIXELS
from lidarctl.model.geometry import WHOLE_FRAME, Grid
from sim_devices.scenes.scene import DEFAULT_AMBIENT_PER_NS, DEFAULT_SIGNAL_PER_PULSE, Scene
from sim_devices.scenes.tracer import Tracer


@dataclass(frozen=True)
class _SceneSpec:
    """The frame and the light that a built-in scene is made for."""

    grid: Grid
    signal: float
    ambient: float
    sky_share: float
    seed: int

    def even(self, depth_m: Array, **others: Array | float) -> Scene:
        return Scene.of(
            depth_m, signal_per_pulse=self.signal, ambient_per_ns=self.ambient, **others
        )

    def shaded(self, tracer: Tracer, falloff: Floats | float = 1.0) -> Scene:
        """A bright surface returns more of the laser and more of the sun."""
        return Scene.of(
            tracer.depth_m(),
            signal_per_pulse=self.signal * tracer.brightness * falloff,
            ambient_per_ns=self.ambient * (0.6 + 0.4 * tracer.brightness),
        )


def _leaf(tracer: Tracer, base: Floats, angle: float, length: float, tilt: Floats) -> None:
    along = np.array([np.sin(angle), np.cos(angle), tilt[0]])
    across = np.array([np.cos(angle), -np.sin(angle), tilt[1]])

    def inside(offset: Floats) -> Array:
        t = offset[..., :2] @ along[:2] / length
        return np.asarray(
            np.abs(offset[..., :2] @ across[:2]) < length * t * (1 - t) * np.abs(1.3 - 0.7 * t)
        )

    tracer.plane(base, np.cross(along, across), 1.25 + 0.4 * float(tilt[0]), inside)


def _leaves(spec: _SceneSpec) -> Scene:
    """A plant in the sun before a garden wall, with sky above."""
    tracer, shapes = Tracer(spec.grid), np.random.default_rng(5)
    tracer.plane((0, 0, 4.6), (0.9, 0, -1), inside=lambda offset: offset[..., 1] < 0.62)
    tracer.plane((0, -0.62, 0), (0, 1, 0), 1.5)
    tracer.box((-0.09, -0.62, 2.95), (-0.06, 0.25, 2.98), 1.2)
    for number in range(11):
        side, height = (-1) ** number, -0.42 + 0.064 * number
        angle = side * (1.5 - 0.115 * number) * (number < 10) + shapes.normal(0, 0.08)
        base = np.array([-0.075, height, 2.96 + shapes.uniform(-0.55, 0.45)])
        _leaf(tracer, base, angle, 0.46 - 0.017 * number, shapes.uniform(-0.7, 0.7, 2))
    tracer.ellipsoid((0.47, -0.48, 3.9), (0.15, 0.15, 0.15), 1.3)
    return spec.shaded(tracer)


def _stairs(spec: _SceneSpec) -> Scene:
    """Steps that lead away, their return falling with the square of the range."""
    tracer = Tracer(spec.grid)
    for step in range(9):
        tracer.box((-3, -2, 2.6 + 0.4 * step), (3, -0.33 + 0.135 * step, 6.3))
    tracer.box((-3, -2, 2.2), (-0.5, 0.2, 6.3), 1.2)
    return spec.shaded(tracer, np.nan_to_num((4.0 / tracer.z_m) ** 2))


def _bust(spec: _SceneSpec) -> Scene:
    """A head and shoulders on a plinth, in a light booth."""
    tracer = Tracer(spec.grid)
    tracer.plane((0, 0, 2.65), (0.25, 0, -1), 0.9)
    tracer.box((-0.15, -0.6, 1.85), (0.13, -0.28, 2.2))
    for centre, radii in (
        ((0, -0.21, 2.04), (0.25, 0.11, 0.14)),
        ((0, -0.07, 2.02), (0.06, 0.12, 0.06)),
        ((0, 0.11, 2.0), (0.115, 0.15, 0.13)),
        ((-0.01, 0.02, 1.94), (0.065, 0.06, 0.06)),
        ((-0.02, 0.09, 1.875), (0.018, 0.04, 0.04)),
        ((-0.015, 0.15, 1.9), (0.08, 0.018, 0.035)),
        ((0.115, 0.1, 2.0), (0.016, 0.035, 0.02)),
        ((-0.115, 0.1, 2.02), (0.016, 0.035, 0.02)),
    ):
        tracer.ellipsoid(centre, radii, 1.3)
    return spec.shaded(tracer)


def _office(spec: _SceneSpec) -> Scene:
    """A desk with a screen and a lamp, a chair and shelves."""
    tracer = Tracer(spec.grid)
    tracer.plane((0, 0, 6.2), (-0.35, 0, -1))
    tracer.plane((0, -0.85, 0), (0, 1, 0), 1.4)
    for low, high, albedo in (
        ((-0.75, -0.3, 4.0), (0.25, -0.26, 4.7), 1.3),
        ((-0.73, -0.85, 4.05), (-0.68, -0.3, 4.1), 1.0),
        ((-0.05, -0.85, 4.05), (0.23, -0.3, 4.65), 1.1),
        ((-0.52, -0.14, 4.4), (-0.02, 0.18, 4.44), 0.7),
        ((-0.3, -0.26, 4.44), (-0.24, -0.1, 4.48), 0.9),
        ((0.12, -0.26, 4.5), (0.145, 0.25, 4.52), 1.1),
        ((-0.42, -0.5, 3.2), (-0.12, -0.46, 3.55), 1.2),
        ((-0.42, -0.46, 3.17), (-0.12, -0.17, 3.22), 0.9),
        ((-0.29, -0.85, 3.35), (-0.25, -0.5, 3.39), 1.0),
        ((0.4, -0.85, 5.2), (0.44, 0.75, 5.7), 1.2),
        *(((0.4, y, 5.2), (1.2, y + 0.04, 5.7), 1.2) for y in (-0.45, -0.05, 0.35, 0.71)),
        ((0.48, -0.01, 5.35), (0.72, 0.24, 5.6), 1.0),
    ):
        tracer.box(low, high, albedo)
    tracer.ellipsoid((0.13, 0.3, 4.5), (0.1, 0.08, 0.1), 1.4)
    return spec.shaded(tracer)


def _random(spec: _SceneSpec) -> Scene:
    """Independent depths from 0.3 to 7.2 m."""
    draws = np.random.default_rng(spec.seed)
    depth_m = draws.uniform(0.3, 7.2, spec.grid.shape)
    return spec.even(np.where(draws.random(depth_m.shape) < spec.sky_share, np.nan, depth_m))


def _wall_at(spec: _SceneSpec, z_m: float) -> Floats:
    return np.asarray(z_m / spec.grid.rays()[1][..., 2])


def _wall(spec: _SceneSpec) -> Scene:
    """A flat wall, square to the axis at 3 m."""
    return spec.even(_wall_at(spec, 3.0))


def _poles(spec: _SceneSpec) -> Scene:
    """Poles one pixel wide at 1.5 to 4 m, before a wall at 5 m."""
    depth_m = _wall_at(spec, 5.0)
    poles = depth_m[:, 5::11]
    poles[:] = np.random.default_rng(spec.seed).uniform(1.5, 4.0, poles.shape[1])
    return spec.even(depth_m)


def _veil(spec: _SceneSpec) -> Scene:
    """Two surfaces in each pixel: a wall at 4 m, behind a net that returns half as much."""
    return spec.even(
        _wall_at(spec, 4.0),
        second_depth_m=_wall_at(spec, 2.0),
        second_signal_per_pulse=spec.signal / 2,
    )


def _corner(spec: _SceneSpec) -> Scene:
    """Two walls that meet, with a multi-bounce tail as strong as the direct return."""
    tracer = Tracer(spec.grid)
    tracer.plane((0.1, 0, 4.5), (1, 0, -1))
    tracer.plane((0.1, 0, 4.5), (-1, 0, -1))
    return spec.even(tracer.depth_m(), tail_per_pulse=spec.signal, tail_decay_ns=1.5)


BUILT_IN: dict[str, Callable[[_SceneSpec], Scene]] = {
    build.__name__.removeprefix("_"): build
    for build in (_leaves, _stairs, _bust, _office, _random, _wall, _poles, _veil, _corner)
}


def render(config: Config) -> Scene:
    """The named scene over the whole frame, as finely as the scan's region needs."""
    grid, settings = config.grid(), config.scene
    top, left, bottom, right = grid.region
    frame = dataclasses.replace(
        grid,
        rows=max(min(round(grid.rows / (bottom - top)), MAX_SIDE_PIXELS // 4), grid.rows),
        columns=max(min(round(grid.columns / (right - left)), MAX_SIDE_PIXELS // 4), grid.columns),
        region=WHOLE_FRAME,
    )
    signal, ambient = settings.signal_per_pulse, settings.ambient_per_ns
    spec = _SceneSpec(
        frame,
        DEFAULT_SIGNAL_PER_PULSE if signal is None else signal,
        DEFAULT_AMBIENT_PER_NS if ambient is None else ambient,
        settings.sky_share,
        config.scan.seed,
    )
    return BUILT_IN[settings.source.lower()](spec)
