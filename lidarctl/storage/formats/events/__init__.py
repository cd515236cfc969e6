"""Files that list photons and scanner markers one by one, and the pictures that these make."""

__all__: list[str] = []
