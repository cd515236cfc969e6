"""The scan controller and its plans."""

__all__: list[str] = []
