"""One scan of a benchmark, and its statistics with standard errors."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.api.run import Run
from lidarctl.api.scans import scan
from lidarctl.model.arrays import Array
from lidarctl.storage.files import as_image, read_arrays
from lidarctl.storage.runs.accuracy import wrong_pixels

SIGNAL, AMBIENT = "scene.signal_per_pulse", "scene.ambient_per_ns"
FREE_RUNNING_BASELINE: dict[str, Any] = {
    "acquisition.gating": "free-running",
    "acquisition.stop_below": 0.005,
    "prior.kind": "neighbours",
}
"""No gate, but the same estimator, prior and stopping rule as the default method."""


@dataclass(frozen=True)
class Value:
    mean: float
    unit: str
    error: float = 0.0
    """One standard error."""

    @classmethod
    def of(cls, samples: Array | list[float], unit: str, scale: float = 1.0) -> "Value":
        values = np.asarray(samples, np.float64) * scale
        if not values.size:
            return cls(math.nan, unit)
        spread = float(values.std(ddof=1)) if values.size > 1 else 0.0
        return cls(float(values.mean()), unit, spread / math.sqrt(values.size))

    @classmethod
    def percent(cls, is_true: Array) -> "Value":
        return cls.of(is_true, "%", 100)

    def __str__(self) -> str:
        if not self.error > 0:
            return f"{self.mean:.3g} {self.unit}".strip()
        digits = max(-math.floor(math.log10(self.error / 2)), 0)
        return f"{self.mean:.{digits}f} ± {self.error:.{digits}f} {self.unit}".strip()


@dataclass(frozen=True)
class Row:
    """A line of the report."""

    group: str
    name: str
    values: dict[str, Value]


class Trial:
    def __init__(self, run: Run) -> None:
        assert run.truth_depth_m is not None
        self.run = run
        self.truth_m = run.truth_depth_m
        self.is_wrong = wrong_pixels(run.table, self.truth_m)

    def wrong(self, among: Array | None = None) -> Value:
        """The share that is wrong, `among` these pixels or all."""
        return Value.percent(self.is_wrong if among is None else self.is_wrong[among])

    def precision(self) -> Value:
        """The RMS error of the depths that are not wrong."""
        right = ~self.is_wrong & np.isfinite(self.truth_m)
        squares = Value.of((self.run.depth_m - self.truth_m)[right] ** 2, "", 1e6)
        return Value(math.sqrt(squares.mean), "mm", squares.error / (2 * math.sqrt(squares.mean)))

    def exposure(self, among: Array | None = None) -> Value:
        exposure_s = self.run.exposure_s if among is None else self.run.exposure_s[among]
        ideal = self.run.config.rig.kind == "ideal"
        return Value.of(exposure_s, "µs", 1e6) if ideal else Value.of(exposure_s, "ms", 1e3)

    def rig_time(self) -> Value:
        """Rig time for each pixel. Its relative error is taken to be that of the exposure."""
        exposure, mean_ms = self.exposure(), 1e3 * self.run.account.rig_time_s / self.truth_m.size
        return Value(mean_ms, "ms", mean_ms * exposure.error / exposure.mean)


@dataclass(frozen=True)
class Benchmark:
    """What all measurements share: a scratch folder, and the options of `lidarctl bench`."""

    folder: Path
    quick: bool
    seed: int
    room: Path | None = None
    prediction: Path | None = None
    lit_room: Path | None = None
    out: Path | None = None
    """The report's folder, for plots."""

    def size(self, full: int, quick: int) -> tuple[int, int]:
        return (quick, quick) if self.quick else (full, full)

    def saved(self, name: str, **images: Any) -> Path:
        """A scratch file of a scene's or a prior's images. A number stands for an even image."""
        np.savez(path := self.folder / f"{name}.npz", **images)
        return path

    def trial(self, settings: dict[str, Any] | None = None, **flags: Any) -> Trial:
        """A scan of the random scene on the ideal rig, unless the flags say otherwise."""
        usual: dict[str, Any] = {"scene": "random", "size": self.size(96, 24), "seed": self.seed}
        out = self.folder / "trial.h5"
        return Trial(scan(out=out, overwrite=True, settings=settings, **usual | flags))


def at_half_size(path: Path) -> Array:
    """Every second row and column of the image in this file."""
    return as_image(next(iter(read_arrays(path).values())), str(path))[::2, ::2]
