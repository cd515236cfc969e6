"""The methods that the window offers by name, and the goals at which a scan ends."""

import contextlib
from dataclasses import dataclass
from typing import Any

from calibration.forecast import expected_s, forecast_for
from lidarctl.acquisition.rig import calibration_of
from lidarctl.model.config import Config
from lidarctl.model.config.model import STOP_BELOW, STOP_WRONG_SHARE
from lidarctl.model.digits import rounded
from lidarctl.model.errors import InputError
from ui.gui.model.setting_names import SHARE_KEY

ACCURACY, FRAME_TIME, PIXEL_TIME = "an accuracy", "a time for the frame", "a time for each pixel"
GOALS = {
    ACCURACY: "Scan until the depths are as sure as you ask, however long that takes.",
    FRAME_TIME: "Take the best frame that a set time allows. Only an adaptive sweep can.",
    PIXEL_TIME: "Give every pixel the same exposure, as a raster does.",
}
CUSTOM, CUSTOM_SENTENCE = "Custom", "Choose the gating, the prior and what ends the scan yourself."
DOUBT_KEY, TIME_KEY = "acquisition.stop_below", "acquisition.time_s"
EXPOSURE_KEY, SIGMA_KEY = "acquisition.exposure_us", "acquisition.stop_sigma_mm"
_PAPER_EXPOSURE_US = 100


@dataclass(frozen=True)
class NamedMethod:
    name: str
    short: str
    sentence: str
    gating: str
    prior: str

    def goals(self, config: Config) -> tuple[str, ...]:
        """Those that it can have with this motion. The first is its usual one."""
        if self is RASTER:
            return (PIXEL_TIME,)
        if not config.sweeps:
            return ACCURACY, PIXEL_TIME
        return (ACCURACY, FRAME_TIME) if self is ADAPTIVE else tuple(GOALS)


ADAPTIVE = NamedMethod(
    "Adaptive",
    "adaptive",
    "Moves the gate to where each surface probably is, and spends the light where doubt is left.",
    "search",
    "neighbours",
)
RASTER = NamedMethod(
    "The usual raster",
    "raster",
    "No gate, and the same exposure for every pixel. Depths are estimated as for Adaptive.",
    "free-running",
    "neighbours",
)
THOMPSON = NamedMethod(
    "The paper's Thompson gating",
    "Thompson",
    "Opens the gate before a depth drawn from each pixel's own posterior, with no help from its "
    "neighbours.",
    "thompson",
    "uniform",
)
METHODS = {method.name: method for method in (ADAPTIVE, RASTER, THOMPSON)}


def goal_key(goal: str, config: Config) -> str:
    """The setting that says how much of it is wanted."""
    accuracy = SHARE_KEY if config.sweeps else DOUBT_KEY
    return {ACCURACY: accuracy, FRAME_TIME: TIME_KEY, PIXEL_TIME: EXPOSURE_KEY}[goal]


def goal_of(config: Config) -> str | None:
    """None if the scan ends by more than one rule, or by one that only Custom offers."""
    acquisition = config.acquisition
    by_doubt = bool(acquisition.stop_below or (config.sweeps and acquisition.stop_wrong_share))
    if not by_doubt:
        return FRAME_TIME if acquisition.time_s else PIXEL_TIME
    usual = config.value(goal_key(ACCURACY, config)) and acquisition.stop_rule == "confidence"
    return ACCURACY if usual and not acquisition.time_s else None


def method_of(config: Config) -> NamedMethod | None:
    """Of a configuration that states its gating, prior and stopping rule. None is Custom."""
    stated, goal = (config.acquisition.gating, config.prior.kind), goal_of(config)
    fitting = (each for each in METHODS.values() if (each.gating, each.prior) == stated)
    return next((each for each in fitting if goal in each.goals(config)), None)


def changes_for(method: NamedMethod, goal: str, config: Config) -> dict[str, Any]:
    """The settings of a method and a goal. A goal that is already in force keeps its amount."""
    changes: dict[str, Any] = {"acquisition.gating": method.gating, "prior.kind": method.prior}
    keys = DOUBT_KEY, SHARE_KEY, SIGMA_KEY, TIME_KEY, EXPOSURE_KEY
    if goal == goal_of(config):
        return changes | {key: config.value(key) for key in keys}
    changes |= dict.fromkeys(keys) | {"acquisition.stop_rule": "confidence"}
    accurate = changes | {DOUBT_KEY: STOP_BELOW, SHARE_KEY: STOP_WRONG_SHARE}
    if goal == ACCURACY:
        return accurate
    amount = _usual_amount(goal, config.updated(accurate).resolved())
    return changes | {DOUBT_KEY: 0, SHARE_KEY: 0, goal_key(goal, config): amount}


def _usual_amount(goal: str, config: Config) -> float:
    """The frame time or the exposure that is expected to leave about 1 % of the pixels wrong."""
    if config.rig.kind == "ideal":
        return _PAPER_EXPOSURE_US
    calibration = None
    with contextlib.suppress(InputError):  # A scan will say what is wrong with it.
        calibration = calibration_of(config)
    if goal == FRAME_TIME:
        return max(rounded(expected_s(config, calibration) or 0, 1), 0.1)
    exposure_ms = forecast_for(config, calibration).raster_exposure_ms
    return rounded(1e3 * (exposure_ms if config.sweeps else max(round(exposure_ms), 1)), 2)
