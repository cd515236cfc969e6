"""The instruments: their one owner, their safe state, recovery from faults, and checks."""

__all__: list[str] = []
