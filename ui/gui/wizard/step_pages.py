"""The wizard's page for each calibration step."""

from PyQt6.QtWidgets import QAbstractSpinBox, QCheckBox, QProgressBar, QWidget

from calibration.options import DEFAULT_TARGET_M, MAX_MAP_SIDE, TARGET_LIMITS_M, Options
from calibration.outcome import Outcome
from calibration.steps import Step
from ui.gui.panels.number_box import NumberBox
from ui.gui.panels.widgets import STRETCH, across, button, label
from ui.gui.theme import set_role
from ui.gui.wizard.pages import LabelledLines, Page
from ui.gui.wizard.plots import PlotRow
from ui.gui.wizard.session_runner import SessionRunner


class StepPage(Page):
    verb = "&Measure"

    def __init__(self, runner: SessionRunner, step: Step, *editors: QWidget) -> None:
        super().__init__(runner, step.title, step.purpose)
        self.step, self._editors = step, editors
        self.measure = button(self.verb, self.start)
        self.progress, self.plots, self.result = QProgressBar(), PlotRow(), LabelledLines()
        self.progress.setTextVisible(False)
        self.progress.setFixedSize(140, 8)
        self.lay_out(
            label(f"At the bench: {step.at_the_bench}", wrap=True),
            across(self.measure, *editors, STRETCH, self.progress, spacing=10),
            (self.plots, 1),
            self.result,
        )

    @property
    def outcome(self) -> Outcome | None:
        return self.runner.outcomes.get(self.step.name)

    def options(self) -> Options:
        return Options()

    def start(self) -> None:
        for box in self.findChildren(QAbstractSpinBox):  # Alt+M commits no typed number.
            box.interpretText()
        self.runner.run(self.step.name, self.options())

    def isComplete(self) -> bool:
        finished = self.outcome is not None or self.step.name in self.runner.needless
        return finished and not self.runner.activity

    def result_warnings(self) -> list[str]:
        if not self.outcome or self.runner.activity:
            return []
        failed = "The repeat failed, so the result above is the earlier one."
        return [*self.outcome.warnings, failed] if self.runner.error else self.outcome.warnings

    def refresh(self) -> None:
        runner, outcome = self.runner, self.outcome
        running = runner.activity == self.step.name
        for widget in (self.measure, *self._editors):
            widget.setEnabled(not runner.activity)
        self.measure.setText("&Repeat" if outcome else self.verb)
        set_role(self.measure, "" if outcome else "primary")
        self.progress.setVisible(running)
        self.progress.setValue(round(100 * runner.share_done))
        if running or not outcome:
            # After a failure, what was seen so far helps to find the cause.
            self.plots.show_plots(runner.plots if running or runner.error else ())
            self.result.show_rows([])
        else:
            self.plots.show_plots(outcome.plots)
            self.result.show_rows(list(outcome.lines.items()))
        idle = f"Press {self.verb.replace('&', '')} when the bench is ready, or skip this step."
        busy = "Waiting for you: see below." if runner.request else "Measuring..."
        self.plots.placeholder.setText(
            busy if running else runner.needless.get(self.step.name, idle)
        )
        super().refresh()


class AmbientPage(StepPage):
    def __init__(self, runner: SessionRunner, step: Step) -> None:
        self.block_laser = QCheckBox("Block the &laser")
        self.block_laser.setToolTip("For a return that fills much of the period, as fog's does")
        self.map_side = NumberBox(
            0, MAX_MAP_SIDE, 2, unit=" points a side", value=Options.map_side, whole=True
        )
        self.map_side.setSpecialValueText("none")
        super().__init__(runner, step, self.block_laser, label("Map"), self.map_side)

    def options(self) -> Options:
        return Options(block_laser=self.block_laser.isChecked(), map_side=self.map_side.count())


class PulsePage(StepPage):
    def __init__(self, runner: SessionRunner, step: Step) -> None:
        tip = "Any error in it goes into every depth"
        self.distance = NumberBox(
            *TARGET_LIMITS_M, 7, tip, unit=" m", value=DEFAULT_TARGET_M, step=0.01
        )
        super().__init__(runner, step, label("Target distance"), self.distance)

    def options(self) -> Options:
        return Options(target_m=self.distance.value())


class AdvicePage(StepPage):
    verb = "&Work out"

    def __init__(self, runner: SessionRunner, step: Step) -> None:
        self.signal = NumberBox(0, 100, 6, unit=" photons a pulse", step=0.005)
        self.signal.setSpecialValueText("as seen")
        self.apply = button("&Apply", self._apply, "Put the advised settings in force", "primary")
        self._applied: Outcome | None = None
        super().__init__(runner, step, label("For a return of"), self.signal, self.apply)

    def _apply(self) -> None:
        if outcome := self.outcome:
            self._applied = outcome
            self.runner.advised.emit(outcome.details["settings"])
            self.refresh()

    def refresh(self) -> None:
        super().refresh()
        applied = self.outcome is not None and self.outcome is self._applied
        self.apply.setEnabled(self.isComplete() and not applied)
        self.apply.setText("Applied ✓" if applied else "&Apply")

    def initializePage(self) -> None:
        self.start()

    def options(self) -> Options:
        return Options(signal_per_pulse=self.signal.value() or None)


def page_for(runner: SessionRunner, step: Step) -> StepPage:
    kinds = {"ambient": AmbientPage, "pulse": PulsePage, "advice": AdvicePage}
    return kinds.get(step.name, StepPage)(runner, step)
