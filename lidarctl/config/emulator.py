"""The hidden physics of the emulated rig. Only the emulators read these."""

from lidarctl.config.section import Section


class EmulatorSettings(Section):
    """The emulated instruments' true behaviour, which drivers and inference never see."""
