"""Wrong pixels against rig time, for whole frames: our sweep, the best raster, and stepping."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.acquisition.events import Event, Progress
from lidarctl.acquisition.rig import RigContext
from lidarctl.api.run import Run
from lidarctl.api.scans import controller_for
from lidarctl.model.arrays import Floats
from lidarctl.storage.flags import configure
from lidarctl.storage.runs.accuracy import wrong_pixels
from sim_devices.scenes import load_scene
from ui.bench.trial import Benchmark, Row, Value, at_half_size

Images = dict[str, Floats]
_GOAL = 0.01  # The share of wrong pixels at which times are compared.
_STEPPED_SHARE = 8  # Stepping takes one column in so many, from the middle, and its time is scaled.
_RASTER_GROWTH, _SHORTEST_DWELL_US, _LONGEST_DWELL_US = 1.6, 45.0, 30_000
_FIRST_RASTER_SHARE = 0.3  # Of the time that our sweep takes, in light.


@dataclasses.dataclass(frozen=True)
class Curves:
    """Each is `[point, rig time in s | wrong share]`."""

    scene: str
    sweep: Floats
    raster: Floats
    stepping: Floats


def open_room(room_m: Floats) -> Images:
    """The top third of a room of 112 × 112 pixels is sky, with a faint sign and a wire in it."""
    depth_m, signal = room_m.copy(), np.full(room_m.shape, 0.15)
    depth_m[:37] = np.nan
    depth_m[10:24, 70:84], signal[10:24, 70:84], depth_m[30] = 6.3, 0.04, 4.4
    return {"depth_m": depth_m, "signal_per_pulse": signal}


def _images(source: str | Path, side: int) -> Images:
    scene, config = load_scene(configure(scene=source, size=side), RigContext())
    names = ("depth_m", "signal_per_pulse", "ambient_per_ns")
    return {name: config.grid().resample(getattr(scene, name)) for name in names}


def _scenes(bench: Benchmark) -> Iterator[tuple[str, Images]]:
    side = bench.size(112, 16)[0]
    yield "Stairs", _images("stairs", side)
    if bench.quick:
        return
    yield "Leaves", _images("leaves", side)
    if bench.lit_room:
        yield "The lit room", _images(bench.lit_room, side)
    if not bench.room:
        yield "The office", _images("office", side)
        return
    room_m = at_half_size(bench.room)
    yield "The room", {"depth_m": room_m}
    if room_m.shape == (side, side):
        yield "The open room", open_room(room_m)
    for signal in (0.05, 0.015):
        faint = {"depth_m": room_m, "signal_per_pulse": np.full(room_m.shape, signal)}
        yield f"The room at signal {signal}", faint


def _point(run: Run) -> tuple[float, float]:
    assert run.truth_depth_m is not None
    wrong = wrong_pixels(run.table, run.truth_depth_m) | ~run.scanned
    return run.account.rig_time_s, float(wrong.mean())


def _scan(bench: Benchmark, images: Images, **flags: Any) -> Floats:
    """Its points as it goes. The last is of the finished run."""
    usual: dict[str, Any] = {
        "rig": "emulated",
        "motion": "sweep",
        "seed": bench.seed,
        "overwrite": True,
    }
    controller = controller_for(None, out=bench.folder / "frame.h5", scene=images, **usual | flags)
    points = []

    def note(event: Event) -> None:
        if isinstance(event, Progress) and controller.result:
            points.append(_point(controller.result))

    controller.subscribe(note)
    points.append(_point(controller.run()))
    return np.array(points)


def _rasters(bench: Benchmark, images: Images, sweep_s: float) -> Floats:
    """Free-running with our belief, at dwells on either side of the one that reaches the goal."""

    def raster(dwell_us: float) -> Floats:
        flags = {"gating": "free-running", "prior": "neighbours", "exposure_us": dwell_us}
        return np.asarray(_scan(bench, images, **flags)[-1])

    first_us = _FIRST_RASTER_SHARE * sweep_s / images["depth_m"].size * 1e6
    longest_us = shortest_us = max(first_us, _SHORTEST_DWELL_US)
    points = [raster(longest_us)]
    while points[-1][1] > _GOAL and (longest_us := longest_us * _RASTER_GROWTH) < _LONGEST_DWELL_US:
        points.append(raster(longest_us))
    while points[0][1] <= _GOAL and shortest_us > _SHORTEST_DWELL_US:
        shortest_us = max(shortest_us / _RASTER_GROWTH, _SHORTEST_DWELL_US)
        points.insert(0, raster(shortest_us))
    return np.array(points)


def _stepping(bench: Benchmark, images: Images) -> Floats:
    columns = images["depth_m"].shape[1]
    width = max(columns // _STEPPED_SHARE, 1)
    part = np.s_[:, (columns - width) // 2 : (columns + width) // 2]
    field = {"scan.fov_x_deg": 20 * width / columns, "scan.fov_y_deg": 20}
    middle = {name: image[part] for name, image in images.items()}
    return _scan(bench, middle, motion="step", settings=field) * (columns / width, 1)


def time_to_goal_s(points: Floats) -> float:
    """Between the points on either side of it, on logarithmic axes. NaN if it is never reached."""
    if points[-1, 1] > _GOAL:
        return math.nan
    if not (above := np.flatnonzero(points[:, 1] > _GOAL)).size:
        return float(points[0, 0])
    (later_s, less), (earlier_s, more) = np.log(points[[above[-1] + 1, above[-1]]] + 1e-5)
    return math.exp(np.interp(math.log(_GOAL), [less, more], [later_s, earlier_s]))


def frames(bench: Benchmark) -> Iterator[Row]:
    curves = []
    for name, images in _scenes(bench):
        seeds = range(bench.seed, bench.seed + (1 if bench.quick else 3))
        sweeps = [_scan(bench, images, seed=seed) for seed in seeds]
        raster, stepping = _rasters(bench, images, sweeps[0][-1, 0]), _stepping(bench, images)
        curves.append(Curves(name, sweeps[0], raster, stepping))
        values = {
            "sweep, to its stop": Value.of([points[-1, 0] for points in sweeps], "s"),
            "wrong then": Value.of([points[-1, 1] for points in sweeps], "%", 100),
            "sweep, to 1 % wrong": Value.of([time_to_goal_s(points) for points in sweeps], "s"),
            "best raster, to 1 % wrong": Value(time_to_goal_s(raster), "s"),
            "stepping": Value(float(stepping[-1, 0]), "s"),
        }
        yield Row("Rig time of a frame", name, values)
    if bench.out:
        draw(curves, bench.out / "frames.png")


def draw(curves: list[Curves], path: Path) -> None:
    from matplotlib.figure import Figure  # Slow to import.

    columns = min(len(curves), 4)
    rows = math.ceil(len(curves) / columns)
    figure = Figure(figsize=(max(3.2 * columns, 5), 2.8 * rows + 0.4), layout="constrained")
    for number, each in enumerate(curves):
        axes = figure.add_subplot(rows, columns, number + 1, title=each.scene)
        for points, style, label in (
            (each.sweep, "-", "Our sweep, as it goes"),
            (each.raster, "o", "The best raster, one scan each"),
            (each.stepping, "--", "Stepping, as it goes"),
        ):
            axes.loglog(points[:, 0], np.maximum(100 * points[:, 1], 0.1), style, label=label)
        axes.axhline(100 * _GOAL, color="0.8", zorder=0)
        axes.set(
            xlabel="Rig time (s)", ylabel="Wrong pixels (%)", xlim=(0.3, None), ylim=(0.09, 110)
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)
    figure.savefig(path, dpi=100)
