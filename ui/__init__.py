"""The command line and the GUI."""

__all__: list[str] = []
