"""The pulse that a configuration names."""

from collections.abc import Mapping
from pathlib import Path

from lidarctl.model.arrays import Array
from lidarctl.model.config import Config, settled
from lidarctl.model.errors import InputError
from lidarctl.model.pulse import Pulse
from lidarctl.storage.files import read_arrays


def read_pulse(path: Path, step_s: float) -> Pulse:
    arrays = read_arrays(path)
    if len(arrays) != 1:
        raise InputError(f"{path} holds {len(arrays)} arrays. A pulse file holds one.")
    return Pulse.measured(next(iter(arrays.values())), step_s)


def configured_pulse(config: Config, stored: Mapping[str, Array] | None = None) -> Pulse:
    """`stored` is a run's inputs, which stand in for the file."""
    laser = config.laser
    if stored and "pulse/shares" in stored:
        return Pulse(stored["pulse/shares"], *map(float, stored["pulse/step_and_start_s"]))
    if laser.pulse_file:
        return read_pulse(laser.pulse_file, settled(laser.pulse_bin_ps) / 1e12)
    return Pulse.gaussian(laser.pulse_sigma_ps / 1e12)
