"""A scan that reports its events and waits to be killed."""

import tempfile
from pathlib import Path

import lidarctl
from sim_devices.ideal import rig

# A fork server that has imported this hands loaded kernels to each victim.
with tempfile.TemporaryDirectory() as folder:
    lidarctl.scan(size=(1, 1), out=Path(folder, "warm.h5"))


def scan(config, path, slice_bin_cycles, pipe):
    rig._SLICE_BIN_CYCLES = slice_bin_cycles
    controller = lidarctl.ScanController(config, path)
    controller.subscribe(lambda event: pipe.send(getattr(event, "places", None)))
    controller.run()
    pipe.recv()
