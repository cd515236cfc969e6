"""One scan of a benchmark, and its statistics with standard errors."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lidarctl.api.run import Run
from lidarctl.api.scans import scan
from lidarctl.model.arrays import Array
from lidarctl.storage.runs.accuracy import is_wrong


@dataclass(frozen=True)
class Value:
    mean: float
    error: float
    """One standard error."""
    unit: str

    @classmethod
    def of(cls, samples: Array | list[float], unit: str, scale: float = 1.0) -> "Value":
        values = np.asarray(samples, np.float64) * scale
        spread = float(values.std(ddof=1)) if values.size > 1 else 0.0
        return cls(float(values.mean()), spread / math.sqrt(values.size), unit)

    def __str__(self) -> str:
        if not self.error:
            return f"{self.mean:.3g} {self.unit}".strip()
        digits = max(-math.floor(math.log10(self.error / 2)), 0)
        return f"{self.mean:.{digits}f} ± {self.error:.{digits}f} {self.unit}".strip()


@dataclass(frozen=True)
class Figure:
    """A line of the report."""

    group: str
    name: str
    values: dict[str, Value]


class Trial:
    def __init__(self, run: Run) -> None:
        assert run.truth_depth_m is not None
        self.run = run
        self.truth_m = run.truth_depth_m
        self.is_wrong = is_wrong(run.depth_m, self.truth_m)

    def wrong(self, among: Array | None = None) -> Value:
        """Of the pixels that have a surface, unless others are named."""
        chosen = self.is_wrong[np.isfinite(self.truth_m) if among is None else among]
        return Value.of(chosen, "%", 100) if chosen.size else Value(math.nan, 0.0, "%")

    def precision(self) -> Value:
        squares = Value.of((self.run.depth_m - self.truth_m)[~self.is_wrong] ** 2, "", 1e6)
        return Value(math.sqrt(squares.mean), squares.error / (2 * math.sqrt(squares.mean)), "mm")

    def exposure(self) -> Value:
        exposure_s = self.run.exposure_s
        ideal = self.run.config.rig.kind == "ideal"
        return Value.of(exposure_s, "µs", 1e6) if ideal else Value.of(exposure_s, "ms", 1e3)

    def rig_time(self) -> Value:
        """A pixel's; its relative error is taken to be that of the exposure."""
        exposure, mean_ms = self.exposure(), 1e3 * self.run.account.rig_time_s / self.truth_m.size
        return Value(mean_ms, mean_ms * exposure.error / exposure.mean, "ms")


@dataclass(frozen=True)
class Lab:
    """Where and how large a benchmark's scans are."""

    folder: Path
    quick: bool
    seed: int

    def size(self, full: int, quick: int) -> tuple[int, int]:
        return (quick, quick) if self.quick else (full, full)

    def trial(self, settings: dict[str, Any] | None = None, **flags: Any) -> Trial:
        """Of the random scene, unless the flags say otherwise."""
        usual: dict[str, Any] = {"scene": "random", "size": self.size(96, 24), "seed": self.seed}
        out = self.folder / "trial.h5"
        return Trial(scan(out=out, overwrite=True, settings=settings, **usual | flags))
