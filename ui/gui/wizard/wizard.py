"""The wizard's window: the order of its pages, its buttons, and how it saves and closes."""

from pathlib import Path

from PyQt6.QtCore import Qt, QTimer, pyqtSignal
from PyQt6.QtGui import QKeyEvent
from PyQt6.QtWidgets import QAbstractButton, QDialog, QMessageBox, QWidget, QWizard

from calibration.steps import STEPS
from lidarctl.acquisition.bench.owner import InstrumentOwner
from lidarctl.model.config import Config
from ui.gui.panels.widgets import STRETCH, across, button, down, label
from ui.gui.questions import ask
from ui.gui.theme import set_role
from ui.gui.wizard.pages import FirstPage, LastPage, Page
from ui.gui.wizard.session_runner import SessionRunner
from ui.gui.wizard.step_pages import StepPage, page_for

_SIZE_PX = (1240, 660)  # Fits a laptop's screen of 1366 × 768.
_MOST_OF_SCREEN = 0.93  # On a smaller one. The rest is for the window's frame.
_SKIP = QWizard.WizardButton.CustomButton1


class CalibrationWizard(QWizard):
    """Borrows the instruments when it is made, and emits `finished` once they are safe again.

    That takes time, so `accept`, `reject` and `close` return while it is still visible.
    """

    saved = pyqtSignal(str, arguments=["path"])

    def __init__(
        self,
        config: Config,
        folder: Path,
        parent: QWidget | None = None,
        ambient_only: bool = False,
        owner: InstrumentOwner | None = None,
    ) -> None:
        super().__init__(parent)
        self.runner = runner = SessionRunner(config, self, owner)
        self.first, self.last = FirstPage(runner, ambient_only), LastPage(runner, folder)
        self.steps = {name: page_for(runner, step) for name, step in STEPS.items()}
        self._pages: list[Page] = [self.first, *self.steps.values(), self.last]
        self._contents = [label() for _ in self._pages]  # The list of pages at the side.
        self._saved: Path | None = None
        self._released = False

        self.setWindowTitle("Calibration")
        self.setWizardStyle(QWizard.WizardStyle.ClassicStyle)  # The others ignore a dark theme.
        self.setOption(QWizard.WizardOption.HaveCustomButton1)
        self.setOption(QWizard.WizardOption.NoCancelButton, False)
        # Enter must not leave a page while somebody types a distance.
        self.setOption(QWizard.WizardOption.NoDefaultButton)
        self.setButtonText(_SKIP, "&Skip")
        self.setButtonText(QWizard.WizardButton.CancelButton, "&Cancel")
        # Measuring disables the other buttons, which would pass the focus, and Enter, to Cancel.
        self._button(QWizard.WizardButton.CancelButton).setFocusPolicy(Qt.FocusPolicy.NoFocus)
        side = QWidget()
        self.park = button("Park", runner.park, "Stop, gate off, mirrors to rest, F12", "danger")
        self.stop = button("Stop", runner.stop, "Nothing of this measurement is stored, Esc")
        for each in (self.park, self.stop):  # The wizard may cover those of the main window.
            each.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        safety = across(self.park, self.stop)
        side.setLayout(down(safety, *self._contents, STRETCH, margin=10, spacing=12))
        side.setFixedWidth(max(map(self._entry_width, self._pages)))
        self.setSideWidget(side)
        for page in self._pages:
            self.addPage(page)
        self.resize(*_SIZE_PX)
        if screen := self.screen():
            self.resize(self.size().boundedTo(screen.availableSize() * _MOST_OF_SCREEN))

        self.customButtonClicked.connect(self.next)
        self.currentIdChanged.connect(self._on_page_changed)
        self.first.ambient_only.toggled.connect(self._refresh)
        runner.changed.connect(self._refresh)
        runner.open()

    @property
    def unsaved(self) -> bool:
        return (
            bool(self.runner.outcomes) and not self._saved and self.runner.activity != "releasing"
        )

    def discard(self) -> None:
        """Leave without asking, once the instruments are safe."""
        self.runner.release(self._on_released)
        self._refresh()

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Esc is Stop, as in the main window. It never leaves, as it is pressed in haste."""
        if event and event.key() == Qt.Key.Key_Escape:
            self.runner.stop()
        else:
            super().keyPressEvent(event)

    def nextId(self) -> int:
        return next((i for i in self._route() if i > self.currentId()), -1)

    def done(self, result: int) -> None:
        runner = self.runner
        if self._released:
            super().done(result)
        elif result == QDialog.DialogCode.Accepted and not self._saved:
            if self.last.isComplete():
                runner.save(self.last.folder, self._on_saved)
        elif self.unsaved:
            runner.stop()
            steps = ", ".join(self.steps[name].heading.lower() for name in runner.outcomes)
            answers = {"Save them": self._save_now, "Discard them": self.discard}
            ask(self, f"These steps are finished, but not saved: {steps}.", answers)
        else:
            self.discard()

    def _save_now(self) -> None:
        if self.runner.activity:  # A step that is still stopping.
            QTimer.singleShot(20, self._save_now)
        else:
            self.accept()

    def _on_saved(self, path: Path) -> None:
        self._saved = path
        self.accept()

    def _on_released(self, notes: list[str]) -> None:
        self._released = True
        if notes:
            icon, text = QMessageBox.Icon.Warning, "\n".join(notes)
            box = QMessageBox(icon, "Calibration", text, parent=self.parentWidget() or self)
            box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
            box.setTextFormat(Qt.TextFormat.PlainText)
            box.show()
        if self._saved:
            self.saved.emit(str(self._saved))
        self.done(QDialog.DialogCode.Accepted if self._saved else QDialog.DialogCode.Rejected)

    def _route(self) -> list[int]:
        """The ids of the pages to visit, for everything or for ambient light alone."""
        wanted = self._pages
        if self.first.ambient_only.isChecked():
            session = self.runner.session
            can_advise = session and session.calibration.measurement_overhead_ms is not None
            advice = [self.steps["advice"]] if can_advise else []
            wanted = [self.first, self.steps["ambient"], *advice, self.last]
        return [self._pages.index(page) for page in wanted]

    def _on_page_changed(self) -> None:
        if not self.runner.activity:
            self.runner.forget_messages()
        self._refresh()

    def _refresh(self) -> None:
        current, route, runner = self.currentPage(), self._route(), self.runner
        if not isinstance(current, Page):
            return
        current.refresh()
        for index, (page, entry) in enumerate(zip(self._pages, self._contents, strict=True)):
            measured = isinstance(page, StepPage) and page.outcome is not None
            entry.setText(f"{page.heading} ✓" if measured else page.heading)
            set_role(entry, "heading" if page is current else "good" if measured else "muted")
            entry.setVisible(index in route)
        self.stop.setEnabled(runner.activity not in ("", "parking", "saving", "releasing"))
        skippable = isinstance(current, StepPage) and current.outcome is None
        self._button(_SKIP).setEnabled(skippable and not runner.activity)
        back = self._button(QWizard.WizardButton.BackButton)
        back.setEnabled(current is not self.first and not runner.activity)
        self._button(QWizard.WizardButton.CancelButton).setEnabled(runner.activity != "releasing")
        for which in (QWizard.WizardButton.NextButton, QWizard.WizardButton.FinishButton):
            set_role(self._button(which), "primary")

    def _button(self, which: QWizard.WizardButton) -> QAbstractButton:
        found = self.button(which)
        assert found
        return found

    def _entry_width(self, page: Page) -> int:
        return round(self.fontMetrics().horizontalAdvance(f"{page.heading} ✓") * 1.2) + 20
