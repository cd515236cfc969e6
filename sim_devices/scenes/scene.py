"""What a simulated rig looks at."""

from dataclasses import dataclass

import numpy as np

from lidarctl.model.arrays import Array, Floats, Floats32

DEFAULT_SIGNAL_PER_PULSE = 0.15
DEFAULT_AMBIENT_PER_NS = 0.16


@dataclass(frozen=True, eq=False)
class Scene:
    """Images of one shape over the whole frame. Fluxes are counts of a detector never dead."""

    depth_m: Floats
    """Range along each ray; NaN where nothing returns."""
    signal_per_pulse: Floats
    ambient_per_ns: Floats
    second_depth_m: Floats
    """Another surface in the same pixel, or NaN."""
    second_signal_per_pulse: Floats
    tail_per_pulse: Floats
    """Multi-bounce light, which decays exponentially after the first surface."""
    tail_decay_ns: Floats
    transients: Floats32 | None = None
    """Replay: photons a pulse in `[row, column, bin]`, used instead of all the fluxes above."""

    @classmethod
    def of(cls, depth_m: Array, **others: Array | float) -> "Scene":
        """A scene from a depth map and any other fields, each an image or one number."""
        transients = others.pop("transients", None)
        values = {
            "signal_per_pulse": DEFAULT_SIGNAL_PER_PULSE,
            "ambient_per_ns": DEFAULT_AMBIENT_PER_NS,
            "second_depth_m": np.nan,
            "second_signal_per_pulse": 0.0,
            "tail_per_pulse": 0.0,
            "tail_decay_ns": 1.0,
            **others,
            "depth_m": depth_m,
        }
        images = {
            name: np.broadcast_to(np.asarray(value, dtype=np.float64), depth_m.shape)
            for name, value in values.items()
        }
        for name in ("depth_m", "second_depth_m"):
            images[name] = np.where(np.isfinite(images[name]), images[name], np.nan)
        return cls(
            **images, transients=None if transients is None else np.asarray(transients, np.float32)
        )
