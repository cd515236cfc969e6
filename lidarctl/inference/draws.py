"""Random numbers inside kernels: SplitMix64, one stream for each visit to each pixel.

A stream of its own makes a pixel's result independent of threads, batches and interruptions.
"""

import numpy as np

from lidarctl.arrays import Array
from lidarctl.jit import inline


@inline
def _scramble(value: np.uint64) -> np.uint64:
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@inline
def seed_stream(stream: Array, seed: int, number: int) -> None:
    stream[0] = _scramble(_scramble(np.uint64(seed) + np.uint64(1)) + np.uint64(number))


@inline
def uniform(stream: Array) -> float:
    """A draw from the open interval (0, 1)."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    return float((np.int64(_scramble(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52)
