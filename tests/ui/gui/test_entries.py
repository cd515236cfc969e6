"""The window acts on what the operator entered, or on nothing."""

import numpy as np
import pytest
from PyQt6.QtCore import QPoint, QPointF, Qt
from PyQt6.QtGui import QFocusEvent
from PyQt6.QtWidgets import QAbstractSpinBox, QApplication, QComboBox, QLineEdit, QWizard

from lidarctl import Config, InputError, configure
from ui.gui.model.draft import STATED_KEYS, Draft, parse
from ui.gui.model.setting_names import FIELDS, in_window_words
from ui.gui.panels.number_box import NumberBox
from ui.gui.recording_dialog import RecordingDialog

NEXT = QWizard.WizardButton.NextButton


def leave(box):
    QApplication.sendEvent(box, QFocusEvent(QFocusEvent.Type.FocusOut))


def test_every_number_box_keeps_a_bad_value_in_view_and_blocks_its_action(sit_down, tmp_path):
    operator = sit_down(size=(2, 8), rig="emulated", motion="sweep", scene="wall")
    window, station, tried = operator.window, operator.station, set()
    maps, align, scan_page = window.map, window.align, window.scan_page

    def try_out(box, act, complaint):
        """`complaint` gives the text in which the refusal must name the box."""
        before = box.text(), box.value()
        for bad, way_out in (("2e13", leave), ("1x", lambda box: None), ("-99", "Enter")):
            box.selectAll()
            operator.qtbot.keyClicks(box, bad)
            operator.qtbot.keyClick(box, Qt.Key.Key_Return) if way_out == "Enter" else way_out(box)
            if bad == "-99" and box in (maps.low, maps.high):
                continue
            ticks = window.ticks
            operator.wait(lambda ticks=ticks: window.ticks > ticks + 5)  # Panels refresh meanwhile.
            assert (box.text(), box.value(), box.property("role")) == (bad, before[1], "invalid")
            if act:
                act()
                assert f"{box.accessibleName()}: {bad} is not taken" in complaint()
                assert station.activity is None
        box.set_value(before[1])
        assert (box.text(), box.refusal) == (before[0], "")
        tried.add(box)

    def command(name):
        return window.commands.actions[name].trigger

    def alert():
        return station.messages.alert.message

    operator.scan()
    try_out(scan_page.settings.summary.frames, command("start"), alert)
    try_out(scan_page.sharpening.more_s, scan_page.sharpening.keep_going.click, alert)
    try_out(maps.unsure_below, command("export"), alert)
    operator.click(maps.automatic)
    for box in (maps.low, maps.high):
        try_out(box, None, None)
    operator.drag(maps.plot.viewport(), operator.on_map(0, 2), operator.on_map(6, -2))
    operator.wait(maps.region_bar.isVisible)
    operator.wait(lambda: "of rig time" in maps.region_bar.time.text())
    for box in (maps.region_bar.rows, maps.region_bar.columns):
        try_out(box, maps.region_bar.rescan.click, alert)

    operator.choose("Align")
    operator.pick_from(align.gate, "By hand")
    operator.wait(align.gate_m.isEnabled)
    for box in (align.x_deg, align.y_deg, align.gate_m):
        try_out(box, align.go.click, alert)
    try_out(align.step_deg, lambda: operator.qtbot.keyClick(align, Qt.Key.Key_Left), alert)
    assert align.x_deg.value() == 0

    np.save(tmp_path / "cube.npy", np.ones((2, 3, 64), np.uint16))
    dialog = RecordingDialog(window, station, tmp_path / "cube.npy")
    operator.wait(lambda: dialog.boxes and dialog.go.isEnabled())
    for box in dialog.findChildren(NumberBox):
        try_out(box, dialog.go.click, dialog.problem.text)

    wizard = operator.wizard()
    for page in wizard.steps.values():
        for box in page.findChildren(NumberBox):
            try_out(box, page.start, page.error.text)
            assert not wizard.runner.activity
    assert tried == set(window.findChildren(NumberBox))
    assert not window.findChildren(QAbstractSpinBox)


def test_every_number_of_the_settings_blocks_a_scan_while_it_is_bad(sit_down):
    operator = sit_down()
    editors, draft = operator.window.scan_page.settings.editors, operator.station.draft
    numbers = [key for key in FIELDS if isinstance(Config().resolved().value(key), float | int)]
    boxes = {key: editors[key].input for key in numbers}
    boxes = {key: box for key, box in boxes.items() if isinstance(box, QLineEdit)}
    assert len(boxes) > 50
    for key, box in boxes.items():
        before = box.text()
        box.setText("1x")
        box.textEdited.emit("1x")
        leave(box)
        assert (box.text(), box.property("role")) == ("1x", "invalid")
        with pytest.raises(InputError, match="Correct the settings"):
            draft.checked()
        box.textEdited.emit(before)
        assert not draft.errors, key


def test_a_distance_in_millimetres_is_not_measured_as_the_last_one(sit_down):
    operator = sit_down(rig="emulated")
    wizard = operator.wizard()
    page = wizard.steps["pulse"]
    while wizard.currentPage() is not page:
        wizard.next()
    page.distance.selectAll()
    operator.qtbot.keyClicks(page.distance, "2315")
    leave(page.distance)
    operator.click(page.measure)
    assert (page.distance.text(), wizard.runner.activity) == ("2315", "")
    assert page.error.isVisible() and "from 0.01 to 1000 m" in page.error.text()

    operator.type_number(page.distance, "2,315")
    operator.click(page.measure)
    operator.wait(wizard.button(NEXT).isEnabled)
    assert page.outcome.details["target_m"] == 2.315
    operator.type_number(page.distance, "2.4")
    assert not wizard.button(NEXT).isEnabled() and "Press Repeat" in page.warnings.text()


