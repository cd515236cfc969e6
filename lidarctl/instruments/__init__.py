"""Scanning in blocks through the four device interfaces."""

__all__: list[str] = []
