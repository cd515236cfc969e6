"""The pages beside Scan: for the hours before it, and after."""

__all__: list[str] = []
