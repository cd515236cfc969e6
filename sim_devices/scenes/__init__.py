"""Scenes for the simulated rigs."""
