"""What cannot fit is refused before anything is computed, written or moved."""

import re
import shutil
import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import lidarctl
from lidarctl import InputError, RunError
from lidarctl.storage.runs import limits


@pytest.fixture
def computer(monkeypatch):
    def give(memory_gb, disk_gb):
        monkeypatch.setattr(
            psutil, "virtual_memory", lambda: SimpleNamespace(total=memory_gb * 1e9)
        )
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=disk_gb * 1e9))

    return give


@pytest.mark.parametrize("rig", ["ideal", "emulated", "real"])
@pytest.mark.parametrize(
    ("memory_gb", "disk_gb", "bin_ps", "error", "cause"),
    [
        (4, 20, 100, InputError, "GB of memory, and this computer has 4.0 GB"),
        (64, 20, 100, RunError, r"may need 75.7 GB, and the drive .* has 20.0 GB free"),
        (64, 999, 16, InputError, "over the limit of 34,359,738,368 bins"),
    ],
)
def test_the_refusal_comes_first_and_names_the_largest_size_that_fits(
    computer, monkeypatch, tmp_path, rig, memory_gb, disk_gb, bin_ps, error, cause
):
    computer(memory_gb, disk_gb)
    monkeypatch.setattr("lidarctl.acquisition.lifecycle.borrow_rig", lambda *_: pytest.fail("rig"))
    config = lidarctl.configure(rig=rig, motion="sweep", settings={"tcspc.bin_ps": bin_ps})
    with pytest.raises(error, match=cause) as refusal:
        lidarctl.scan(config, size=(4096, 4096), out=tmp_path / "new" / "r.h5")
    assert not list(tmp_path.iterdir())
    side = int(re.search(r"Scan at most (\d+) × \1 pixels", str(refusal.value))[1])
    limits.check_fits(lidarctl.configure(config, size=(side, side)), tmp_path)
    with pytest.raises(lidarctl.LidarError):
        limits.check_fits(lidarctl.configure(config, size=(side + 1, side + 1)), tmp_path)


def test_a_scene_that_sets_the_size_is_refused_before_it_is_resampled(computer, scan, monkeypatch):
    computer(1.15, 999)
    monkeypatch.setattr("lidarctl.model.geometry.Grid.nearest", lambda *_: pytest.fail("resampled"))
    with pytest.raises(InputError, match=r"300 × 600 pixels .* of memory"):
        scan(scene=np.ones((300, 600)))


@pytest.mark.filterwarnings("ignore::lidarctl.LidarWarning")
def test_the_memory_that_is_asked_for_is_about_what_a_scan_takes(scan):
    def peak_bytes(rows):
        tracemalloc.start()
        try:
            scan({"tcspc.bin_ps": 3000}, size=(rows, 100), exposure_us=1).summary()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    needed = limits._memory_limit(17, simulated=True, swept=False).needed
    peak_bytes(1)  # Loads the kernels.
    assert 0.4 < (peak_bytes(150) - peak_bytes(50)) / (needed(150, 100) - needed(50, 100)) < 1
