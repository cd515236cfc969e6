import threading
from pathlib import Path

import pytest
from PyQt6 import sip
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QDialog, QMessageBox, QWizard

from calibration.optical_setup import OpticalSetup
from calibration.steps import STEPS
from lidarctl.acquisition.bench.instruments import Instruments
from lidarctl.storage.calibration_file import Calibration
from tests.calibration.benches import as_real, is_safe, watch_instruments
from tests.calibration.trials import emulated, opened
from ui.gui.wizard.wizard import CalibrationWizard

BUTTONS = {
    "next": QWizard.WizardButton.NextButton,
    "back": QWizard.WizardButton.BackButton,
    "skip": QWizard.WizardButton.CustomButton1,
    "finish": QWizard.WizardButton.FinishButton,
    "cancel": QWizard.WizardButton.CancelButton,
}
PATIENCE_MS = 120_000


class User:
    def __init__(self, qtbot, config, folder, **options):
        self.qtbot, self.saved = qtbot, []
        self.wizard = CalibrationWizard(config, folder, **options)
        self.wizard.saved.connect(self.saved.append)
        self.wizard.show()
        self.wait()

    @property
    def page(self):
        return self.wizard.currentPage()

    def can(self, name):
        return self.wizard.button(BUTTONS[name]).isEnabled()

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)

    def wait(self):
        self.until(lambda: not self.wizard.runner.activity or self.page.confirm.isVisible())

    def click(self, *buttons):
        for button in buttons:
            widget = self.wizard.button(BUTTONS[button]) if button in BUTTONS else button
            assert widget.isVisible() and widget.isEnabled()
            self.qtbot.mouseClick(widget, Qt.MouseButton.LeftButton)
            if button in ("finish", "cancel"):
                self.until(lambda: not self.wizard.isVisible() or not self.wizard.runner.activity)
            else:
                self.wait()


@pytest.fixture(autouse=True)
def built(monkeypatch):
    return watch_instruments(monkeypatch)


@pytest.fixture
def start(qtbot, tmp_path):
    users = []

    def begin(config, folder=tmp_path, **options):
        users.append(User(qtbot, config, folder, **options))
        return users[-1]

    yield begin
    for user in users:
        if not sip.isdeleted(user.wizard):
            user.wizard.discard()
            user.until(user.wizard.isHidden)
            sip.delete(user.wizard)


def test_clicking_through_the_whole_wizard(start, built, monkeypatch, tmp_path):
    threads = set()
    for owner, name in (
        (Instruments, "open"), (Instruments, "close"), (OpticalSetup, "take"),
        (Calibration, "save"),
    ):  # fmt: skip

        def noting(*arguments, method=getattr(owner, name), **options):  # noqa: B008
            threads.add(threading.current_thread())
            return method(*arguments, **options)

        monkeypatch.setattr(owner, name, noting)
    monkeypatch.setattr("calibration.background._LONGEST_S", 0.6)
    user = start(emulated(2, 0.05))
    wizard, live = user.wizard, set()
    wizard.runner.changed.connect(
        lambda: live.add(wizard.runner.activity) if wizard.runner.plots else None
    )
    assert "SIMULATED" in user.page.status.text()
    for name in STEPS:
        user.click("next")
        page = user.page
        assert page is wizard.steps[name]
        if name != "advice":
            assert not user.can("next")
            if name == "pulse":
                page.distance.set_value(1.5)
            user.click(page.measure)
            assert name in live
            assert "±" in page.result.text() or "95 %" in page.result.text()
        assert page.plots.plots is page.outcome.plots
        assert wizard.width() <= 1366 and wizard.height() <= 700
    user.click("next")
    assert list(tmp_path.iterdir()) == []
    user.click("finish")

    (path,) = map(Path, user.saved)
    saved, world = Calibration.load(path), built[0].world
    assert sorted(tmp_path.iterdir()) == [path.with_suffix(".png"), path]
    assert list(saved.steps) == list(STEPS)
    assert saved.steps["pulse"]["target_m"] == 1.5
    assert saved.time_zero_ps == pytest.approx(world.truth.time_zero_ps, abs=20)
    assert sum(saved.stray_per_pulse) == pytest.approx(world.truth.reflection_per_pulse, rel=0.03)
    assert wizard.result() == QDialog.DialogCode.Accepted
    assert is_safe(world)
    assert threads and threading.main_thread() not in threads


