"""Procedures that measure what a scan assumes about the rig."""

__all__: list[str] = []
