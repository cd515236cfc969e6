"""A rig takes one frame's pixels: on borrowed instruments, or in the ideal simulation."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.acquisition.bench.owner import InstrumentOwner, nobody
from lidarctl.acquisition.control import Control
from lidarctl.acquisition.events import PixelsDone
from lidarctl.inference.policies.custom import GatingFunction
from lidarctl.inference.rules import Rules, Task
from lidarctl.model.arrays import Array, Floats
from lidarctl.model.backends import load_backend
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.model.errors import InputError
from lidarctl.storage.calibration_checks import calibration_of as calibration_of
from lidarctl.storage.calibration_checks import for_scan
from lidarctl.storage.calibration_file import Calibration, pointing_of
from lidarctl.storage.prior_file import read_depth_map
from lidarctl.storage.pulse_file import configured_pulse
from lidarctl.storage.runs.contents import Header


@dataclass(frozen=True)
class RigContext:
    """What a rig's factory gets besides the configuration."""

    calibration: Calibration | None = None
    operator: Operator = nobody
    stored: Mapping[str, Array] = field(default_factory=dict)
    """When resuming: `Rig.inputs()` as the run kept them, to be used instead of any file."""
    instruments: Instruments | None = None
    """To be used instead of new ones. They may be open already."""
    gating: GatingFunction | None = None
    """The researcher's own policy, where `acquisition.gating` is "function"."""
    scene: Mapping[str, Array] | None = None
    """A script's images, to be simulated instead of `scene.source`."""
    sitting: int = 0
    """When resuming: a number that differs each time, for a simulation to draw new photons by."""
    doubts: list[str] = field(default_factory=list, init=False)
    """Guesses made about files while the rig was built, to be told once it runs."""


class Rig(ABC):
    """Turns tasks into finished pixels. Creating one touches no hardware."""

    label: str
    """Says which rig this is, and whether it is simulated."""
    simulated: bool
    instruments: Instruments | None = None

    @classmethod
    def create_instruments(cls, config: Config, operator: Operator) -> Instruments | None:
        """Those of this kind of rig, not yet open, whatever the frame. The ideal rig has none."""
        return None

    def __init__(self, config: Config, context: RigContext) -> None:
        self.config = config.resolved()
        self.gating = context.gating if config.acquisition.gating == "function" else None
        self.doubts = context.doubts
        self.calibration, self.calibration_warnings = context.calibration, list[str]()
        self.timing = self.config.timing()
        self.configured_pulse = self.pulse = configured_pulse(
            config, context.stored, self.doubts.append
        )
        if self.calibration:
            calibration, self.calibration_warnings = for_scan(self.calibration, self.config)
            self.calibration = calibration
            if calibration.time_zero_ps is not None:
                time_zero_s = calibration.time_zero_ps / 1e12
                self.timing = dataclasses.replace(self.timing, time_zero_s=time_zero_s)
            if calibration.pulse:
                self.pulse = calibration.pulse.pulse()
        self.pointing = pointing_of(self.calibration)

    def require_policy(self) -> None:
        """Refuse to acquire without the function that the settings promise."""
        if self.config.acquisition.gating == "function" and not self.gating:
            raise InputError(
                'acquisition.gating is "function", which only a script can supply, and a run does '
                "not store. In Python, pass gating=your_function to lidarctl.scan or "
                "lidarctl.resume."
            )

    @abstractmethod
    def warm_up(self, rules: Rules) -> None:
        """Compile or load the kernels, so that no pixel is charged for that."""

    @abstractmethod
    def open(self, control: Control) -> None:
        """Connect, and check that the rig is as configured."""

    def with_background(self, header: Header, control: Control) -> Header:
        """Once it is open and warmed up: a new run's header, with what it has found out."""
        return header

    def close(self) -> list[str]:
        """Finish its own files, and return any problems. The owner makes the instruments safe."""
        return []

    def check_direction(self, x_deg: float, y_deg: float) -> None:
        """Raise `InputError` if `aim` cannot look there."""
        if self.instruments:
            self.instruments.scanner.check_reach(*self.pointing.command_deg(x_deg, y_deg))
        down, across = self.config.grid().place(x_deg, y_deg)
        if self.simulated and not (0 <= down <= 1 and 0 <= across <= 1):
            raise InputError(
                f"A simulated scene ends with the frame, and ({x_deg:g}°, {y_deg:g}°) lies "
                "outside. Widen scan.fov_x_deg or scan.fov_y_deg."
            )

    @abstractmethod
    def aim(self, angles_deg: tuple[float, float] | None) -> None:
        """For a stare, which steps: pixel (0, 0) is to look along these angles. None undoes it."""

    @abstractmethod
    def acquire(self, task: Task, pixels: Array, control: Control) -> Iterator[PixelsDone]:
        """Yield pixels soon after they finish. A stop raises `Cancelled` after the last of them.

        `pixels` holds the frame's results so far, and gets each new one.
        """

    def identities(self) -> dict[str, str]:
        """Of the open devices, by role."""
        return self.instruments.identities() if self.instruments else {}

    def keep_raw(self, run_path: Path) -> None:  # noqa: B027
        """Store raw records beside the run from now on, where the rig has any."""

    def inputs(self) -> dict[str, Array]:
        """What came from files, for the run to keep."""
        pulse = self.configured_pulse
        if not self.config.laser.pulse_file:
            return {}
        axis = np.array([pulse.step_s, pulse.start_s])
        return {"pulse/shares": pulse.shares, "pulse/step_and_start_s": axis}

    def truth_depth_m(self) -> Floats | None:
        """Of a simulated scene at each pixel, for error reports alone."""
        return None


def create_rig(config: Config, context: RigContext | None = None) -> Rig:
    """The rig that a configuration names, not yet open; by default with its calibration."""
    context = context or RigContext(calibration_of(config))
    rig: Rig = load_backend("rig", config.rig.kind)(config, context)
    rig.doubts = [*rig.doubts, *rig.calibration_warnings]
    return rig


def borrow_rig(owner: InstrumentOwner, config: Config, context: RigContext) -> Rig:
    """A rig on the owner's instruments. If their settings differ, it gets new ones."""
    context = dataclasses.replace(context, instruments=owner.fitting(config), operator=owner.ask)
    rig = create_rig(config, context)
    owner.adopt(rig.instruments, rig.config)
    return rig


def header_of(rig: Rig, depth_map: Mapping[str, Array] | None = None) -> Header:
    """`depth_map` stands in for what `prior.file` holds."""
    if depth_map is None:
        depth_map = read_depth_map(rig.config.prior, rig.config.grid(), rig.doubts.append)
    return Header(
        rig.config,
        rig.timing,
        rig.pulse,
        rig.label,
        rig.simulated,
        rig.calibration,
        {**rig.inputs(), **depth_map},
        rig.truth_depth_m(),
    )
