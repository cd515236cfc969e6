"""The four device interfaces, and what passes through them.

A backend is a function `create(config, context) -> device`, registered in the entry-point group
`lidarctl.tcspc`, `lidarctl.delayer`, `lidarctl.detector` or `lidarctl.scanner`. Creating a device
touches no hardware; `open` does. Failures raise `DeviceError`, or `TransientDeviceError` where
`recover` and a retry may help. Every call returns or raises within a deadline.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from lidarctl.model.arrays import Array, Counts, Ints
from lidarctl.model.clock import Clock
from lidarctl.model.errors import InputError
from lidarctl.model.sweeps import Sweeper

DetectorMode: TypeAlias = Literal["gated", "free-running"]


@dataclass(frozen=True)
class Request:
    """Something that only a person at the bench can do."""

    action: Literal[
        "gated", "free-running", "block-laser", "unblock-laser", "cover-detector",
        "uncover-detector", "place-target", "remove-target",
    ]  # fmt: skip
    message: str
    distance_m: float | None = None


Operator: TypeAlias = Callable[[Request], None]
"""Returns once the request has been carried out, or raises `Cancelled`."""


@dataclass(frozen=True)
class DeviceContext:
    """What a backend gets besides the configuration."""

    clock: Clock
    operator: Operator


@dataclass(frozen=True)
class CountRates:
    sync_hz: float
    photons_hz: float


@dataclass(frozen=True)
class TimeTags:
    """Every photon of one measurement, in order of arrival."""

    pulse: Ints
    """Laser pulses since the measurement began."""
    code: Array
    """Time since that pulse as uint16; code i covers `[i, i + 1) × resolution_s`."""
    resolution_s: float
    elapsed_s: float
    records: Counts | None = None
    """The PicoHarp T3 records as read, where the device has them."""


@dataclass(frozen=True)
class Histogram:
    """One measurement in histogram mode: photons per code, without their order."""

    counts: Counts
    resolution_s: float
    elapsed_s: float


class Device(ABC):
    """An instrument with a connection."""

    @abstractmethod
    def open(self) -> None:
        """Connect and apply the configuration. A failed attempt leaves nothing open."""

    @abstractmethod
    def close(self) -> None:
        """Release the instrument, even if restoring it fails. Safe to repeat."""

    @property
    @abstractmethod
    def identity(self) -> str:
        """Model and serial number, the same every time this unit is open."""

    def recover(self) -> None:
        """Become usable again after a `TransientDeviceError`.

        The caller then sets the delay, output, mode or position again.
        """
        self.close()
        self.open()

    def warnings(self) -> list[str]:
        """What the operator should know about the open instrument, each with its fix."""
        return []


class Tcspc(Device):
    """Times photons against the laser's sync."""

    buffer_records: int = 2**62
    """Photons that a measurement can hold however slowly they are read."""

    @abstractmethod
    def measure(
        self, duration_ms: int, cancelled: Callable[[], bool] = lambda: False
    ) -> TimeTags | Histogram:
        """Run one measurement to its end and return all of it, and nothing of any other.

        Raises `TransientDeviceError` if photons may have been lost, and `Cancelled` soon after
        `cancelled()` turns true. The measurement is stopped on every way out.
        """

    @abstractmethod
    def stop(self) -> None:
        """End any measurement. Harmless when none runs."""

    @abstractmethod
    def rates(self) -> CountRates:
        """The rate meters, which may lag by their gate time."""

    def warnings(self) -> list[str]:
        """What the instrument finds wrong with its inputs."""
        return []


class Delayer(Device):
    """Delays the laser's sync to trigger the detector's gate."""

    @property
    @abstractmethod
    def max_delay_ps(self) -> int:
        """The longest delay that this unit accepts."""

    @abstractmethod
    def set_delay(self, delay_ps: int) -> int:
        """Move the gate, and return the delay really applied."""

    @abstractmethod
    def set_output(self, enabled: bool) -> None:
        """Start or stop triggering the gate."""

    def temperature_c(self) -> float | None:
        """Of the delay line, where the unit reports it."""
        return None


class GatedDetector(Device):
    """A SPAD that is armed by a gate, or runs freely."""

    @abstractmethod
    def set_mode(self, mode: DetectorMode) -> None:
        """Return once the detector is in this mode, asking the operator if need be."""

    @property
    @abstractmethod
    def gate_width_s(self) -> float:
        """How long a gate stays open if no photon comes."""

    @property
    @abstractmethod
    def hold_off_s(self) -> float:
        """How long the detector is blind after a photon."""


class Scanner(Device):
    """Steers the beam. Angles are optical: x to the right (first mirror), y up (second)."""

    @abstractmethod
    def check_reach(self, x_deg: float, y_deg: float) -> None:
        """Raise `InputError` if the mirrors cannot point there. Works before `open`."""

    @abstractmethod
    def move_to(self, x_deg: float, y_deg: float) -> None:
        """Command a move within the mirrors' limits. They may still be settling on return."""

    @abstractmethod
    def wait_settled(self) -> None:
        """Return once the last move has settled."""

    @abstractmethod
    def park(self) -> None:
        """Go to the rest position within the mirrors' limits, and settle."""

    def sweeper(self) -> Sweeper:
        """The optional ability to play clocked waveforms. Moves nothing, and works before `open`.

        Raises `InputError` with the reason where this scanner can only step.
        """
        raise InputError("This scanner's driver plays no clocked waveforms.")
