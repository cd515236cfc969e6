"""The depth posterior, priors and gate policies, as compiled kernels."""

__all__: list[str] = []
