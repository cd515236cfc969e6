"""The operator GUI."""

__all__: list[str] = []
