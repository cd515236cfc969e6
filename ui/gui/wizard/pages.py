"""The base class of the wizard's pages, its opening page and its summary page."""

import html
from pathlib import Path

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QFileDialog, QFrame, QLabel, QRadioButton, QWizardPage

from calibration.outcome import Outcome
from calibration.steps import STEPS
from ui.gui.model.draft import spell
from ui.gui.model.setting_names import GROUPS, caption, in_window_words
from ui.gui.panels.widgets import STRETCH, Part, across, button, down, label, scrolling
from ui.gui.wizard.session_runner import SessionRunner

_MOST_NOTICES, _MOST_WARNINGS = 3, 5  # On one page: more would crowd out the results.


def result_rows(outcome: Outcome) -> list[tuple[str, str]]:
    """A step's lines, with settings named and spelt as in the settings panel."""
    lines = {name: in_window_words(text) for name, text in outcome.lines.items()}
    if advised := outcome.details.get("settings"):
        lines["Settings"] = "; ".join(
            f"{caption(key)}: {spell(key, value)}" for key, value in advised.items()
        )
    return list(lines.items())


class LabelledLines(QLabel):
    """Rows of a bold label and its text. Hidden while there are none."""

    def __init__(self) -> None:
        super().__init__()
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.RichText)
        self.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)

    def show_rows(self, rows: list[tuple[str, str]]) -> None:
        cells = "".join(
            f"<tr><td style='white-space: pre'><b>{html.escape(name)}    </b></td>"
            f"<td>{html.escape(text)}</td></tr>"
            for name, text in rows
        )
        self.setText(f"<table cellspacing='3'>{cells}</table>")
        self.setVisible(bool(rows))


class Page(QWizardPage):
    """A heading, a body, and below it what the operator is asked or told."""

    def __init__(self, runner: SessionRunner, title: str, purpose: str) -> None:
        super().__init__()
        self.runner, self.heading = runner, title
        self.setAccessibleName(title)
        self.prompt = label(role="warning", wrap=True)
        self.confirm = button("&Done", runner.confirm, "I have done this", "primary")
        self.warnings, self.error = label(role="warning", wrap=True), label("", "danger", True)
        self._prompt_frame = QFrame(self)
        self._prompt_frame.hide()
        self._prompt_frame.setFrameShape(QFrame.Shape.StyledPanel)
        self._prompt_frame.setLayout(across((self.prompt, 1), self.confirm, margin=8))
        self._top = QLabel(f"<h2>{html.escape(title)}</h2>"), label(purpose, "muted", wrap=True)

    def lay_out(self, *body: Part) -> None:
        parts = (*self._top, *body, self.warnings, self.error, self._prompt_frame)
        self.setLayout(down(*parts, margin=4, spacing=8))

    def result_warnings(self) -> list[str]:
        return []

    def refresh(self) -> None:
        runner = self.runner
        self.prompt.setText(runner.request.message if runner.request else "")
        if self._prompt_frame.isHidden() == bool(runner.request):
            self._prompt_frame.setVisible(bool(runner.request))
            self.confirm.setFocus()
        notices = runner.notices[-_MOST_NOTICES:]
        self.warnings.setText(in_window_words("\n".join([*self.result_warnings(), *notices])))
        hazard = f"NOT SAFE. {runner.hazard}\n" if runner.hazard else ""
        self.error.setText(in_window_words(hazard + runner.error).strip())
        for each in (self.warnings, self.error):
            each.setVisible(bool(each.text()))
        self.completeChanged.emit()


class FirstPage(Page):
    def __init__(self, runner: SessionRunner, ambient_only: bool) -> None:
        purpose = (
            "Measures what a scan assumes about the rig. Each page says what to do at the bench, "
            "and can be repeated or skipped. Nothing is saved until you finish."
        )
        super().__init__(runner, "Calibration", purpose)
        self.everything = QRadioButton("&Everything: after any change of cables or settings")
        self.ambient_only = QRadioButton("&Ambient light alone: whenever the light has changed")
        (self.ambient_only if ambient_only else self.everything).setChecked(True)
        self.status, self.devices, overview = label(wrap=True), LabelledLines(), LabelledLines()
        overview.show_rows([(step.title, step.purpose) for step in STEPS.values()])
        self.retry = button("&Try again", runner.open)
        self.lay_out(
            self.everything,
            self.ambient_only,
            label("\nThe steps", "muted"),
            overview,
            label("\nThe rig", "muted"),
            self.status,
            self.devices,
            STRETCH,
            across(self.retry, STRETCH),
        )

    def isComplete(self) -> bool:
        return self.runner.session is not None and not self.runner.activity

    def refresh(self) -> None:
        runner, session = self.runner, self.runner.session
        status = "Connecting to the instruments..." if runner.activity else "Not connected."
        if session:
            status = (
                "SIMULATED instruments: what a page asks for at the bench happens by itself."
                if session.simulated
                else "REAL instruments: the mirrors will move. Mind the beam."
            )
            status += f"\n{runner.earlier_note}"
        self.status.setText(status)
        devices = session.calibration.devices if session else {}
        self.devices.show_rows([(GROUPS[role], identity) for role, identity in devices.items()])
        self.retry.setVisible(not session and not runner.activity)
        super().refresh()


class LastPage(Page):
    def __init__(self, runner: SessionRunner, folder: Path) -> None:
        purpose = "Finish saves a new calibration file with its report, and scans then use it."
        super().__init__(runner, "Summary", purpose)
        self.folder = folder
        self.table, self.status = LabelledLines(), label(wrap=True)
        self.elsewhere = button("Save &elsewhere...", self._choose_folder)
        self.lay_out((scrolling(self.table), 1), self.status, across(self.elsewhere, STRETCH))

    def initializePage(self) -> None:
        self.runner.restore()

    def isComplete(self) -> bool:
        return bool(self.runner.outcomes) and not self.runner.activity

    def refresh(self) -> None:
        runner = self.runner
        steps = runner.session.calibration.steps if runner.session else {}
        rows: list[tuple[str, str]] = []
        for name, step in STEPS.items():
            if name in runner.outcomes:
                rows += result_rows(runner.outcomes[name])
            elif name in steps:
                date = str(steps[name].get("measured", "earlier"))[:10]
                rows.append((step.title, f"kept from {date}"))
            else:
                reason = "not needed" if name in runner.needless else "not measured"
                rows.append((step.title, reason))
        self.table.show_rows(rows)
        status = f"It goes into the folder “{self.folder.absolute().name}”. Every ± is 95 %."
        if not runner.outcomes:
            status = "Nothing has been measured, so there is nothing to save. Go back, or cancel."
        self.status.setText("Saving..." if runner.activity == "saving" else status)
        self.status.setToolTip(str(self.folder))
        self.elsewhere.setEnabled(self.isComplete())
        super().refresh()

    def result_warnings(self) -> list[str]:
        outcomes = self.runner.outcomes.values()
        return [warning for outcome in outcomes for warning in outcome.warnings][:_MOST_WARNINGS]

    def _choose_folder(self) -> None:
        if chosen := QFileDialog.getExistingDirectory(self, "Save into", str(self.folder)):
            self.folder = Path(chosen)
            self.refresh()
