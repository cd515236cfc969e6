"""One pixel: the likelihood of its counts, its posterior, and the surfaces found in that."""

__all__: list[str] = []
