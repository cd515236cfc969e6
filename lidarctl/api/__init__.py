"""The public functions, and what they return."""

__all__: list[str] = []
