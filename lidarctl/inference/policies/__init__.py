"""What to light next, and under which gate: by cycle, by step, by stroke, or a user's own."""

__all__: list[str] = []
