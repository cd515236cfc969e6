"""One page for each procedure."""

from PyQt6.QtWidgets import QCheckBox, QDoubleSpinBox, QProgressBar, QSpinBox, QWidget

from calibration.options import DEFAULT_TARGET_M, MAX_MAP_SIDE, TARGET_LIMITS_M, Options
from calibration.outcome import Outcome
from calibration.steps import Step
from ui.gui.panels.parts import STRETCH, across, button, label
from ui.gui.theme import set_role
from ui.gui.wizard.pages import Page, Table
from ui.gui.wizard.plots import PlotRow
from ui.gui.wizard.sitting import Sitting


class StepPage(Page):
    verb = "&Measure"

    def __init__(self, sitting: Sitting, step: Step, *editors: QWidget) -> None:
        super().__init__(sitting, step.title, step.purpose)
        self.step, self._editors = step, editors
        self.measure = button(self.verb, self.start)
        self.stop = button("St&op", sitting.stop, "Nothing of this measurement is stored")
        self.progress, self.plots, self.result = QProgressBar(), PlotRow(), Table()
        self.progress.setTextVisible(False)
        self.progress.setFixedSize(140, 8)
        self.lay_out(
            label(f"At the bench: {step.at_the_bench}", wrap=True),
            across(self.measure, self.stop, *editors, STRETCH, self.progress, spacing=10),
            self.plots,
            self.result,
            grows=self.plots,
        )

    @property
    def outcome(self) -> Outcome | None:
        return self.sitting.outcomes.get(self.step.name)

    def options(self) -> Options:
        return Options()

    def start(self) -> None:
        self.sitting.run(self.step.name, self.options())

    def isComplete(self) -> bool:
        return self.outcome is not None and not self.sitting.doing

    def standing_warnings(self) -> list[str]:
        if not self.outcome or self.sitting.doing:
            return []
        failed = ["The repeat failed, so the result above is the earlier one."]
        return self.outcome.warnings + failed * bool(self.sitting.error)

    def refresh(self) -> None:
        sitting, outcome = self.sitting, self.outcome
        running = sitting.doing == self.step.name
        for widget in (self.measure, *self._editors):
            widget.setEnabled(not sitting.doing)
        self.measure.setText("&Repeat" if outcome else self.verb)
        set_role(self.measure, "" if outcome else "primary")
        self.stop.setEnabled(running)
        self.progress.setVisible(running)
        self.progress.setValue(round(100 * sitting.share_done))
        if running or not outcome:
            # After a failure, what was seen so far helps to find the cause.
            self.plots.show_plots(sitting.plots if running or sitting.error else ())
            self.result.show_rows([])
        else:
            self.plots.show_plots(outcome.plots)
            self.result.show_rows(list(outcome.lines.items()))
        idle = f"Press {self.verb.replace('&', '')} when the bench is ready, or skip this step."
        busy = "Waiting for you: see below." if sitting.request else "Measuring..."
        self.plots.placeholder.setText(busy if running else idle)
        super().refresh()


class AmbientPage(StepPage):
    def __init__(self, sitting: Sitting, step: Step) -> None:
        self.block_laser, self.map_side = QCheckBox("Block the &laser"), QSpinBox()
        self.block_laser.setToolTip("For a return that fills much of the period, as fog's does")
        self.map_side.setRange(0, MAX_MAP_SIDE)
        self.map_side.setValue(Options.map_side)
        self.map_side.setSpecialValueText("none")
        self.map_side.setSuffix(" points a side")
        super().__init__(sitting, step, self.block_laser, label("Map"), self.map_side)

    def options(self) -> Options:
        return Options(block_laser=self.block_laser.isChecked(), map_side=self.map_side.value())


class PulsePage(StepPage):
    def __init__(self, sitting: Sitting, step: Step) -> None:
        self.distance = QDoubleSpinBox()
        self.distance.setDecimals(3)
        self.distance.setRange(*TARGET_LIMITS_M)
        self.distance.setSingleStep(0.01)
        self.distance.setValue(DEFAULT_TARGET_M)
        self.distance.setSuffix(" m")
        self.distance.setToolTip("Any error in it goes into every depth")
        super().__init__(sitting, step, label("Target distance"), self.distance)

    def options(self) -> Options:
        return Options(target_m=self.distance.value())


class AdvicePage(StepPage):
    verb = "&Work out"

    def __init__(self, sitting: Sitting, step: Step) -> None:
        self.signal = QDoubleSpinBox()
        self.signal.setDecimals(4)
        self.signal.setRange(0, 100)
        self.signal.setSingleStep(0.005)
        self.signal.setSpecialValueText("as seen")
        self.signal.setSuffix(" photons a pulse")
        super().__init__(sitting, step, label("For a return of"), self.signal)

    def initializePage(self) -> None:
        self.start()

    def options(self) -> Options:
        return Options(signal_per_pulse=self.signal.value() or None)


def page_for(sitting: Sitting, step: Step) -> StepPage:
    kinds = {"ambient": AmbientPage, "pulse": PulsePage, "advice": AdvicePage}
    return kinds.get(step.name, StepPage)(sitting, step)
