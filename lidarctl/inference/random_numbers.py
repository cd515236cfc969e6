"""Random numbers inside kernels: SplitMix64, one sequence for each visit to each pixel.

`rng` is its state, an array of one uint64. A sequence of its own makes a pixel's result
independent of threads, batches and interruptions.
"""

import numpy as np

from lidarctl.model.arrays import Array
from lidarctl.model.jit import inline


@inline
def _scramble(value: np.uint64) -> np.uint64:
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@inline
def seed_rng(rng: Array, seed: int, number: int) -> None:
    rng[0] = _scramble(_scramble(np.uint64(seed) + np.uint64(1)) + np.uint64(number))


@inline
def _next_bits(rng: Array) -> np.uint64:
    rng[0] += np.uint64(0x9E3779B97F4A7C15)
    return _scramble(rng[0])


@inline
def uniform(rng: Array) -> float:
    """A draw from the open interval (0, 1)."""
    return float((np.int64(_next_bits(rng) >> np.uint64(12)) + 0.5) * 2.0**-52)


@inline
def two_uniforms(rng: Array) -> tuple[np.float32, np.float32]:
    """Two coarser draws from (0, 1] for the price of one."""
    bits, step = np.int64(_next_bits(rng) >> np.uint64(16)), np.float32(2.0**-24)
    return np.float32((bits >> 24) + 1) * step, np.float32((bits & 0xFFFFFF) + 1) * step


@inline
def exponential(rng: Array) -> float:
    """−log(uniform), good to 1e-9. Calling the library's log would spill every register."""
    bits = np.float64(uniform(rng)).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # Leaves a mantissa from √½ to √2.
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    z = (mantissa - 1) / (mantissa + 1)
    w = z * z
    series = 2 * z * (1 + w * (1 / 3 + w * (1 / 5 + w * (1 / 7 + w * (1 / 9)))))
    return float(-series - exponent * 0.6931471805599453)
