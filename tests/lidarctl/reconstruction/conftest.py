import numpy as np
import pytest
from scipy.io import savemat
from scipy.special import ndtr


@pytest.fixture
def rates():
    """Mean photons in `[..., bin]` from a Gaussian return at each position, written out anew."""

    def make(positions, bins, signal, ambient, sigma=2.0):
        edges = np.arange(bins + 1) - np.asarray(positions)[..., None]
        pulse = sum(np.diff(ndtr((edges + turn * bins) / sigma)) for turn in (-1, 0, 1))
        return np.asarray(signal)[..., None] * np.nan_to_num(pulse) + ambient / bins

    return make


@pytest.fixture
def save_cells(tmp_path):
    """Writes `[row][column]` lists of arrival times as MATLAB would."""

    def save(lists):
        cells = np.empty((len(lists), len(lists[0])), object)
        for row, column in np.ndindex(cells.shape):
            cells[row, column] = np.asarray(lists[row][column]).reshape(-1, 1)
        savemat(tmp_path / "cells.mat", {"times": cells, "note": 3.0})
        return tmp_path / "cells.mat"

    return save


@pytest.fixture
def rebuild(tmp_path):
    """Reconstructs an array or a file into a fresh run."""
    from lidarctl import reconstruct
    from lidarctl.storage.files import unused_path

    def run(data, **options):
        if isinstance(data, np.ndarray):
            np.save(tmp_path / "cube.npy", data)
            data = tmp_path / "cube.npy"
        return reconstruct(data, unused_path(tmp_path / "out.h5"), **options)

    return run
