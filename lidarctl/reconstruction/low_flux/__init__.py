"""The estimator for photons whose number of armed cycles is unknown. Read `plain` first."""

__all__: list[str] = []