def test_the_short_path_renews_the_ambient_light_in_a_new_file(start, built, tmp_path):
    with opened(emulated(0, 0.01)) as (session, _):
        session.run("dead-time")
    session.calibration.save(earlier := tmp_path / "earlier.toml")
    user = start(emulated(0, 0.01, rig__calibration=earlier), ambient_only=True)
    user.click("next")
    user.page.map_side.set_value(0)
    user.page.block_laser.setChecked(True)
    user.click(user.page.measure)
    built[1].world.ambient_scale = 3
    user.click(user.page.measure, "next")
    assert "kept from" in user.page.table.text()
    user.click("finish")
    saved = Calibration.load(user.saved[0])
    assert saved.ambient_per_ns == pytest.approx(0.03, rel=0.03)
    assert saved.dead_time_ns == session.calibration.dead_time_ns
    assert Calibration.load(earlier) == session.calibration
    assert [r.action for r in built[1].world.requests if "laser" in r.action] == [
        "block-laser",
        "unblock-laser",
    ]


def test_skipping_everything_leaves_nothing_to_save(start, built, tmp_path):
    user = start(emulated())
    user.click("next", *["skip"] * len(STEPS))
    assert not user.can("finish")
    user.click("back", "cancel")
    assert (user.saved, list(tmp_path.iterdir())) == ([], [])
    assert is_safe(built[0].world)


def test_a_fault_is_shown_and_the_step_can_be_repeated(start, built, tmp_path):
    (blocked := tmp_path / "a file").write_text("")
    user = start(emulated(0, 0.01), blocked)
    user.click("next")
    built[0].faults.inject("delayer-unplugged", times=None)
    user.click(user.page.measure)
    assert "delayer" in user.page.error.text()
    assert not user.can("next")
    built[0].faults.clear()
    user.click(user.page.measure)
    assert user.page.error.isHidden()
    user.click("next", *["skip"] * (len(STEPS) - 1), "finish")
    assert "Cannot create the folder" in user.page.error.text()
    user.page.folder = tmp_path
    user.click("finish")
    assert list(Calibration.load(user.saved[0]).steps) == ["dark"]


def test_a_rig_that_only_steps_passes_the_lag_step_with_a_note(start):
    user = start(emulated(scanner__generator="keysight"))
    user.click("next", *["skip"] * list(STEPS).index("lag"))
    user.click(user.page.measure)
    assert user.page.plots.placeholder.text() == user.wizard.runner.needless["lag"]
    assert user.page.error.isHidden() and user.can("next")


def test_instruments_that_do_not_open_can_be_tried_again(start):
    user = start(emulated(emulator__delayer_local_mode=True))
    assert "local" in user.page.error.text()
    assert not user.can("next")
    user.wizard.runner.config = emulated()
    user.click(user.page.retry)
    assert user.can("next")


def test_real_instruments_wait_for_the_operator_who_may_stop_or_cancel(start, built, monkeypatch):
    user = start(as_real(monkeypatch, emulated(0, 0.01)))
    assert "REAL" in user.page.status.text()
    user.click("next")
    page, world = user.page, built[0].world
    user.click(page.measure)
    assert "Cover the detector" in page.prompt.text()
    assert not (world.detector_covered or user.can("back") or user.can("skip"))
    user.click(user.wizard.stop)
    user.until(page.measure.isEnabled)
    assert "Stopped" in page.warnings.text()
    user.click(page.measure, page.confirm)
    assert "free-running" in page.prompt.text()
    user.click("cancel")
    assert is_safe(world)
    assert "uncover the detector" in user.wizard.findChild(QMessageBox).text()
    assert user.saved == []


def test_a_wizard_that_is_deleted_still_releases_the_instruments(start, built, monkeypatch):
    user = start(as_real(monkeypatch, emulated(0, 0.01)))
    user.click("next")
    user.click(user.page.measure)
    sip.delete(user.wizard)
    user.until(lambda: is_safe(built[0].world))
    assert not built[0].world.detector_covered


@pytest.mark.parametrize("key", [Qt.Key.Key_Return, Qt.Key.Key_Space, Qt.Key.Key_Escape])
def test_a_key_pressed_after_measuring_does_not_cancel(start, qtbot, key):
    user = start(emulated())
    user.wizard.activateWindow()
    user.until(user.wizard.isActiveWindow)
    user.click("next")
    user.page.measure.setFocus()
    user.click(user.page.measure)
    qtbot.keyClick(user.wizard.focusWidget() or user.wizard, key)
    user.wait()
    assert user.wizard.isVisible()
    assert user.wizard.steps["dark"].outcome


def test_escape_stops_a_measurement_and_never_leaves(start, qtbot, monkeypatch):
    user, stopped, take = start(emulated()), threading.Event(), OpticalSetup.take

    def held(*arguments, **options):
        stopped.wait(PATIENCE_MS / 1e3)
        return take(*arguments, **options)

    monkeypatch.setattr(OpticalSetup, "take", held)
    user.click("next")
    user.page.start()
    qtbot.keyClick(user.wizard, Qt.Key.Key_Escape)
    stopped.set()
    user.wait()
    assert user.wizard.isVisible()
    assert not user.page.outcome
    qtbot.keyClick(user.wizard, Qt.Key.Key_Escape)
    assert not user.wizard.runner.activity
