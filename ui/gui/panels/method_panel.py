"""The choice of a method and of a goal, at the top of the settings."""

from PyQt6.QtWidgets import QGridLayout, QWidget

from ui.gui.model.draft import Draft
from ui.gui.model.methods import (
    CUSTOM,
    CUSTOM_SENTENCE,
    EXPOSURE_KEY,
    GOALS,
    METHODS,
    RASTER,
    SIGMA_KEY,
    changes_for,
    goal_key,
    goal_of,
    method_of,
)
from ui.gui.panels.editors import Choice, Form
from ui.gui.panels.widgets import label, offer


class MethodPanel(QWidget):
    """What it shows is read from the settings, so it never names a method that is not in force."""

    def __init__(self, draft: Draft, form: Form) -> None:
        super().__init__()
        self._draft, self._form, self._customising = draft, form, False
        self._sentences = {name: method.sentence for name, method in METHODS.items()}
        self._sentences[CUSTOM] = CUSTOM_SENTENCE
        self.method, self.goal = Choice(self._sentences), Choice(GOALS)
        self.sentence, self._goal_caption = label(role="muted", wrap=True), label("Stop at")
        self.method.setAccessibleName("Method")
        self.goal.setAccessibleName("Stop at")
        self.method.activated.connect(self._choose_method)
        self.goal.activated.connect(self._choose_goal)
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setColumnStretch(1, 1)
        grid.addWidget(label("Method", "heading"), 0, 0)
        grid.addWidget(self.method, 0, 1)
        grid.addWidget(self.sentence, 1, 0, 1, 2)
        grid.addWidget(self._goal_caption, 2, 0)
        grid.addWidget(self.goal, 2, 1)

    def _choose_method(self) -> None:
        config, method = self._draft.config, METHODS.get(self.method.currentText())
        self._customising, goal = method is None, goal_of(config)
        if method:
            goals = method.goals(config)
            kept = goal in goals and method_of(config) is not RASTER  # A raster had no choice.
            self._draft.edit(changes_for(method, goal if goal and kept else goals[0], config))
        self._form.refresh(always=True)

    def _choose_goal(self) -> None:
        method, goal = METHODS[self.method.currentText()], self.goal.currentText()
        self._draft.edit(changes_for(method, goal, self._draft.config))
        self._form.refresh()

    def arrange(self) -> set[str] | None:
        """Show the method in force. Returns the keys that its goal leaves open; None for all."""
        config = self._draft.config
        method, goal = None if self._customising else method_of(config), goal_of(config)
        name = method.name if method else CUSTOM
        self.method.setCurrentText(name)
        self.method.setToolTip(self._sentences[name])
        self.sentence.setText(self._sentences[name])
        for widget in (self._goal_caption, self.goal):
            widget.setVisible(method is not None)
        if not (method and goal):
            self._form.above_zero = ""
            return None
        self.goal.setCurrentText(goal)
        self.goal.setToolTip(GOALS[goal])
        offer(self.goal, [each in method.goals(config) for each in GOALS])
        self._form.above_zero = goal_key(goal, config)
        given = {key for key in (EXPOSURE_KEY, SIGMA_KEY) if config.value(key) is not None}
        return given | {self._form.above_zero}
