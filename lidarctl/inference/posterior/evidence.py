"""How much evidence a pass over a surface gives, on average. Policies plan exposures by it."""

from typing import Any

import numpy as np
from numba.extending import register_jitable


def poisson_nats(rate: Any, change: Any) -> Any:
    """The mean log-likelihood ratio for a Poisson rate of `rate + change`, against `rate`.

    This is their Kullback–Leibler divergence. It takes numbers or arrays, also inside kernels.
    """
    return (rate + change) * np.log1p(change / rate) - change


register_jitable(poisson_nats)
