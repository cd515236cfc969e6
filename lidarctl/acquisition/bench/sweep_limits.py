"""Whether a rig can sweep, and how fast."""

from lidarctl.acquisition.bench.checks import check_frame_reach
from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.inference.policies.sweeps.mechanics import Mechanics, mechanics_for
from lidarctl.model.config import Config
from lidarctl.model.errors import InputError
from lidarctl.storage.calibration_file import Calibration

LAG_DOUBT_S, _CALIBRATED_LAG_DOUBT_S = 10e-6, 5e-6  # The error of the mirrors' lag.
_SLOWER, _SLOWEST_S = 1.3, 0.01  # Until turns fit, the shortest dwell grows so, up to this.


def sweep_mechanics(
    config: Config, calibration: Calibration | None, instruments: Instruments
) -> Mechanics:
    """Moves nothing. Raises `InputError` with the reason if the rig can only step."""
    try:
        limits = instruments.scanner.sweeper().limits
        instruments.tcspc.check_streams()
    except InputError as error:
        raise InputError(f"This rig cannot sweep. {error} Or use --motion step.") from error
    grid, lag_us = config.grid(), calibration.mirror_lag_us if calibration else None
    doubt_s = LAG_DOUBT_S if lag_us is None else _CALIBRATED_LAG_DOUBT_S
    lag_s = (config.scanner.lag_us if lag_us is None else lag_us) / 1e6
    mechanics = mechanics_for(limits, grid, lag_s, doubt_s)
    while True:  # Turns take the beam outside the frame, and less far at a lower speed.
        try:
            check_frame_reach(config, instruments, mechanics.overshoot_deg)
        except InputError as error:
            if mechanics.shortest_dwell_s > _SLOWEST_S:
                raise InputError(f"A sweep needs room to turn beside the frame. {error}") from error
            dwell_s = _SLOWER * mechanics.shortest_dwell_s
            speed = mechanics.column_deg / dwell_s
            mechanics = mechanics._replace(shortest_dwell_s=dwell_s, speed=speed)
        else:
            return mechanics
