import threading

import h5py
import numpy as np
import pytest

import lidarctl
from lidarctl import InputError
from lidarctl.storage.runs import cubes


@pytest.mark.warns("outside inference.range_m")
def test_every_axis_has_its_scale(scan):
    run = scan(size=(2, 4), range_m=(10, 17), settings={"scan.centre_x_deg": 1})
    with h5py.File(run.path) as file:
        y_deg, x_deg, range_m = (axis[0][()] for axis in file["armed"].dims)
        assert [axis[0].name for axis in file["depth_m"].dims] == ["/y_deg", "/x_deg"]
    assert (y_deg.tolist(), x_deg.tolist()) == ([2.5, -2.5], [-6.5, -1.5, 3.5, 8.5])
    assert np.array_equal(range_m, run.pixel(0, 0).range_m)
    assert range_m.min() > 9


@pytest.mark.parametrize(
    ("name", "shape", "cause"),
    [
        ("depth_m", (1, 3), r"by 'depth_m' it has \(1, 3, 500\)"),
        ("armed", (2, 3, 400), "by 'armed'"),
        ("detections", (3, 2, 500), r"by its configuration it has \(2, 3, 500\)"),
        ("detections", (2, 3, 250), "by its configuration"),
        ("detections", (10**6, 10**6, 500), "limit is 4096 a side"),
        ("inputs/scene", (10**6, 10**6), "limit of 8 GB"),
    ],
)
def test_shapes_are_checked_before_anything_is_read(scan, name, shape, cause):
    path = scan(size=(2, 3)).path
    with h5py.File(path, "r+") as file:
        file.pop(name, None)
        file.create_dataset(name, shape, "u4", chunks=True)
    with pytest.raises(InputError, match=cause):
        lidarctl.open_run(path)


def test_a_newer_run_is_refused(scan):
    path = scan(size=(1, 1)).path
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(InputError, match="Upgrade"):
        lidarctl.open_run(path)


def test_no_chunk_is_written_while_a_row_is_being_read():
    """h5py before 3.16 can crash on that, when a resumed run is read from its earlier file."""
    written, overlapped = threading.Event(), []

    class File:
        id = property(lambda self: self)

        def create_dataset(self, *arguments, **keywords):
            return self

        def write_direct_chunk(self, offset, data):
            written.set()

    def read_row(row):
        overlapped.append(row == 1 and written.wait(0.1))
        return np.ones((1, 3, 16), np.uint32)

    cubes.write_counts(File(), (2, 1, 16), read_row)
    assert (written.is_set(), overlapped) == (True, [False, False])
