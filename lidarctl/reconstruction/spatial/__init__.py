"""The spatial prior: fit piecewise smooth surfaces, then judge how far each pixel follows them."""

__all__: list[str] = []
