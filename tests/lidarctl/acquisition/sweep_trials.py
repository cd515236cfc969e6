"""Seeded faults and stops in mid-stroke. Run this file for all 200; the tests take a few."""

import collections
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import lidarctl
from lidarctl.acquisition.rig import create_rig

TROUBLES = (
    "stop", "underflow", "lost-marker", "doubled-marker", "scanner-unplugged", "dropped-link",
    "usb-error", "tcspc-unplugged", "delayer-unplugged", "late-reply", "fifo-overrun", "lost-sync",
)  # fmt: skip
# Every pixel differs from its neighbours and from the row below, so any shift shows.
DEPTH_M = 2.0 + 0.2 * (np.arange(24) % 3) + 0.6 * (np.arange(6) % 2)[:, None]


def trial(seed, folder):
    """Returns what struck, and how the first sitting ended."""
    draws, trouble = np.random.default_rng(seed), TROUBLES[seed % len(TROUBLES)]
    raster = {"gating": "free-running", "exposure_us": 600} if draws.random() < 0.3 else {}
    settings = {"scan.fov_x_deg": 5, "scan.centre_x_deg": 6, "scene.signal_per_pulse": 0.3}
    np.save(scene := Path(folder) / "scene.npy", DEPTH_M)
    rig = create_rig(
        lidarctl.configure(
            rig="emulated", scene=scene, motion="sweep", seed=seed, settings=settings, **raster
        )
    )
    path, instruments = Path(folder) / f"{seed}.h5", rig.instruments
    controller, sweeper = lidarctl.ScanController(rig, path), instruments.scanner.sweeper()
    start, sleep, due_s = sweeper.start, instruments.clock.sleep, []
    times = None if draws.random() < 0.3 else 1

    def start_and_plot():
        if not due_s:
            due_s.append(instruments.clock.now_s() + draws.uniform(2e-3, 25e-3))
            if trouble in ("underflow", "scanner-unplugged", "dropped-link"):
                instruments.faults.inject(trouble, 0, times)
        start()

    def sleep_and_strike(duration_s):
        sleep(duration_s)
        if due_s and instruments.clock.now_s() > due_s[0]:
            due_s[0] = np.inf
            if trouble == "stop":
                controller.stop()
            elif not instruments.faults.struck[trouble]:
                instruments.faults.inject(trouble, 0, times)
                if trouble in ("fifo-overrun", "lost-sync"):
                    instruments.emulators.phlib.unit.strike_now()

    sweeper.start, instruments.clock.sleep = start_and_plot, sleep_and_strike
    try:
        controller.run()
    except lidarctl.DeviceError as error:
        assert times is None, error
    mirrors = instruments.world.mirrors
    assert mirrors.excesses == []
    assert not instruments.world.measuring or trouble in ("usb-error", "tcspc-unplugged")
    out_of_reach = times is None and trouble in ("scanner-unplugged", "dropped-link")
    assert out_of_reach or np.allclose(mirrors.volts, 0)
    run = lidarctl.resume(path)
    assert run.status == "finished"
    # A sweep stops with about one of these pixels wrong. A shift would spoil a run of them.
    assert (np.abs(run.depth_m - DEPTH_M) > 0.1).sum() <= 3
    return trouble if trouble == "stop" or instruments.faults.struck[
        trouble
    ] else "none", controller.state


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
        outcomes = collections.Counter(trial(seed, scratch) for seed in range(count))
    for (trouble, state), number in sorted(outcomes.items(), key=str):
        print(f"{trouble}: {number} {state.value}")
