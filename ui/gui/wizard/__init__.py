"""The calibration wizard."""

from ui.gui.wizard.wizard import CalibrationWizard as CalibrationWizard

__all__: list[str] = []
