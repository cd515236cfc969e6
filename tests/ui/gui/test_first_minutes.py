"""Choosing a method, watching a sweep sharpen, and what the window offers as it starts."""

import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QComboBox

from lidarctl import open_run
from ui.gui.model.methods import ACCURACY, FRAME_TIME, PIXEL_TIME
from ui.gui.model.setting_names import CHOICES
from ui.gui.questions import open_question

SWEEP = {"size": (8, 32), "rig": "emulated", "motion": "sweep", "scene": "wall"}


def shown_keys(operator):
    editors = operator.window.scan_page.settings.editors
    return {key.split(".")[1] for key, editor in editors.items() if editor.isVisible()}


def test_each_method_runs_as_it_is_named_and_only_its_goal_is_asked_for(sit_down):
    operator = sit_down(**SWEEP)
    panel = operator.window.scan_page.settings.methods
    assert (panel.method.currentText(), panel.goal.currentText()) == ("Adaptive", ACCURACY)
    assert shown_keys(operator) == {"stop_wrong_share"}
    first = operator.station.draft.config

    operator.pick_from(panel.method, "The usual raster")
    assert (panel.goal.currentText(), shown_keys(operator)) == (PIXEL_TIME, {"exposure_us"})
    raster = operator.scan()
    assert (raster.config.acquisition.gating, raster.config.prior.kind) == (
        "free-running",
        "neighbours",
    )
    assert raster.exposure_s == pytest.approx(raster.config.acquisition.exposure_us / 1e6, rel=0.1)

    operator.pick_from(panel.method, "The paper's Thompson gating")
    operator.pick_from(panel.goal, FRAME_TIME)
    assert shown_keys(operator) == {"time_s"}
    operator.enter("acquisition.time_s", "0,3")
    timed = operator.scan()
    assert (timed.config.acquisition.gating, timed.config.prior.kind) == ("thompson", "uniform")
    assert timed.account.rig_time_s == pytest.approx(0.3, rel=0.15)

    operator.pick_from(panel.method, "Adaptive")
    assert operator.station.draft.config.acquisition.time_s == 0.3
    operator.pick_from(panel.goal, ACCURACY)
    assert operator.station.draft.config == first
    operator.pick_from(panel.method, "Custom")
    assert {"gating", "kind", "stop_below", "time_s", "exposure_us"} <= shown_keys(operator)


def test_the_method_on_show_is_the_one_in_force(sit_down):
    operator = sit_down(**SWEEP)
    settings = operator.window.scan_page.settings
    operator.pick_from(settings.methods.goal, FRAME_TIME)
    for nothing in ("", "0"):  # Either would make it a raster.
        operator.enter("acquisition.time_s", nothing)
        operator.click("start")
        assert "Frame time (s)”: give a number above 0" in operator.banner()
    operator.enter("acquisition.time_s", "2")

    operator.enter("acquisition.motion", "step")
    assert settings.methods.method.currentText() == "Custom"
    operator.click("start")
    assert "Only a sweep can" in operator.banner() and "--" not in operator.banner()
    assert settings.summary.obstacle.isVisible() and operator.station.activity is None


def test_every_choice_with_a_meaning_of_its_own_has_a_tooltip(sit_down):
    settings = sit_down().window.scan_page.settings
    boxes = [settings.editors[key].input for key in CHOICES] + settings.methods.findChildren(
        QComboBox
    )
    for box in boxes:
        assert all(box.itemData(i, Qt.ItemDataRole.ToolTipRole) for i in range(box.count()))


def test_a_sweep_shows_its_light_and_its_curve_and_keeps_going(sit_down):
    operator = sit_down(**SWEEP | {"size": (16, 32), "scene": "stairs"}, time_s=0.4)
    station, panel = operator.station, operator.window.scan_page.sharpening
    operator.click("start")
    operator.wait(lambda: station.picture.light.argb.any())
    first = operator.until_idle()
    operator.wait(lambda: not station.picture.light.argb.any() and panel.keep_going.isEnabled())
    first_s, points = first.account.rig_time_s, len(station.picture.expected_wrong)

    operator.type_number(panel.more_s, "0,5")
    operator.click(panel.keep_going)
    run = open_run(operator.until_idle().path)
    assert (run.path, run.status) == (first.path, "finished")
    assert run.account.rig_time_s - first_s == pytest.approx(0.5, rel=0.15)
    operator.wait(panel.keep_going.isEnabled)
    times_s, decades = panel.curve.getData()
    assert len(times_s) > points > 1 and (np.diff(times_s) >= 0).all()
    assert decades[-1] < decades[points - 1] < decades[0]
    assert 10 ** decades[-1] / 100 == pytest.approx(run.summary()["expected_wrong_share"], rel=0.01)


def test_an_unfinished_run_is_offered_at_the_next_start(sit_down):
    first = sit_down(size=(4, 6), exposure_us=100, settings={"rig.speed": 2e-3})
    first.scan_some()
    first.quit()
    path = first.station.picture.run.path

    second = sit_down()
    assert path.name in second.answer("Resume")
    second.wait(lambda: (run := second.station.picture.run) and run.status == "finished")
    second.until_idle()
    assert open_run(path).scanned.all()

    third = sit_down()
    third.wait(lambda: third.window.scan_page.runs.run_list.runs)
    assert not open_question(third.window)


def test_commands_during_the_warm_up_say_that_they_wait(sit_down, monkeypatch):
    compiled = []
    for module in ("model.station", "wizard_launcher", "window", "panels.status"):
        monkeypatch.setattr(f"ui.gui.{module}.kernels_ready", lambda config: bool(compiled))
    operator = sit_down(rig="emulated")
    window = operator.window
    operator.choose("check")
    assert window.checks.isVisible() and "still compiling" in window.checks.text.placeholderText()
    operator.wait(lambda: window.checks.checks)

    operator.click("start")
    assert "The scan begins as soon as" in operator.banner()
    operator.click("stop")
    operator.until_idle()
    operator.click("calibrate")
    assert "The wizard opens as soon as" in operator.banner()
    assert window.scan_page.settings.isEnabled()
    compiled.append(True)
    operator.wait(lambda: window.wizard_launcher.wizard and window.banner.isHidden())


def test_the_log_follows_its_newest_line_until_it_is_scrolled_back(sit_down):
    operator = sit_down()
    page = operator.window.scan_page
    bar = page.log.verticalScrollBar()

    def add(word):
        for number in range(80):
            operator.station.messages.tell(f"{word} {number}")
        operator.logged(f"{word} 79")

    add("Hidden")
    page.docks["Log"].raise_()
    operator.wait(lambda: bar.value() == bar.maximum() > 0)
    add("Shown")
    assert bar.value() == bar.maximum() > 80
    bar.triggerAction(bar.SliderAction.SliderToMinimum)
    add("Unseen")
    assert bar.value() == 0
