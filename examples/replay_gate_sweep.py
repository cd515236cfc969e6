"""Record a gate sweep on any rig, then try gating policies on it, as the paper's authors did.

    python examples/replay_gate_sweep.py FOLDER [CONFIG.toml]

Without a configuration it sweeps the ideal rig, so the data are simulated.
"""

import sys
from pathlib import Path

import numpy as np

import lidarctl

GATES = 20


def record_sweep(config: lidarctl.Config, folder: Path) -> np.ndarray:
    """One scan for each fixed gate, as `[row, column, gate, bin]` first-detection probabilities."""
    timing = config.timing()
    if timing.bins % GATES:
        sys.exit(f"{timing.bins} bins do not divide into {GATES} gates. Change tcspc.bin_ps.")
    opens = np.arange(GATES) * (timing.bins // GATES)
    runs = [
        lidarctl.scan(
            config,
            out=folder / f"gate-{gate:02}.h5",
            gating="fixed",
            stop_below=0,
            seed=config.scan.seed + gate,
            settings={"acquisition.fixed_gate_ns": float(start * timing.bin_width_s * 1e9)},
            operator=lambda request: input(f"{request.message} Then press Enter."),
        )
        for gate, start in enumerate(opens)
    ]
    # A real gate rings, closes early and may open sooner than asked: it is blind in some bins.
    # Those get the chance of a photon that all the gates together measured there.
    together = sum(run.detections for run in runs) / np.maximum(sum(run.armed for run in runs), 1)
    stack = np.empty((*together.shape[:2], GATES, timing.bins), np.float32)
    for gate, (start, run) in enumerate(zip(opens, runs, strict=True)):
        armed = run.armed
        chance = np.where(armed > 0, run.detections / np.maximum(armed, 1), together)
        waiting = np.cumprod(1 - np.roll(chance, -start, axis=-1), axis=-1)
        stack[:, :, gate] = np.roll(-np.diff(waiting, prepend=1.0), start, axis=-1)
    return stack


def main(folder: Path, config_file: str | None = None) -> None:
    config = lidarctl.configure(config_file)
    if config_file is None:
        config = lidarctl.configure(scene="office", size=(12, 12), exposure_us=2000)
    sweep = folder / "sweep.npy"
    np.save(sweep, record_sweep(config, folder))
    axis = {key: config.value(key) for key in ("laser.rate_mhz", "tcspc.bin_ps")}
    print(f"Wrote {sweep}. Replayed on the ideal rig, stopping below 0.01:")
    for gating in ("free-running", "thompson", "search"):
        out = folder / f"replay-{gating}.h5"
        run = lidarctl.scan(scene=sweep, gating=gating, stop_below=0.01, settings=axis, out=out)
        print(f"{gating:>14}: {run.exposure_s.mean() * 1e6:.0f} us a pixel")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]), *sys.argv[2:])
