"""Settings, timing, the pulse, geometry, device interfaces and errors."""

__all__: list[str] = []
