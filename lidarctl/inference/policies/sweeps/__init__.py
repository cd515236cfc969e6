"""The stroke planner: which runs of pixels a sweep lights next, and for how long each."""

__all__: list[str] = []
