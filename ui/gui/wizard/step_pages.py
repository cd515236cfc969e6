"""The wizard's page for each calibration step."""

from PyQt6.QtWidgets import QCheckBox, QProgressBar, QWidget

from calibration.options import (
    DEFAULT_SHEET_MM,
    DEFAULT_TARGET_M,
    MAX_MAP_SIDE,
    SHEET_LIMITS_MM,
    TARGET_LIMITS_M,
    Options,
)
from calibration.outcome import Outcome
from calibration.steps import Step
from lidarctl.model.errors import InputError
from ui.gui.panels.number_box import NumberBox
from ui.gui.panels.widgets import STRETCH, across, button, label
from ui.gui.theme import set_role
from ui.gui.wizard.pages import LabelledLines, Page, result_rows
from ui.gui.wizard.plots import PlotRow
from ui.gui.wizard.session_runner import SessionRunner

_APPLY = "&Apply the advised settings"


class StepPage(Page):
    verb = "&Measure"

    def __init__(self, runner: SessionRunner, step: Step, *editors: QWidget) -> None:
        super().__init__(runner, step.title, step.purpose)
        self.step, self._editors = step, editors
        self._asked = self._measured_with = Options()
        self._earlier: Outcome | None = None
        for editor in editors:
            if isinstance(editor, NumberBox):
                editor.textEdited.connect(self._edited)
                editor.committed.connect(self.completeChanged)
            elif isinstance(editor, QCheckBox):
                editor.clicked.connect(self._edited)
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
        try:
            self._asked, self._earlier = self.options(), self.outcome
        except InputError as error:
            self.runner.error = str(error)
            self.refresh()
        else:
            self.runner.run(self.step.name, self._asked)

    def _edited(self) -> None:
        if not self.runner.activity:
            self.runner.error = ""
        self.refresh()

    @property
    def _outdated(self) -> bool:
        """Whether the result is for other entries than the page now shows."""
        if self.outcome is not self._earlier:
            self._measured_with, self._earlier = self._asked, self.outcome
        if any(box.refusal for box in self.findChildren(NumberBox)):
            return self.outcome is not None
        return self.outcome is not None and self.options() != self._measured_with

    def isComplete(self) -> bool:
        finished = self.outcome is not None or self.step.name in self.runner.needless
        return finished and not self.runner.activity and not self._outdated

    def result_warnings(self) -> list[str]:
        if not self.outcome or self.runner.activity:
            return []
        if self._outdated:
            return ["The result above is for what was entered before. Press Repeat."]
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
            self.result.show_rows(result_rows(outcome))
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
        tip = "Also measure at so many points across the frame, and as many down it; 0 for none"
        self.map_side = NumberBox(
            "Map", 0, MAX_MAP_SIDE, 2, tip, unit="points a side", value=Options.map_side, whole=True
        )
        super().__init__(runner, step, self.block_laser, label("Map"), self.map_side)

    def options(self) -> Options:
        return Options(block_laser=self.block_laser.isChecked(), map_side=self.map_side.count())


class PulsePage(StepPage):
    def __init__(self, runner: SessionRunner, step: Step) -> None:
        tip = "From the second mirror, in metres. Any error in it goes into every depth"
        self.distance = NumberBox(
            "Target distance", *TARGET_LIMITS_M, 7, tip, unit="m", value=DEFAULT_TARGET_M, step=0.01
        )
        super().__init__(runner, step, label("Target distance"), self.distance)

    def options(self) -> Options:
        return Options(target_m=self.distance.checked())


class AnglesPage(StepPage):
    def __init__(self, runner: SessionRunner, step: Step) -> None:
        tip = "In millimetres. An error of 1 % in it makes every cloud 1 % too large or too small"
        self.sheet_width, self.sheet_height = (
            NumberBox(f"Sheet {side}", *SHEET_LIMITS_MM, 6, tip, unit="mm", value=value_mm)
            for side, value_mm in zip(("width", "height"), DEFAULT_SHEET_MM, strict=True)
        )
        sides = label("Sheet width"), self.sheet_width, label("Sheet height"), self.sheet_height
        super().__init__(runner, step, *sides)

    def options(self) -> Options:
        return Options(sheet_mm=(self.sheet_width.checked(), self.sheet_height.checked()))


class AdvicePage(StepPage):
    verb = "&Work out"

    def __init__(self, runner: SessionRunner, step: Step) -> None:
        self.signal = NumberBox(
            "For a return of",
            1e-6,
            100,
            6,
            "How strong the scene's returns are",
            unit="photons a pulse",
            step=0.005,
            empty="as seen",
        )
        self.apply = button(_APPLY, self._apply, "Put the advised settings in force", "primary")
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
        self.apply.setText("Applied ✓" if applied else _APPLY)

    def initializePage(self) -> None:
        self.start()

    def options(self) -> Options:
        return Options(signal_per_pulse=self.signal.checked() or None)


def page_for(runner: SessionRunner, step: Step) -> StepPage:
    kinds = {"ambient": AmbientPage, "pulse": PulsePage, "angles": AnglesPage, "advice": AdvicePage}
    return kinds.get(step.name, StepPage)(runner, step)
