"""The calibration wizard, as the main window opens it."""

from PyQt6.QtWidgets import QWizard

from lidarctl.storage.calibration_file import Calibration


def opened_wizard(operator):
    operator.wait(lambda: operator.window.calibrating.wizard)
    wizard = operator.window.calibrating.wizard
    operator.wait(wizard.first.isComplete)
    return wizard


def test_the_ideal_rig_offers_the_emulated_one_and_park_ends_the_wizard(sit_down, tmp_path):
    operator = sit_down()
    window = operator.window
    operator.click("calibrate")
    operator.click(next(b for b in window.question.buttons() if "emulated" in b.text()))
    opened_wizard(operator)
    assert window.badge.text() == "SIMULATED · emulated rig"
    assert not window.commands.actions["start"].isEnabled()

    operator.click("park")
    operator.wait(window.commands.actions["start"].isEnabled)
    assert window.calibrating.wizard is None
    assert operator.station.draft.config.rig.calibration is None
    assert not list(tmp_path.glob("*.toml"))


def test_a_finished_calibration_is_used_by_the_next_scan(sit_down):
    operator = sit_down(size=(2, 2), rig="emulated")
    operator.choose("connect")
    operator.choose("ambient")
    wizard = opened_wizard(operator)
    assert operator.station.connection.released

    operator.click(wizard.button(QWizard.WizardButton.NextButton))
    operator.click(wizard.currentPage().measure)
    operator.click(wizard.button(QWizard.WizardButton.NextButton))
    operator.click(wizard.button(QWizard.WizardButton.FinishButton))
    operator.logged("Scans now use")

    saved = Calibration.load(operator.station.draft.config.rig.calibration)
    assert saved.ambient_per_ns > 0
    assert operator.scan().header.calibration == saved
