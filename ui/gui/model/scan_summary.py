"""What a scan would do with the present settings, and how long it would take."""

import math

from calibration.forecast import expected_s
from lidarctl.acquisition.rig import calibration_of
from lidarctl.model.config import Config, settled
from lidarctl.model.durations import duration
from ui.gui.model.connection import has_instruments


def method_in_force(config: Config) -> str:
    """The motion, gating, prior and stopping rule in a sentence, with each "auto" resolved."""
    resolved = config.resolved()
    acquisition, prior = resolved.acquisition, resolved.prior
    exposure = duration(settled(acquisition.exposure_us) / 1e6)
    goals = [f"doubt {acquisition.stop_below:g}"] if acquisition.stop_below else []
    if resolved.sweeps and acquisition.stop_wrong_share:
        goals = [f"{acquisition.stop_wrong_share:.1%} expected wrong"]
    goals += [f"{acquisition.stop_sigma_mm:g} mm"] if acquisition.stop_sigma_mm else []
    parts = [
        *([acquisition.motion] if has_instruments(config) else []),
        str(acquisition.gating),
        f"{prior.kind} prior" + (f" and {prior.file.name}" if prior.file else ""),
        f"stop at {' and '.join(goals)}, or {exposure}" if goals else f"{exposure} every pixel",
    ]
    if time_s := acquisition.time_s:
        parts[-1] = f"{parts[-1] if goals else f'up to {exposure} a pixel'}, within {time_s:g} s"
    return ", ".join(parts) + "."


def switched_off(config: Config) -> str:
    """A warning if choosing a gating policy has turned off the default prior or stopping rule."""
    resolved = config.resolved()
    lost = {
        "prior": config.prior.kind is None and resolved.prior.kind == "uniform",
        "stopping rule": config.acquisition.stop_below is None
        and not (resolved.acquisition.stop_below or resolved.acquisition.time_s),
    }
    names = " and ".join(name for name, gone in lost.items() if gone)
    return (
        f"Naming the gating turns off the default {names}."
        if config.acquisition.gating and names
        else ""
    )


def expected_time(config: Config, frames: int) -> str:
    """The scan's duration in words. It reads the calibration file, so call it on a worker."""
    if has_instruments(config) and (frame_s := expected_s(config, calibration_of(config))):
        caveat = "" if config.rig.calibration else ", a guess"
        return f"About {duration(frames * frame_s, 2)}{caveat}"
    acquisition, pixels = config.resolved().acquisition, math.prod(config.grid().shape)
    total_s = frames * pixels * settled(acquisition.exposure_us) / 1e6
    bound = "At most " if acquisition.stop_below else ""
    return f"{bound}{duration(total_s, 2)} of light"
