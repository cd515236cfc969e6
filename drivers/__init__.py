"""Drivers for the real instruments, found through entry points."""

__all__: list[str] = []