def test_only_the_picture_points_the_beam(sit_down):
    operator = sit_down(size=(20, 20))
    plot, station = operator.window.map.plot, operator.station
    operator.click("stare")
    operator.wait(lambda: station.activity.view and operator.window.scan_page.stare.isVisible())
    operator.click_pixel(3, 4)
    assert station.aiming.wanted.place == (3, 4)
    for zoom in (1, 0.2):  # Zoomed in, pixels lie under the axes.
        plot.zoomed = True
        plot.getViewBox().scaleBy((zoom, zoom), QPointF(0, 0))
        plot.grab()
        for axis in (plot.getAxis("left"), plot.getAxis("bottom"), plot.bar):
            area = plot.mapFromScene(axis.mapRectToScene(axis.rect())).boundingRect()
            for share in np.linspace(0.1, 0.9, 5):
                at = area.topLeft() + QPoint(int(share * area.width()), int(share * area.height()))
                operator.qtbot.mouseClick(plot.viewport(), Qt.MouseButton.LeftButton, pos=at)
    assert station.aiming.wanted.place == (3, 4)


@pytest.mark.parametrize("flags", [{}, {"rig": "emulated"}, {"rig": "emulated", "motion": "sweep"}])
def test_typing_what_auto_stands_for_changes_nothing(sit_down, flags):
    operator = sit_down(size=None, **flags)
    editors, draft = operator.window.scan_page.settings.editors, operator.station.draft
    before, typed = draft.config.resolved(), []
    for key, editor in editors.items():
        box = editor.input
        blank = box.itemText(0) if isinstance(box, QComboBox) else ""
        blank = box.placeholderText() if isinstance(box, QLineEdit) else blank
        if blank.startswith("auto: ") and draft.config.value(key) is None:
            operator.enter(key, blank.removeprefix("auto: "))
            assert draft.checked().resolved() == before, key
            typed.append(key)
    assert {"acquisition.exposure_us", "scan.rows"} <= set(typed)


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("acquisition.exposure_us", "50000"),
        ("acquisition.gating", "thompson"),
        ("acquisition.stop_below", "0.02"),
        ("acquisition.stop_wrong_share", "2"),
        ("acquisition.time_s", "3"),
        ("acquisition.leftover_below", "0"),
        ("acquisition.stop_below", ""),
    ],
)
def test_no_field_changes_another(key, text):
    draft = Draft(configure(rig="emulated", motion="sweep"))
    before = draft.config.resolved()
    draft.edit({key: parse(key, text)})
    after = draft.checked().resolved()
    changed = {each for each in FIELDS if after.value(each) != before.value(each)}
    assert changed == ({key} if text else set())


@pytest.mark.parametrize("flags", [{"gating": "thompson"}, {"exposure_us": 50}, {"time_s": 2}])
def test_a_loaded_file_means_what_it_does_on_the_command_line(flags):
    config = configure(rig="emulated", motion="sweep", **flags)
    stated = Draft(config).config
    assert stated.resolved() == config.resolved()
    assert None not in map(stated.value, STATED_KEYS)


def test_auto_never_stands_for_required_or_none(sit_down):
    operator = sit_down(rig="real")
    editors = operator.window.scan_page.settings.editors
    blanks = {
        "delayer.port": "required",
        "detector.hold_off_ns": "required",
        "acquisition.time_s": "none",
        "acquisition.max_exposure_us": "none",
        "rig.calibration": "none",
        "tcspc.serial_number": "auto",
    }
    assert {key: editors[key].input.placeholderText() for key in blanks} == blanks


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Check detector.hold_off_ns.", "Check “SPAD → Hold off (ns)”."),
        ("Try --surfaces 2 or --range-m.", "Try “Frame → Surfaces” 2 or “Frame → Range (m)”."),
        ("Saved as scan.h5 and my-scan.rows", "Saved as scan.h5 and my-scan.rows"),
        ("Run: lidarctl calibrate --set scan.rows=3", "Run: lidarctl calibrate --set scan.rows=3"),
    ],
)
def test_messages_name_settings_as_the_panel_does(message, shown):
    assert in_window_words(message) == shown


@pytest.mark.parametrize(
    "text", ["1.5:6", "1,5:6", "1.5 to 6", "1.5-6", "1.5 – 6", "1.5, 6", "(1.5, 6)", "[1.5,6]"]
)
def test_a_range_is_taken_as_people_write_it(text):
    draft = Draft(configure())
    draft.edit({"inference.range_m": parse("inference.range_m", text)})
    assert draft.checked().inference.range_m == (1.5, 6)


def test_a_refused_setting_says_how_to_write_it_and_none_of_its_digits_count(sit_down):
    operator = sit_down()
    draft = operator.station.draft
    before = draft.config
    operator.enter("inference.range_m", "1,6")
    operator.enter("scan.fov_x_deg", "400")
    assert "as in 8:15" in draft.errors["inference.range_m"] and "scan.fov_x_deg" in draft.errors
    assert draft.config == before


def test_the_map_keeps_its_size_while_a_region_is_dragged(sit_down):
    operator = sit_down()
    maps, left = operator.window.map, Qt.MouseButton.LeftButton
    view, start, end = maps.plot.viewport(), operator.on_map(-5, 3), operator.on_map(2, -3)
    operator.qtbot.mousePress(view, left, pos=start)
    for point in ((start + end) / 2, end):
        operator.move(view, point, left)
    maps.refresh()
    assert maps.plot.region() and maps.region_bar.isHidden()
    operator.qtbot.mouseRelease(view, left, pos=end)
    operator.wait(maps.region_bar.isVisible)
