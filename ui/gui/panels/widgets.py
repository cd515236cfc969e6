"""Layouts, small widgets and number formats that several panels use."""

import html
import math
from collections.abc import Callable, Iterable

from PyQt6.QtCore import QEvent, QSize, Qt
from PyQt6.QtGui import QAction, QColor, QHelpEvent, QPainter, QPaintEvent, QStandardItemModel
from PyQt6.QtWidgets import (
    QBoxLayout,
    QComboBox,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QTextBrowser,
    QToolButton,
    QToolTip,
    QVBoxLayout,
    QWidget,
)

from ui.gui.theme import set_role

NOTHING = "–"
STRETCH = None

Part = QWidget | QLayout | tuple[QWidget | QLayout, int] | None
"""An item of a layout. Paired with a number, it takes that many shares of the spare room."""


def _fill(layout: QBoxLayout, parts: tuple[Part, ...], margin: int, spacing: int) -> QBoxLayout:
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(spacing)
    for part in parts:
        item, shares = part if isinstance(part, tuple) else (part, 0)
        if item is STRETCH:
            layout.addStretch(1)
        elif isinstance(item, QLayout):
            layout.addLayout(item, shares)
        else:
            layout.addWidget(item, shares)
    return layout


def across(*parts: Part, margin: int = 0, spacing: int = 6) -> QBoxLayout:
    return _fill(QHBoxLayout(), parts, margin, spacing)


def down(*parts: Part, margin: int = 0, spacing: int = 6) -> QBoxLayout:
    return _fill(QVBoxLayout(), parts, margin, spacing)


def label(text: str = "", role: str = "", wrap: bool = False) -> QLabel:
    made = QLabel(text)
    made.setTextFormat(Qt.TextFormat.PlainText)
    made.setWordWrap(wrap)
    set_role(made, role)
    return made


def button(text: str, clicked: Callable[[], object], tip: str = "", role: str = "") -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tip)
    made.setAutoDefault(False)
    made.clicked.connect(lambda: clicked())
    set_role(made, role)
    return made


def action_button(action: QAction, role: str = "") -> QToolButton:
    made = QToolButton()
    made.setDefaultAction(action)
    made.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
    set_role(made, role)
    return made


def choice(items: Iterable[str], tip: str) -> QComboBox:
    made = QComboBox()
    made.addItems(list(items))
    made.setToolTip(tip)
    made.setAccessibleName(tip)
    return made


def offer(box: QComboBox, enabled: Iterable[bool]) -> None:
    """Grey out the choices that cannot be made."""
    model = box.model()
    assert isinstance(model, QStandardItemModel)
    for index, possible in enumerate(enabled):
        if (item := model.item(index)) and item.isEnabled() != possible:
            item.setEnabled(possible)


def scrolling(content: QWidget) -> QScrollArea:
    """Gives the content a vertical scroll bar whenever it does not fit."""
    made = QScrollArea()
    made.setWidget(content)
    made.setWidgetResizable(True)
    made.setFrameShape(QFrame.Shape.NoFrame)
    made.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return made


def holding(layout: QLayout) -> QWidget:
    made = QWidget()
    made.setLayout(layout)
    return made


def text_box(placeholder: str = "") -> QTextBrowser:
    made = QTextBrowser()
    made.setFrameShape(QFrame.Shape.NoFrame)
    made.setPlaceholderText(placeholder)
    return made


class Readout(QWidget):
    """A line of text that changes often. Unlike a label, it never disturbs the layout."""

    def __init__(self, width: int = 40, emphasis: float = 0) -> None:
        """With `emphasis`, the letters are bold and that many times the usual size."""
        super().__init__()
        if emphasis:
            font = self.font()
            font.setPointSizeF(font.pointSizeF() * emphasis)
            font.setBold(True)
            self.setFont(font)
        self.text, self._width = "", width
        self.colour: str | None = None
        self.setSizePolicy(QSizePolicy.Policy.MinimumExpanding, QSizePolicy.Policy.Fixed)

    def show_text(self, text: str) -> None:
        if text != self.text:
            self.text = text
            self.update()

    def show_in(self, colour: str | None) -> None:
        """None is the usual colour of text."""
        if colour != self.colour:
            self.colour = colour
            self.update()

    @property
    def clipped(self) -> bool:
        return self.fontMetrics().horizontalAdvance(self.text) > self.width()

    def event(self, event: QEvent | None) -> bool:
        if isinstance(event, QHelpEvent) and self.clipped:
            QToolTip.showText(event.globalPos(), f"<p>{html.escape(self.text)}</p>", self)
            return True
        return super().event(event)

    def sizeHint(self) -> QSize:
        return QSize(self._width, self.fontMetrics().height() + 2)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        text = self.fontMetrics().elidedText(self.text, Qt.TextElideMode.ElideRight, self.width())
        with QPainter(self) as painter:
            if self.colour:
                painter.setPen(QColor(self.colour))
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignVCenter, text)


def number(value: float, form: str, unit: str = "") -> str:
    return f"{value:{form}} {unit}".rstrip() if math.isfinite(value) else NOTHING


def rate(hertz: float | None) -> str:
    if hertz is None:
        return NOTHING
    for unit_hz, unit in ((1e6, "MHz"), (1e3, "kHz")):
        if hertz >= unit_hz * 0.9995:  # From here on, three digits round to 1.00.
            return f"{hertz / unit_hz:#.3g}".rstrip(".") + f" {unit}"
    return f"{hertz:.0f} Hz"
