"""Histograms or arrival times in the named arrays of NumPy, MATLAB, HDF5 and JSON files."""

__all__: list[str] = []
