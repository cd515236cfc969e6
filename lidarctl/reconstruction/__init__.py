"""Depth from photons that were recorded earlier, here or by other software."""

__all__: list[str] = []
