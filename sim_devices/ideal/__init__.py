"""The ideal rig: the gate moves every cycle, and nothing but light and dead time costs time."""

from sim_devices.ideal.rig import IdealRig as create_rig

__all__ = ["create_rig"]
