import h5py
import numpy as np

import lidarctl
from lidarctl.storage.runs.writer import RunWriter

ROWS = [[0, 1, 1500.0, 120.0, 1e-3, 1, 0, 40, 0], [1, 0, np.nan, np.nan, 2e-3, 2, 41, 7, 2**40]]


def test_blocks_pass_through_the_journal_into_a_table(tmp_path):
    path = lidarctl.scan(out=tmp_path / "run.h5", size=(2, 2)).path
    with h5py.File(path) as file:
        assert "blocks" not in file
    for count, row in enumerate(ROWS, 1):
        writer = RunWriter(lidarctl.Run, path)
        writer.record({"blocks": [row]})
        assert np.array_equal(lidarctl.open_run(path).account.blocks, ROWS[:count], equal_nan=True)
        writer.close("finished")
    assert np.array_equal(lidarctl.open_run(path).account.blocks, ROWS, equal_nan=True)
    with h5py.File(path) as file:
        assert file["blocks"]["first_pulse"].tolist() == [0, 2**40]
        assert file["blocks"]["gate_ps"][0] == 1500
