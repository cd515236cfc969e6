"""Sweeps and `doctor` in real time. No test: run this file.

Its arguments are a depth map to sweep, such as the strip, and how many busy processes run beside.
"""

import multiprocessing
import sys
import tempfile
import warnings
from pathlib import Path

import lidarctl
from lidarctl.acquisition.bench.doctor import check_instruments
from lidarctl.acquisition.rig import RigContext, create_rig
from lidarctl.model.clock import WallClock
from lidarctl.storage.pulse_file import configured_pulse
from lidarctl.storage.runs.accuracy import wrong_pixels
from sim_devices.emulators import build_instruments
from sim_devices.scenes import load_scene


def keep_busy():
    while True:
        sum(range(100_000))


def instruments_for(config, clock):
    scene, config = load_scene(config, RigContext())
    return build_instruments(config.resolved(), scene, configured_pulse(config), clock)


def sweep(config, clock, folder):
    rig = create_rig(config, RigContext(instruments=instruments_for(config, clock)))
    return lidarctl.ScanController(rig, Path(folder) / "run.h5", overwrite=True).run()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for _ in range(int(sys.argv[2])):
        multiprocessing.Process(target=keep_busy, daemon=True).start()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(10):
            config = lidarctl.configure(
                rig="emulated", motion="sweep", scene=sys.argv[1], seed=seed
            )
            emulated_s = sweep(config, None, scratch).account.rig_time_s
            run = sweep(config, WallClock(), scratch)
            checks = check_instruments(instruments_for(config, WallClock()), config.resolved())
            print(
                f"{run.account.rig_time_s / emulated_s:.2f} times {emulated_s:.2f} s;",
                f"{wrong_pixels(run.table, run.truth_depth_m).mean():.2%} wrong;",
                f"{run.summary()['faults']} faults;",
                "doctor:", [check for check in checks if check.status == "failed"] or "passed",
                flush=True,
            )  # fmt: skip
