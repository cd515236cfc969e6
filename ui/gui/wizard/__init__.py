"""The calibration wizard."""

__all__: list[str] = []
