"""An input box for a number. What it refuses stays in view, and blocks whatever would use it."""

import math

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QKeyEvent, QPainter, QPaintEvent
from PyQt6.QtWidgets import QLineEdit, QToolTip

from lidarctl.model.errors import InputError
from ui.gui.model.draft import two_readings
from ui.gui.theme import set_role

_STEPS: dict[int, int] = {Qt.Key.Key_Up: 1, Qt.Key.Key_Down: -1}
_UNIT_GAP_PX = 4


class NumberBox(QLineEdit):
    """Qt's spin boxes drop characters that they refuse, and go back to the last value unasked.

    A command reads it with `checked`. `value` is for drawing, which must go on meanwhile.
    """

    committed = pyqtSignal(arguments=[])
    """The operator has entered a new value, by leaving the box or by Enter or an arrow key."""

    def __init__(
        self,
        name: str,
        low: float,
        high: float,
        digits: int,
        tip: str,
        *,
        unit: str = "",
        value: float = 0,
        step: float = 1,
        whole: bool = False,
        empty: str = "",
    ) -> None:
        """With `empty` it may be left blank, which has the value 0 and is shown by those words."""
        super().__init__()
        self._low, self._high, self._step, self._whole = low, high, step, whole
        self._unit, self._tip, self._objection = unit, tip, ""
        self.setAccessibleName(name)
        self.setPlaceholderText(empty)
        width_of = self.fontMetrics().horizontalAdvance
        unit_px = width_of(unit) + _UNIT_GAP_PX * bool(unit)
        self.setTextMargins(0, 0, unit_px, 0)
        self.setFixedWidth(max(width_of("0" * digits), width_of(empty)) + width_of("00") + unit_px)
        self.textEdited.connect(lambda: self.object_to(""))
        self.editingFinished.connect(self._commit)
        self.set_value(value)

    @property
    def refusal(self) -> str:
        """Why the text is not taken; empty if it is."""
        return self._objection or self._read()[1]

    def value(self) -> float:
        """The last value that was taken."""
        return self._value

    def checked(self) -> float:
        """The value that the box shows. Raises `InputError` while that is refused."""
        if refusal := self.refusal:
            raise InputError(f"{self.accessibleName()}: {refusal}")
        self._commit()
        return self._value

    def count(self) -> int:
        return round(self.checked())

    def set_value(self, value: float) -> None:
        """Replace whatever the box shows. It sends no signal."""
        self._value, blank = float(value), self.placeholderText() and not value
        self.setText("" if blank else f"{value:z.9f}".rstrip("0").rstrip("."))
        self.object_to("")

    def follow(self, value: float) -> None:
        """Show a value that has changed elsewhere, unless that would wipe out an entry."""
        if value != self._value and not (self.isModified() or self.refusal):
            self.set_value(value)

    def nudge(self, by: float) -> None:
        if by and not self._read()[1]:
            self.setText(f"{self._read()[0] + by:z.9f}".rstrip("0").rstrip("."))
            self.object_to("")
            self._commit()

    def object_to(self, reason: str) -> None:
        """Refuse the entry for a reason that lies outside the box, until it is edited."""
        self._objection = reason
        set_role(self, "invalid" if self.refusal else "")
        self.setToolTip(self.refusal or self._tip)

    def _read(self) -> tuple[float, str]:
        """The text's value, and why it is refused."""
        text = self.text().strip().removesuffix(self._unit).strip().replace("−", "-")
        if not text and self.placeholderText():
            return 0.0, ""
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        readings = two_readings(text)
        if readings and all(self._low <= float(each) <= self._high for each in readings):
            return value, "{} could be {} or {}. Write one of those.".format(text, *readings)
        if self._low <= value <= self._high and (text.isdigit() or not self._whole):
            return value, ""
        kind = "a whole number" if self._whole else "a number"
        limits = f"from {self._low:.10g} to {self._high:.10g} {self._unit}".rstrip()
        return value, f"{f'{text} is not taken. ' * bool(text)}Give {kind} {limits}."

    def _commit(self) -> None:
        if refusal := self._read()[1]:
            QToolTip.showText(self.mapToGlobal(self.rect().bottomLeft()), refusal, self)
            return
        self.setModified(False)
        if (value := self._read()[0]) != self._value:
            self._value = value
            self.committed.emit()

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event and event.key() in _STEPS:
            self.nudge(_STEPS[event.key()] * self._step)
        else:
            super().keyPressEvent(event)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        super().paintEvent(event)
        with QPainter(self) as painter:
            painter.setPen(self.palette().placeholderText().color())
            right = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
            painter.drawText(self.rect().adjusted(0, 0, -_UNIT_GAP_PX, 0), right, self._unit)
