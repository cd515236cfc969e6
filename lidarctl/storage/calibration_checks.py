"""Whether a calibration serves a scan, and what the scan should say of it."""

from typing import Literal

from lidarctl.model.config import Config
from lidarctl.model.errors import InputError
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.calibration_settings import (
    DEPENDENCES,
    Stale,
    dropped_notices,
    reasons_for,
    shifted,
    stale_values,
    stale_without_record,
    steps_for,
    without,
)
from lidarctl.storage.shell import command_line


def calibration_of(config: Config) -> Calibration | None:
    """The file that a configuration names, as it is. Refuses one that does not serve its scan."""
    if not config.rig.calibration:
        return None
    calibration = Calibration.load(config.rig.calibration)
    for_scan(calibration, config)
    if config.rig.kind != "ideal":
        _refuse(stale_without_record(calibration, config), config)
    return calibration


def for_scan(calibration: Calibration, config: Config) -> tuple[Calibration, list[str]]:
    """The calibration as a scan with these settings may use it, and all its warnings for that scan.

    Raises `InputError` if depths would rest on a value that was measured with other settings.
    """
    calibration.check_timing(config.timing())
    if config.rig.kind == "ideal":  # It has no such settings, and refuses any instrument's file.
        return calibration, []
    stale, needed = stale_values(calibration, config), _steps_that_depths_need(config)
    _refuse([each for each in stale if DEPENDENCES[each.name].step in needed], config)
    calibration, warnings = shifted(without(calibration, stale), config)
    warnings += dropped_notices(stale)
    # `calibration_of` refuses this for a new scan, but a run that was begun so may be finished.
    if doubtful := stale_without_record(calibration, config):
        warnings.append(
            f"The calibration is for other settings: {reasons_for(doubtful)}. Depths may be sure "
            "yet wrong. Calibrate again, and start a new scan."
        )
    if config.sweeps:
        warnings += ringing_warnings(calibration.mirror_damping)
    return calibration, warnings


def ringing_warnings(mirror_damping: float | None) -> list[str]:
    if mirror_damping is None:
        return []
    return [
        f"The first mirror's servo rings: its damping is about {mirror_damping:g}, and should be "
        "0.7. A sweep may then put edges a few pixels off, and be sure of them. Have the servo "
        "tuned for more damping, and calibrate the lag again. Until then use --motion step, or "
        "lower scanner.max_acceleration_deg_per_ms2 to 1, which leaves fewer such pixels."
    ]


def examine_calibration(
    config: Config, identities: dict[str, str]
) -> tuple[Literal["ok", "warning"], str] | None:
    """For `doctor`: raises or warns as a scan would. `identities` are those of the open devices."""
    if not (calibration := calibration_of(config)):
        return None
    calibration.check_devices(calibration.devices | identities)
    if warnings := for_scan(calibration, config)[1]:
        return "warning", " ".join(warnings)
    unchecked = "" if calibration.settings else "; it does not record its settings"
    return "ok", f"{config.rig.calibration} of {calibration.created[:10]} fits this rig{unchecked}"


def _steps_that_depths_need(config: Config) -> set[str]:
    """The other steps give times and starting values, which a scan finds out for itself."""
    steps = {"dead-time", "pulse", "background", "angles"}
    if config.acquisition.gating != "free-running":
        steps.add("gate")
    if config.sweeps:
        steps.add("lag")
    return steps


def _refuse(stale: list[Stale], config: Config) -> None:
    if stale:
        file, steps = config.rig.calibration or "FILE", ",".join(steps_for(stale))
        raise InputError(
            f"The calibration is for other settings: {reasons_for(stale)}. Go back to those, or "
            "measure again, with these settings and: "
            + command_line("lidarctl", "calibrate", "--update", file, "--steps", steps)
        )
