"""Which runs of pixels a sweep lights next, under which gate, and for how long each."""

__all__: list[str] = []
