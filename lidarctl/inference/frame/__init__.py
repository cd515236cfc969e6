"""One belief for a whole frame, in which every pixel's photons also inform its neighbours."""

__all__: list[str] = []
