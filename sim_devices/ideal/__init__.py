"""The ideal rig: the gate moves every cycle, and nothing but light and dead time costs time."""

from lidarctl.acquisition.rig import RigContext
from lidarctl.model.config import Config
from sim_devices.ideal.rig import IdealRig

__all__ = ["create_rig"]


def create_rig(config: Config, context: RigContext) -> IdealRig:
    return IdealRig(config, context)
