"""Stopping and parking, and what the window says of them."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from PyQt6.QtCore import QPoint, QRect, Qt
from PyQt6.QtWidgets import QApplication, QFileDialog, QWizard

from calibration.outcome import Plot, Series
from calibration.steps import STEPS
from lidarctl import Config, State, open_run
from tests.calibration.benches import as_real, is_at_rest, is_safe, watch_instruments
from tests.calibration.trials import emulated
from tests.sim_devices.emulators.rigs import PLAIN
from ui.gui.user_files import hazard_path
from ui.gui.window import MainWindow

ESC, F12 = Qt.Key.Key_Escape, Qt.Key.Key_F12
NEXT = QWizard.WizardButton.NextButton


@pytest.fixture
def built(monkeypatch):
    return watch_instruments(monkeypatch)


@pytest.fixture
def endless_step(monkeypatch):
    """The second step measures and draws until it is stopped. The event says that it has begun."""
    begun, line = threading.Event(), Series("", np.arange(9.0), np.arange(9.0))

    def measure(setup):
        setup.arrange("gated")
        setup.take(1, 0, (3.0, 2.0))
        begun.set()
        while True:
            setup.show_progress(0.5, lambda: [Plot("", "", "", [line])])
            setup.control.checkpoint(0.002)

    monkeypatch.setitem(STEPS, "dead-time", replace(STEPS["dead-time"], procedure=measure))
    return begun


def test_every_way_of_stopping_ends_a_step_and_keeps_the_finished(sit_down, built, endless_step):
    operator = sit_down(rig="emulated")
    wizard = operator.wizard()
    operator.click(wizard.button(NEXT))
    operator.click(wizard.currentPage().measure)
    operator.click(wizard.button(NEXT))
    world, page = built[-1].world, wizard.currentPage()
    for stop in (
        lambda: operator.click("stop"),
        lambda: operator.click(wizard.stop),
        lambda: operator.press(ESC),
        lambda: operator.press(ESC, wizard),
        lambda: operator.click("park"),
        lambda: operator.click(wizard.park),
        lambda: operator.press(F12, wizard),
    ):
        endless_step.clear()
        operator.click(page.measure)
        operator.wait(endless_step.is_set)
        assert world.gate_output and any(world.mirrors.volts)
        control = wizard.runner._control
        stop()
        assert control.stopping()  # Before any further event.
        operator.wait(page.measure.isEnabled)
        assert not world.gate_output and not any(world.mirrors.volts)
        assert wizard.isVisible() and list(wizard.runner.outcomes) == ["dark"]
    assert "are parked" in page.warnings.text()


def test_a_step_queues_no_drawings_in_front_of_stop(sit_down, monkeypatch):
    monkeypatch.setattr("ui.gui.wizard.session_runner._REDRAW_S", 0)
    operator = sit_down(rig="emulated")
    runner, made = operator.wizard().runner, []
    for _ in range(50):  # While the window is too busy to draw any.
        runner._on_progress(0.5, lambda: made.append(1) or [])
    assert len(made) == 1


@pytest.mark.parametrize("key", [ESC, F12])
@pytest.mark.parametrize("cover", ["dialog", "menu"])
def test_the_keys_stop_a_scan_behind_a_dialog_or_a_menu(sit_down, slow_scan, key, cover):
    operator = sit_down(**slow_scan)
    operator.scan_some()
    if cover == "dialog":
        front = QFileDialog(operator.window)
        front.setModal(True)
        front.show()
    else:
        front = operator.window.menuBar().actions()[0].menu()
        front.popup(QPoint(20, 20))
    operator.press(key, front)
    assert operator.station.state is not State.RUNNING
    front.close()
    assert operator.until_idle().status == "stopped"


def test_park_reports_what_the_devices_confirmed(sit_down, built):
    operator = sit_down(size=(100, 100), rig="emulated")
    phase = operator.window.status.phase
    assert "parked" not in phase.text
    operator.click("park")
    operator.wait(lambda: "mirrors parked" in phase.text)

    operator.scan_some()
    assert not operator.station.messages.parked
    operator.click("park")
    assert operator.until_idle().status == "stopped"
    operator.wait(lambda: "mirrors parked" in phase.text)
    assert is_at_rest(built[-1].world)
    operator.enter("rig.kind", "real")
    operator.wait(lambda: "parked" not in phase.text and operator.station.released)
    assert is_safe(built[-1].world)


def test_a_failed_safe_state_stays_until_it_is_cured(sit_down, built):
    operator = sit_down(size=(100, 100), rig="emulated")
    window = operator.window
    operator.scan_some()
    built[-1].faults.inject("scanner-unplugged", times=None)
    operator.until_idle()
    operator.wait(window.hazard.isVisible)
    assert "Could not park the mirrors" in window.hazard.text.text()
    assert window.status.phase.text.startswith("NOT SAFE")

    operator.click(window.banner.dismiss)
    operator.enter("rig.kind", "ideal")
    operator.enter("scan.rows", "1")
    assert operator.scan().status == "finished"
    window.close()
    assert "not known to be safe" in operator.answer("Cancel")
    assert window.isVisible() and window.hazard.isVisible()
    assert "are parked" not in window.scan_page.log.toPlainText()

    operator.enter("rig.kind", "emulated")
    operator.click(window.hazard.again)
    operator.wait(window.hazard.isHidden)
    operator.logged("The mirrors are parked")


def test_a_failed_park_reaches_the_other_device_and_can_be_acknowledged(sit_down, built):
    faults = {"emulator.fault": "delayer-unplugged", "emulator.fault_times": 0}
    operator = sit_down(rig="emulated", settings=faults)
    hazard = operator.window.hazard
    operator.click("park")
    operator.wait(hazard.isVisible)
    assert "Could not reach the delayer" in hazard.text.text()
    assert built[-1].safe_state.confirmed == ("scanner",)

    operator.click(hazard.acknowledge)
    operator.wait(hazard.isHidden)
    assert "parked" not in operator.window.status.phase.text
    assert "parked" not in operator.window.scan_page.log.toPlainText()


def test_parking_emulators_does_not_cure_the_bench(sit_down, built, monkeypatch):
    faulty = emulated(emulator__fault="scanner-unplugged", emulator__fault_times=0)
    operator = sit_down(as_real(monkeypatch, faulty))
    operator.click("park")
    operator.wait(operator.window.hazard.isVisible)
    operator.enter("emulator.fault", "none")
    operator.enter("rig.kind", "emulated")
    operator.click("park")
    operator.wait(lambda: operator.station.messages.parked)
    assert operator.window.hazard.isVisible()


@pytest.mark.parametrize("size", [(1280, 650), (911, 470)], ids=["full-HD", "laptop"])
def test_stop_and_park_are_in_view_at_150_per_cent(sit_down, size):
    operator = sit_down()
    window = operator.window
    operator.click("stare")
    window.station.carry_out(
        lambda: operator.station.messages.tell("A long warning. " * 15, "warning")
    )
    window.resize(*size)
    QApplication.processEvents()
    assert (window.width(), window.height()) == size
    for button in map(window.commands.buttons.get, ("stop", "park")):
        assert button.visibleRegion().boundingRect() == button.rect()
        assert button.width() >= button.sizeHint().width()
        assert window.rect().contains(QRect(button.mapTo(window, QPoint()), button.size()))


def test_the_window_opens_no_larger_than_the_screen(qtbot, preferences, tmp_path):
    window = MainWindow(Config(), preferences, tmp_path)
    assert (
        window.screen().availableSize().expandedTo(window.size()) == window.screen().availableSize()
    )
    window.shutdown.begin()
    qtbot.waitUntil(lambda: window.shutdown.done)


def test_resume_takes_the_new_port_and_leaves_the_fault_and_the_method(sit_down):
    faulty = {"emulator.fault": "delayer-unplugged", "emulator.fault_times": 0}
    faulty |= {
        "emulator.fault_after_calls": 25,
        **PLAIN,
        "delayer.port": "COM4",
    }
    operator = sit_down(size=(4, 6), rig="emulated", settings=faulty)
    assert operator.scan().status == "failed"
    operator.enter("delayer.port", "COM5")
    operator.enter("acquisition.gating", "free-running")

    operator.click("resume")
    assert operator.station.config.delayer.port == "COM5"
    run = open_run(operator.until_idle().path)
    assert (run.status, run.config.acquisition.gating) == ("finished", "search")
    assert any("delayer.port = COM5" in notice["message"] for notice in run.account.notices)
    operator.wait(operator.window.hazard.isHidden)


def test_a_stare_follows_the_settings_but_never_onto_another_rig(sit_down, monkeypatch):
    monkeypatch.setattr("ui.gui.model.station._TYPING_S", 0)
    operator = sit_down(scene="wall")
    station = operator.station
    operator.scan()
    operator.click("stare")
    operator.wait(lambda: station.activity.view)
    operator.enter("scene.source", "stairs")
    operator.enter("acquisition.gating", "fixed")
    operator.enter("acquisition.fixed_gate_ns", "10")

    def gates_open_at_10_ns():
        view = station.activity.view
        return view and np.flatnonzero(view.gates).tolist() == [100]

    operator.wait(gates_open_at_10_ns)
    assert station.config.scene.source == "stairs"
    operator.enter("rig.kind", "emulated")
    operator.until_idle()


def test_every_box_takes_a_decimal_comma_and_no_part_of_an_entry(sit_down):
    operator = sit_down(rig="emulated")
    maps = operator.window.map
    operator.click(maps.automatic)
    operator.wait(maps.high.isVisible)
    distance = operator.wizard().steps["pulse"].distance
    for box, text, value in (
        (maps.unsure_below, "0,9", 0.9),
        (maps.unsure_below, "1,5", 0.9),
        (maps.high, "1,5", 1.5),
        (maps.low, "-0,25", -0.25),
        (maps.region_bar.rows, "12", 12),
        (maps.region_bar.rows, "1,5", 12),
        (distance, "1,250", 1.25),
        (maps.high, "2,500", 1.5),
    ):
        operator.type_number(box, text)
        assert box.value() == value


def test_not_safe_names_the_device_and_outlasts_the_program(sit_down, built, monkeypatch):
    faulty = emulated(emulator__fault="scanner-unplugged", emulator__fault_times=0)
    first = sit_down(as_real(monkeypatch, faulty))
    first.click("park")
    first.wait(first.window.hazard.isVisible)
    first.quit()

    second = sit_down(rig="emulated")
    window = second.window
    second.click("park")  # Emulators confirm nothing of the bench.
    second.wait(lambda: second.station.messages.parked)
    assert window.hazard.isVisible() and window.status.phase.text == "NOT SAFE"
    assert "Since 20" in window.hazard.text.text()
    states = window.scan_page.devices.states
    assert [role for role in states if "NOT SAFE" in states[role].text()] == ["scanner"]
    second.click(window.hazard.acknowledge)
    assert sit_down().window.hazard.isHidden()


def test_a_damaged_record_of_not_safe_still_warns(sit_down, preferences):
    hazard_path(preferences).write_text('{"problems": ')
    assert sit_down().window.hazard.isVisible()
