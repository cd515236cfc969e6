"""The result of a calibration step, and its errors. The report and the wizard both show them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.errors import RunError

Z95 = 1.96
"""Standard deviations to either side in a 95 % interval, as which every ± is reported."""


class StepFailed(RunError):
    """The measurement cannot be used. The instruments are fine, and other steps may go on."""


class StepSkipped(RunError):
    """The step needs a person, a setting or an earlier result that is not there."""


class StepNeedless(StepSkipped):
    """This rig has no use for the step, so a calibration is complete without it."""


@dataclass(frozen=True, eq=False)
class Series:
    label: str
    x: Array
    y: Array
    style: Literal["line", "points", "guide", "bars"] = "line"

    def with_mean(self, mean: float) -> list["Series"]:
        return [self, Series("mean", self.x, np.full(len(self.x), mean), "guide")]


@dataclass(frozen=True, eq=False)
class Plot:
    """Curves, or an image over the field of view."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series] = ()
    x_names: Sequence[str] = ()
    """Tick labels that replace the numbers at x = 0, 1, 2..."""
    log: bool = False
    """Whether both axes are logarithmic."""
    image: Array | None = None
    """Row 0 on top."""
    extent: tuple[float, float, float, float] = (0, 1, 0, 1)
    """The image's left, right, bottom and top."""


@dataclass(frozen=True, eq=False)
class Outcome:
    values: dict[str, Any]
    """The fields of `Calibration` that the step has measured."""
    details: dict[str, Any]
    """Uncertainties and the like, for the step's own table in the calibration file."""
    lines: dict[str, str]
    """The result for people, by label."""
    plots: list[Plot]
    warnings: list[str] = field(default_factory=list)


ProgressListener: TypeAlias = Callable[[float, Callable[[], list[Plot]]], None]
"""Gets the share done, and a function that it may call at once for the plots so far."""
