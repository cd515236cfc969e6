"""The calibration wizard, as the main window opens it."""

import pytest
from PyQt6.QtWidgets import QWizard

from lidarctl.storage.calibration_file import Calibration


def test_the_ideal_rig_offers_the_emulated_one(sit_down, tmp_path):
    operator = sit_down()
    window = operator.window
    operator.click("calibrate")
    operator.answer("emulated")
    operator.wait(lambda: window.wizard_launcher.wizard)
    assert window.badge.text() == "SIMULATED · emulated rig"
    assert not window.commands.actions["start"].isEnabled()

    window.wizard_launcher.wizard.close()
    operator.wait(window.commands.actions["start"].isEnabled)
    assert window.wizard_launcher.wizard is None
    assert operator.station.draft.config.rig.calibration is None
    assert not list(tmp_path.glob("*.toml"))


def test_a_finished_calibration_is_used_by_the_next_scan(sit_down):
    operator = sit_down(size=(2, 2), rig="emulated")
    operator.choose("connect")
    wizard = operator.wizard("ambient")
    assert operator.station.connection.connected

    operator.click(wizard.button(QWizard.WizardButton.NextButton))
    operator.click(wizard.currentPage().measure)
    operator.click(wizard.button(QWizard.WizardButton.NextButton))
    operator.click(wizard.button(QWizard.WizardButton.FinishButton))
    operator.logged("Scans now use")

    saved = Calibration.load(operator.station.draft.config.rig.calibration)
    assert saved.ambient_per_ns > 0
    assert operator.scan().header.calibration == saved


@pytest.mark.parametrize("answer", ["Save", "Discard"])
def test_finished_steps_are_not_dropped_unasked(sit_down, tmp_path, answer):
    operator = sit_down(rig="emulated")
    wizard = operator.wizard()
    operator.click(wizard.button(QWizard.WizardButton.NextButton))
    operator.click(wizard.currentPage().measure)
    operator.wait(wizard.currentPage().isComplete)

    operator.window.close()
    assert "not saved" in operator.answer("Cancel")
    wizard.close()
    assert "dark counts" in operator.answer("Cancel", wizard)
    assert wizard.isVisible() and wizard.runner.outcomes

    operator.click(wizard.button(QWizard.WizardButton.CancelButton))
    operator.answer(answer, wizard)
    operator.wait(lambda: not operator.station.calibration)
    saved = [list(Calibration.load(path).steps) for path in tmp_path.glob("*.toml")]
    assert saved == [["dark"]] * (answer == "Save")
    operator.enter("scan.rows", "2")
    operator.enter("scan.columns", "2")
    assert (operator.scan().confidence > 0.9).all()  # The detector is no longer covered.
