"""What people say about a run, which may change after it has ended."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py

from lidarctl.storage.files import replacing, writing
from lidarctl.storage.runs.contents import Labels
from lidarctl.storage.runs.hdf5 import labels_of, opened, set_labels
from lidarctl.storage.runs.lock import RunLock


def read_labels(path: Path) -> Labels:
    """A run's labels, without reading anything else."""
    with opened(path) as file:
        return labels_of(file)


def write_labels(path: Path, **changes: str) -> Labels:
    """Change the `name`, `notes` or `parent` of a run that no scan is writing.

    The change is made in a copy, which then takes the file's place. A journal stays valid.
    """
    read_labels(path)  # Nothing is left beside a file that is no run.
    lock = RunLock(path)
    try:
        labels = replace(read_labels(path), **changes)
        with writing(path), replacing(path) as scratch:
            shutil.copyfile(path, scratch)
            with scratch.open("r+b") as stream, h5py.File(stream, "r+") as file:
                set_labels(file, labels)
    finally:
        lock.release()
    return labels
