"""An input box for a number, which accepts a decimal comma and never drops a typed character."""

import math

from PyQt6.QtCore import QLocale, Qt
from PyQt6.QtGui import QValidator
from PyQt6.QtWidgets import QAbstractSpinBox, QDoubleSpinBox, QToolTip


class NumberBox(QDoubleSpinBox):
    """Qt's own spin boxes ignore the characters that they refuse, so typing 1,5 gives 15."""

    def __init__(
        self,
        low: float,
        high: float,
        digits: int,
        tip: str = "",
        *,
        unit: str = "",
        value: float = 0,
        step: float = 1,
        whole: bool = False,
    ) -> None:
        self._whole = whole
        super().__init__()
        self.setLocale(QLocale.c())
        self.setDecimals(9)
        self.setRange(low, high)
        self.setSingleStep(step)
        self.setSuffix(unit)
        self.setValue(value)
        self.setToolTip(tip)
        self.setAccessibleName(tip)
        self.setKeyboardTracking(False)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        self.setFixedWidth(self.fontMetrics().horizontalAdvance("0" * (digits + 2) + unit))

    def count(self) -> int:
        return round(self.value())

    def _read(self, text: str | None) -> float | None:
        text = (text or "").removesuffix(self.suffix()).strip()
        if text and text == self.specialValueText():
            return self.minimum()
        try:
            value = float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            return None
        fits = math.isfinite(value) and self.minimum() <= value <= self.maximum()
        # A whole number takes digits only, as the comma in 1,024 could be a decimal one.
        return value if fits and (not self._whole or text.isdigit()) else None

    def validate(self, input: str | None, pos: int) -> tuple[QValidator.State, str, int]:
        states = QValidator.State
        state = states.Intermediate if self._read(input) is None else states.Acceptable
        return state, input or "", pos

    def fixup(self, input: str | None) -> str:
        """Say why an entry is refused. Qt calls this just before it restores the old value."""
        kind = "a whole number" if self._whole else "a number"
        text = f"Not taken: give {kind} from {self.minimum():g} to {self.maximum():g}."
        QToolTip.showText(self.mapToGlobal(self.rect().bottomLeft()), text, self)
        return input or ""

    def valueFromText(self, text: str | None) -> float:
        value = self._read(text)
        return self.value() if value is None else value

    def textFromValue(self, value: float) -> str:
        return f"{value:z.9f}".rstrip("0").rstrip(".")
