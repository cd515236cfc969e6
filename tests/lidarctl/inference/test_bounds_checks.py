"""Shows that the kernels' second run in `.ci/run` would notice an index out of bounds."""

import os

import numpy as np
import pytest

from lidarctl.inference import simd
from lidarctl.model.jit import inline, inner, kernel

pytestmark = pytest.mark.skipif(
    os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="needs NUMBA_BOUNDSCHECK=1"
)


@inline
def element(values, index):
    return values[index]


@inner
def through_a_helper(values, index):
    return element(values, index)


@kernel
def read_element(values, index):
    return through_a_helper(values, index)


@kernel
def load_vector(values, index):
    return simd.total(simd.load(values, index))


@kernel
def store_vector(values, index):
    simd.store(values, index, simd.splat(1.0))


@pytest.mark.parametrize(
    ("access", "first", "last"),
    [(read_element, -32, 31), (load_vector, 0, 16), (store_vector, 0, 16)],
)
def test_one_past_either_end_raises(access, first, last):
    values = np.zeros(96, np.float32)[32:64]  # A missing check then damages nothing.
    for inside, outside in ((first, first - 1), (last, last + 1)):
        access(values, inside)
        with pytest.raises(IndexError):
            access(values, outside)
