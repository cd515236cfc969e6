"""Simulated scenes, the ideal rig and the instrument emulators."""

__all__: list[str] = []
