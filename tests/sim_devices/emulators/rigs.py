"""Emulated instruments for tests."""

import contextlib

import numpy as np

from lidarctl.model.config import Config
from lidarctl.model.pulse import Pulse
from sim_devices.emulators import build_instruments
from sim_devices.scenes.scene import Scene

SERIAL_SPAD = {"detector.backend": "mpd-serial"}
RIGOL = {"emulator.generator": "rigol"}
NI = {"scanner.backend": "nidaqmx"}
HISTOGRAMS = {"tcspc.mode": "histogram"}
CLEAN = {
    "emulator.afterpulse_probability": 0,
    "emulator.ringing_ps": 0,
    "emulator.dark_counts_hz": 0,
}


def emulated_config(changes=None):
    defaults = {"rig.kind": "emulated", "scan.rows": 2, "scan.columns": 3}
    return Config().updated(defaults | (changes or {})).resolved()


def wall(depth_m=3.0, **fluxes):
    return Scene.of(np.full((2, 3), depth_m), **fluxes)


def build(changes=None, scene=None, pulse=None):
    scene = scene or wall(ambient_per_ns=0.01)
    return build_instruments(emulated_config(changes), scene, pulse or Pulse.gaussian(180e-12))


@contextlib.contextmanager
def closing_rigs():
    """A `build` whose instruments are opened, unless told otherwise, and closed at the end."""
    with contextlib.ExitStack() as stack:

        def make(changes=None, scene=None, pulse=None, opened=True):
            instruments = build(changes, scene, pulse)
            for role in ("tcspc", "delayer", "detector", "scanner"):
                stack.callback(instruments.device(role).close)
            stack.callback(instruments.close)
            stack.callback(instruments.faults.clear)
            if opened:
                instruments.open()
            return instruments

        yield make
