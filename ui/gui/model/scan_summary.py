"""What a scan would do with the present settings, and how long it would take."""

import math

from calibration.forecast import expected_s
from lidarctl.acquisition.rig import calibration_of
from lidarctl.model.config import Config, settled
from lidarctl.model.durations import duration
from lidarctl.model.errors import InputError
from lidarctl.storage.runs.description import gating_in_words
from ui.gui.model.connection import has_instruments
from ui.gui.model.methods import ACCURACY, FRAME_TIME, goal_of


def method_in_force(config: Config) -> str:
    """The motion, gating, prior and stopping rule in a sentence, with each "auto" resolved."""
    resolved = config.resolved()
    acquisition, prior = resolved.acquisition, resolved.prior
    exposure = duration(settled(acquisition.exposure_us) / 1e6)
    goals = [f"doubt is {acquisition.stop_below:g}"] if acquisition.stop_below else []
    if resolved.sweeps and acquisition.stop_wrong_share:
        goals = [f"it expects {100 * acquisition.stop_wrong_share:g} % wrong"]
    goals += [f"σ is {acquisition.stop_sigma_mm:g} mm"] if acquisition.stop_sigma_mm else []
    parts = [
        *([acquisition.motion] if has_instruments(config) else []),
        gating_in_words(acquisition.gating),
        f"{prior.kind} prior" + (f" and {prior.file.name}" if prior.file else ""),
        f"until {' and '.join(goals)}, up to {exposure} a pixel"
        if goals
        else f"{exposure} a pixel",
    ]
    if time_s := acquisition.time_s:
        parts[-1] = f"{parts[-1] if goals else f'up to {exposure} a pixel'}, within {time_s:g} s"
    uncalibrated = has_instruments(config) and not config.rig.calibration
    return ", ".join(parts) + "." + " Not calibrated." * uncalibrated


def require_goal_can_be_met(config: Config) -> None:
    if config.acquisition.time_s and not config.sweeps:
        raise InputError(
            "Only a sweep can keep to a time for the frame. Choose a method again, or set "
            "acquisition.motion to sweep on the emulated or the real rig."
        )


def expected_time(config: Config, frames: int, took_s: float | None = None) -> str:
    """The scan's duration in words. It reads the calibration file, so call it on a worker.

    `took_s` is what a frame with these settings has taken, which beats any forecast.
    """
    if took_s and frames == 1:
        return f"The last such scan took {duration(took_s, 2)} of rig time"
    if has_instruments(config) and (frame_s := expected_s(config, calibration_of(config))):
        if config.acquisition.time_s and goal_of(config) == FRAME_TIME:
            return f"{duration(frames * config.acquisition.time_s, 2)} of rig time"
        bound = "About" if config.rig.calibration else "At a guess,"
        more = "; longer if it sees sky" * (goal_of(config) == ACCURACY)
        return f"{bound} {duration(frames * frame_s, 2)} of rig time{more}"
    acquisition, pixels = config.resolved().acquisition, math.prod(config.grid().shape)
    total_s = frames * pixels * settled(acquisition.exposure_us) / 1e6
    bound = "At most " if acquisition.stop_below else ""
    return f"{bound}{duration(total_s, 2)} of rig time"
