"""What the window shows and does, without any widget. Panels read it on a timer."""

__all__: list[str] = []
