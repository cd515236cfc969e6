"""One day at the emulated bench, as the operator's guide tells it."""

import numpy as np
import pytest
from PyQt6.QtWidgets import QWizard

from lidarctl import load_config, open_run
from ui.gui.user_files import settings_path

NEXT, SKIP = QWizard.WizardButton.NextButton, QWizard.WizardButton.CustomButton1


def calibrate_and_apply(operator):
    wizard = operator.wizard()
    operator.click(wizard.button(NEXT))
    while (page := wizard.currentPage()) is not wizard.steps["advice"]:
        if page.step.name in ("ambient", "overheads"):
            operator.click(page.measure)
        operator.click(wizard.button(NEXT if wizard.runner.activity else SKIP))
    operator.click(page.apply)
    advised = page.outcome.details["settings"]
    assert "Gating: search" in page.result.text() and "acquisition." not in page.result.text()
    operator.click(wizard.button(NEXT))
    operator.click(wizard.button(QWizard.WizardButton.FinishButton))
    operator.logged("Scans now use")
    return advised


def test_a_day_at_the_bench(sit_down, pick, preferences, tmp_path):
    operator = sit_down(size=(4, 6))
    window, station = operator.window, operator.station
    summary = window.scan_page.settings.summary

    operator.choose("Set up")
    operator.enter("rig.kind", "emulated", window.set_up)
    operator.click(window.set_up.tests["tcspc"])
    operator.wait(lambda: "PicoHarp" in window.set_up.results["tcspc"].text())

    operator.choose("Align")
    operator.click(window.align.go)
    operator.wait(lambda: window.align.figures["Peak"].text[:1].isdigit())
    operator.click("stop")

    advised = calibrate_and_apply(operator)
    assert station.draft.config == station.draft.config.updated(advised)
    operator.wait(lambda: "search gating, neighbours prior, until" in summary.method.text())

    operator.enter("acquisition.motion", "step")
    runs = []
    for gating in ("free-running", "search"):
        operator.enter("acquisition.gating", gating)
        operator.wait(lambda: summary.time.text().startswith("About "))
        forecast = summary.time.text()
        runs.append(operator.scan())
        operator.wait(lambda: summary.time.text().startswith("The last such scan took"))
    expected_ms = float(forecast.removeprefix("About ").split(" ms of rig time")[0])
    assert 0.65 < expected_ms / 1e3 / runs[1].account.rig_time_s < 1.25
    assert all(run.config.prior.kind == "neighbours" and run.header.calibration for run in runs)

    operator.choose("Compare")
    operator.wait(lambda: window.compare.comparison)
    compared = window.compare.comparison
    assert [compared.a.path, compared.b.path] == [run.path for run in runs]
    assert compared.agreement()["share"] > 0.9

    operator.choose("Scan")
    operator.drag(window.map.plot.viewport(), operator.on_map(0, 5), operator.on_map(6, 0))
    operator.wait(window.map.region_bar.isVisible)
    operator.type_number(window.map.region_bar.rows, "3")
    operator.click(window.map.region_bar.rescan)
    part = operator.until_idle()
    assert (part.labels.parent, part.table.shape[0]) == (runs[1].path.name, 3)

    pick(tmp_path / "part.npz")
    operator.click("export")
    operator.logged("Exported part.npz")
    assert np.array_equal(np.load(tmp_path / "part.npz")["depth_m"], part.depth_m, equal_nan=True)

    operator.enter("rig.kind", "ideal")
    assert operator.scan().header.calibration is None
    operator.logged("The ideal rig has no instruments, so it does not use")
    operator.enter("rig.kind", "emulated")
    assert station.draft.config.rig.calibration

    window.close()
    operator.wait(window.isHidden)
    again = sit_down(load_config(settings_path(preferences)), size=None)
    assert again.station.draft.config == station.draft.config
    again.wait(lambda: again.window.scan_page.runs.names.count() == 4)


def test_a_sweep_is_drawn_wherever_its_pixels_finish(sit_down):
    operator = sit_down(size=(8, 16), rig="emulated")
    operator.enter("acquisition.motion", "sweep")
    operator.enter("acquisition.stop_sigma_mm", "7,5")
    run, picture = open_run(operator.scan().path), operator.station.picture

    assert (run.config.acquisition.motion, run.config.acquisition.stop_sigma_mm) == ("sweep", 7.5)
    operator.wait(lambda: picture.style and picture.argb.all())
    shown, empty = picture.shown(picture.style, slice(None)), picture.empty(slice(None))
    colours = picture.style.colours(shown, picture.levels, empty)
    assert np.array_equal(picture.argb.ravel(), colours)


def test_a_far_window_and_a_second_surface_reach_the_map_and_the_cloud(sit_down):
    operator = sit_down(size=(2, 3), scene="wall")
    maps = operator.window.map
    operator.enter("inference.range_m", "15,5:22,4")
    operator.enter("inference.surfaces", "2")
    run = operator.scan()
    assert run.config.inference.range_m == (15.5, 22.4)
    run.table["second_depth_m"][0], run.table["second_confidence"][0] = 21.5, (0.99, 0.99, 0.1)
    run.table["second_confidence"][1] = 0
    run.table["depth_m"], run.table["confidence"] = 16.0, 1

    operator.choose("Second depth")
    picture = operator.station.picture
    operator.wait(lambda: picture.style.layer.name == "Second depth")
    assert picture.levels == pytest.approx((16, 21.5))
    assert picture.argb[0, 0] != picture.argb[0, 2] == picture.argb[1, 0]
    operator.click(maps.cloud_button)
    operator.wait(lambda: maps.cloud.frame)
    cloud = maps.cloud.frame[0]
    assert np.linalg.norm(cloud.points_m, axis=1) == pytest.approx([16] * 6 + [21.5] * 2)
    assert len(set(cloud.rgb)) == 2
