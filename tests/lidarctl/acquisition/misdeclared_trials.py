"""Detectors that are not as declared. Run this file for every case; the tests take a few."""

import itertools
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import lidarctl
from lidarctl.acquisition.rig import create_rig
from lidarctl.storage.runs.accuracy import is_wrong

MISTAKES = {
    "none": {},
    "hold-off 200": {"emulator.hold_off_ns": 200},
    "hold-off 115": {"emulator.hold_off_ns": 115},
    "hold-off 1000": {"emulator.hold_off_ns": 1000},
    "hold-off 50": {"emulator.hold_off_ns": 50},
    "hold-off 140, at once": {"emulator.hold_off_ns": 140, "emulator.rearm": "at-once"},
    "gate 4 ns late": {"emulator.gate_offset_ps": 19_000},
    "gate 4 ns early": {"emulator.gate_offset_ps": 11_000},
    "gate 20 ns late": {"emulator.gate_offset_ps": 35_000},
    "width 30": {"emulator.gate_width_ns": 30},
    "width 10": {"emulator.gate_width_ns": 10},
    "width 48 for 20": {"emulator.gate_width_ns": 48, "detector.gate_width_ns": 20},
    "waits, for at once": {"detector.rearm": "at-once"},
    "at once, for waits": {"emulator.rearm": "at-once"},
}
AMBIENTS_PER_NS, SIGNALS = (0, 0.002, 0.03, 0.16, 0.6), (0.02, 1)
BOARDS_M = np.repeat([[4.0, 2.0, 6.5, 3.0]], 6, axis=1) + 0.05 * np.arange(6)[:, None]
# In shade at first, so that the look with which a scan begins can miss what matters later.
SHADE = np.where(np.arange(24) < 3, 0.0, np.ones((6, 1)))


def trial(folder, mistake, motion, ambient_per_ns, signal, shaded=False, seed=0):
    """The share of pixels that are sure and wrong, and what the scan said."""
    scene = Path(folder) / "boards.npz"
    ambient = ambient_per_ns * (SHADE if shaded else np.ones_like(SHADE))
    np.savez(scene, depth_m=BOARDS_M, ambient_per_ns=ambient, signal_per_pulse=signal + 0 * SHADE)
    settings = MISTAKES[mistake] | {"scan.fov_x_deg": 5}
    flags = {"rig": "emulated", "scene": scene, "motion": motion, "seed": seed}
    rig = create_rig(lidarctl.configure(settings=settings, **flags))
    controller = lidarctl.ScanController(rig, Path(folder) / "run.h5", overwrite=True)
    try:
        run = controller.run()
    except lidarctl.DeviceError as error:
        return None, str(error)
    finally:
        assert not rig.instruments.world.gate_output
    wrong = (run.confidence > 0.99) & is_wrong(run.depth_m, BOARDS_M) | (run.no_return > 0.99)
    said = [n["message"] for n in run.account.notices if n["kind"] != "info"]
    return wrong.mean(), " ".join(said)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = [name for name in MISTAKES if name.startswith(tuple(sys.argv[1:]) or "")]
    cases = itertools.product(chosen, ("step", "sweep"), AMBIENTS_PER_NS, SIGNALS, (False, True))
    with tempfile.TemporaryDirectory() as scratch:
        for case in (case for case in cases if case[2] or not case[4]):
            share, said = trial(scratch, *case)
            outcome = "stopped" if share is None else f"{share:.1%}"
            doubt = "(says sure yet wrong)" * ("sure yet wrong" in said)
            print(case, outcome, doubt, said[:110], flush=True)
