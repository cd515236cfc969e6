"""Run files and the journal that protects them."""

__all__: list[str] = []
