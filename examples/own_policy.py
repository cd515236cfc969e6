"""A gate policy of your own, against the built-in ones.

    python examples/own_policy.py policies.png [SIDE]

It scans SIDE × SIDE pixels (default 12) of the random scene at three exposures, on the ideal rig.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lidarctl

EXPOSURES_US = (15, 30, 60)


def best_window(pixel: lidarctl.LivePixel) -> float | None:
    """Run freely while nothing stands out; then open before the likeliest metre."""
    if pixel.detections.sum() < 30:
        return None
    bins = len(pixel.posterior)
    width = round(bins / np.ptp(pixel.range_m))
    running = np.cumsum(np.tile(pixel.posterior, 2))  # Twice, as a gate wraps round the period.
    ahead = running[width : width + bins] - running[:bins]
    first = int(np.argmax(ahead >= 0.99 * ahead.max()))
    inside = np.roll(pixel.posterior, -first)[:width].cumsum()
    first += int(np.searchsorted(inside, 0.05 * inside[-1]))  # Skip its empty front.
    return float(pixel.range_m[first % bins]) - pixel.lead_m


def main(picture: str, side: str = "12") -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    with tempfile.TemporaryDirectory() as folder:
        common = {"scene": "random", "size": int(side), "out": Path(folder, "run.h5")}
        for gating in ("free-running", "thompson", "search", best_window):
            name, wrong = getattr(gating, "__name__", gating), []
            for exposure_us in EXPOSURES_US:
                run = lidarctl.scan(
                    gating=gating, exposure_us=exposure_us, overwrite=True, **common
                )
                wrong.append(100 * run.summary()["errors"]["wrong_share"])
            error = [np.sqrt(share * (100 - share)) / int(side) for share in wrong]
            axes.errorbar(EXPOSURES_US, wrong, error, fmt="o-", capsize=3, label=name)
            print(f"{name}: {', '.join(f'{share:.0f}%' for share in wrong)} wrong")
    axes.set(
        xlabel="Exposure a pixel (µs)", ylabel="Wrong pixels (%, ± standard error)", ylim=(0, 100)
    )
    axes.set_title(f"Ideal rig (simulated), {side} × {side} random depths")
    axes.legend()
    figure.savefig(picture, dpi=120)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
