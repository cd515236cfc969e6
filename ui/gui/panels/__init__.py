"""The parts of the main window. Each has a `refresh` that draws the model's newest state."""

__all__: list[str] = []
