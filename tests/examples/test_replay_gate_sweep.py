import runpy
from pathlib import Path

import numpy as np
import pytest

import lidarctl

EXAMPLE = Path(__file__).parents[2] / "examples" / "replay_gate_sweep.py"


def test_a_sweep_is_recorded_and_replayed(tmp_path, capsys):
    runpy.run_path(str(EXAMPLE))["main"](tmp_path)
    stack, first = np.load(tmp_path / "sweep.npy"), lidarctl.open_run(tmp_path / "gate-03.h5")
    assert stack.shape == (12, 12, 20, 500)
    measured = first.detections / first.map("cycles")[..., None]
    assert stack[:, :, 3] == pytest.approx(measured, abs=1e-3)
    replayed = lidarctl.open_run(tmp_path / "replay-search.h5")
    errors_m = np.abs(replayed.depth_m - first.truth_depth_m)
    assert np.mean(errors_m[np.isfinite(first.truth_depth_m)] < 0.045) > 0.95
    assert "search" in capsys.readouterr().out
