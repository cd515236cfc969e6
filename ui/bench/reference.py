"""The paper's Algorithm 1 in plain numpy, as the yardstick for the compiled loop."""

import numpy as np

from lidarctl.inference.model import Model

_SIGNAL_LEVELS = np.geomspace(0.05, 1.0, 5)
_SIGNAL_PER_PULSE, _AMBIENT_PER_BIN = 0.15, 0.016  # The default scene's, in bins of 100 ps.


def thompson_in_numpy(model: Model, cycles: int, seed: int) -> int:
    """Run one pixel with a surface a third of the way out, and return the MAP bin.

    It is given the ambient level, and so has less to do than the compiled loop.
    """
    bins, ambient, draws = model.bins, _AMBIENT_PER_BIN, np.random.default_rng(seed)
    shape = np.roll(np.pad(model.taps, (0, bins - len(model.taps))), model.first_tap)
    offsets = (np.arange(2 * bins)[:, None] - np.arange(bins)) % bins
    rates = ambient + _SIGNAL_LEVELS[:, None] * shape[offsets][:, None, :]  # [t, level, depth]
    passed, log_hit = np.cumsum(rates, axis=0) - rates, np.log(-np.expm1(-rates))
    true_rates = np.tile(ambient + _SIGNAL_PER_PULSE * np.roll(shape, bins // 3), 2)
    true_passed = np.cumsum(true_rates) - true_rates
    log_posterior = np.zeros(rates.shape[1:])
    for _ in range(cycles):
        running = np.cumsum(np.exp(log_posterior - log_posterior.max()).sum(axis=0))
        drawn_depth = int(np.searchsorted(running, draws.random() * running[-1]))
        gate = (drawn_depth + model.first_tap) % bins
        end = int(np.searchsorted(true_passed, true_passed[gate] + draws.exponential())) - 1
        end = min(end, gate + bins)
        log_posterior += passed[gate] - passed[end] + (log_hit[end] if end < gate + bins else 0)
    return int(np.exp(log_posterior - log_posterior.max()).sum(axis=0).argmax())
