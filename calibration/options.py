"""The choices that an operator makes for a calibration."""

from dataclasses import dataclass

from lidarctl.model.errors import InputError

DEFAULT_TARGET_M = 2.0
TARGET_LIMITS_M = (0.01, 1000.0)  # Wide: they catch only slips, such as a distance in mm.
DEFAULT_SHEET_MM = (420.0, 297.0)  # A3, on its side.
SHEET_LIMITS_MM = (20.0, 5000.0)
MAX_MAP_SIDE = 32  # A thousand points, which take up to a minute of light.


@dataclass(frozen=True)
class Options:
    target_m: float | None = None
    """Range of the flat target. With no operator, giving it declares that the target is there."""
    block_laser: bool = False
    """Measure ambient light with the beam blocked, rather than by leaving out the return."""
    map_side: int = 5
    """Points along each side of the ambient map; 0 for none."""
    signal_per_pulse: float | None = None
    """The signal, in photons a pulse, that the advice is for. By default the measured one."""
    sheet_mm: tuple[float, float] | None = None
    """Width and height of the sheet for the angles. If it is given, the step fails without one."""

    def __post_init__(self) -> None:
        low, high = TARGET_LIMITS_M
        if self.target_m is not None and not low <= self.target_m <= high:
            raise InputError(
                f"The target's distance is {self.target_m:g} m. Give it in metres, from {low:g} "
                f"to {high:g}."
            )
        low, high = SHEET_LIMITS_MM
        sheet_mm = DEFAULT_SHEET_MM if self.sheet_mm is None else self.sheet_mm
        if len(sheet_mm) != 2 or not all(low <= side_mm <= high for side_mm in sheet_mm):
            raise InputError(
                f"The sheet's size is {sheet_mm}. Give its width and height in millimetres, each "
                f"from {low:g} to {high:g}."
            )
        if not 0 <= self.map_side <= MAX_MAP_SIDE:
            raise InputError(
                f"The ambient map has 0 to {MAX_MAP_SIDE} points a side, not {self.map_side}."
            )
        if self.signal_per_pulse is not None and not 1e-6 <= self.signal_per_pulse <= 100:
            raise InputError(
                f"The signal is {self.signal_per_pulse:g}. Give photons a pulse, from 1e-6 to 100."
            )
