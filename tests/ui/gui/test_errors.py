"""Error bars on the map and in the inspector, a long scan as the truth, and a plane fit."""

import numpy as np
import pytest
from PyQt6.QtCore import Qt

import lidarctl
from ui.gui.figure_dialogs import PlaneDialog, TruthDialog


def test_sigma_goes_with_every_depth(sit_down):
    operator = sit_down(scene="wall", gating="thompson", exposure_us=400)
    run, window = operator.scan(), operator.window
    sigma_mm, facts = 1e3 * run.depth_sigma_m[2, 3], window.scan_page.inspector.facts
    operator.move(
        window.map.plot.viewport(), operator.on_map(*operator.station.picture.direction_deg(2, 3))
    )
    operator.click_pixel(2, 3)
    operator.wait(lambda: window.scan_page.inspector.title.text == "Row 2, column 3")
    assert facts["Depth σ"].text == f"{sigma_mm:.1f} mm"
    assert facts["Signal σ"].text.startswith(f"{run.signal_sigma_per_pulse[2, 3]:.2g}")
    assert f"m ± {sigma_mm:.2g} mm" in window.map.readout.text
    for layer, value in (("Depth σ", sigma_mm), ("Reflectance", run.reflectance[2, 3])):
        operator.choose(layer)
        operator.wait(lambda text=f"{layer} {value:.4g}": text in window.map.readout.text)
        assert operator.station.picture.levels[0] > 0


def test_runs_are_measured_against_the_longest(sit_down, tmp_path, pick):
    for us in (50, 2000, 100):
        lidarctl.scan(size=8, gating="thompson", exposure_us=us, out=tmp_path / f"{us}.h5", seed=us)
    lidarctl.scan(size=4, out=tmp_path / "other.h5")
    operator = sit_down()
    operator.choose("Compare")
    operator.wait(lambda: len(operator.window.scan_page.runs.run_list.runs) == 4)
    operator.click(operator.window.compare.against_truth)
    dialog = operator.window.findChild(TruthDialog)
    operator.wait(lambda: dialog.analysis)
    assert dialog.analysis.truth.path.name == "2000.h5"
    assert sorted(run.path.name for run in dialog.analysis.runs) == ["100.h5", "50.h5"]
    assert "RMS, all" in dialog.table.toPlainText() and not dialog.figure.pixmap().isNull()
    pick(tmp_path / "errors.pdf")
    operator.click(dialog.save)
    operator.logged("Saved errors.pdf")
    for row in range(4):
        dialog.runs.item(row).setCheckState(Qt.CheckState.Unchecked)
    assert "tick the runs" in dialog.figure.text() and not dialog.save.isEnabled()


def test_a_plane_is_fitted_to_a_dragged_region(sit_down):
    operator = sit_down(size=(12, 12), scene="wall", gating="thompson", exposure_us=400)
    operator.scan()
    maps = operator.window.map
    operator.drag(maps.plot.viewport(), operator.on_map(-5, 5), operator.on_map(5, -5))
    operator.wait(maps.region_bar.plane.isVisible)
    operator.click(maps.region_bar.plane)
    dialog = operator.window.findChild(PlaneDialog)
    operator.wait(lambda: dialog.analysis)
    assert np.isfinite(dialog.analysis.residual_m).sum() == 36
    assert dialog.analysis.summary()["rms_residual_m"] == pytest.approx(0.003, abs=0.002)
