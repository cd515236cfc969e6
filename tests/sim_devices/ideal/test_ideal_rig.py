import numpy as np
import pytest

import lidarctl
from sim_devices.ideal import rig


def same(a, b):
    return a.table.tobytes() == b.table.tobytes() and np.array_equal(a.armed, b.armed)


@pytest.mark.parametrize("flags", [{"gating": "thompson"}, {}])
def test_the_seed_alone_decides(scan, monkeypatch, flags):
    flags = flags | {"size": (30, 40)}
    first = scan({"rig.threads": 1}, seed=7, **flags)
    assert not same(first, scan(seed=8, **flags))
    assert same(first, scan({"rig.threads": 3}, seed=7, **flags))
    monkeypatch.setattr(rig, "_SLICE_BIN_CYCLES", 500 * 333)  # Cuts through pixels.
    assert same(first, scan({"rig.threads": 2}, seed=7, **flags))


def test_watching_changes_nothing(scan, tmp_path, monkeypatch):
    monkeypatch.setattr(rig, "_SLICE_BIN_CYCLES", 500 * 20)
    monkeypatch.setattr("lidarctl.acquisition.control._VIEW_INTERVAL_S", 0)
    controller, events = (
        lidarctl.ScanController(lidarctl.configure(size=(4, 5)), tmp_path / "w.h5"),
        [],
    )
    controller.subscribe(events.append, pixel_views=True)
    assert same(controller.run(), scan(size=(4, 5)))
    views = [event for event in events if isinstance(event, lidarctl.PixelView)]
    assert len(views) > 20
    assert views[-1].posterior.sum() + views[-1].no_return == pytest.approx(1, abs=1e-4)


@pytest.mark.warns("depths wrap round")
def test_a_scene_beyond_the_range_is_pointed_out(scan, tmp_path):
    np.save(tmp_path / "far.npy", np.full((2, 2), 9.0))
    run = scan(scene=tmp_path / "far.npy")
    assert "wrap round" in run.summary()["notices"][0]
    np.testing.assert_allclose(run.depth_m, 9.0 - run.timing.range_m, atol=0.045)
