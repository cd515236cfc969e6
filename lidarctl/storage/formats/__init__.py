"""Files from other software, and files for it."""

__all__: list[str] = []
