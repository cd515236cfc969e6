"""The dark and light themes, for widgets and for plots.

A label takes a look from `set_role(label, role)`: heading, muted, good, warning or danger.
So does a button: primary or danger. So does a text field: invalid.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from string import Template

import pyqtgraph as pg
from PyQt6 import sip
from PyQt6.QtCore import QObject
from PyQt6.QtGui import QColor, QPalette
from PyQt6.QtWidgets import QApplication, QWidget


@dataclass(frozen=True)
class Theme:
    """Colours as #rrggbb. Those from `posterior` on are for curves."""

    name: str
    window: str
    panel: str
    field: str
    plot: str
    border: str
    text: str
    muted: str
    accent: str
    on_accent: str
    good: str
    warning: str
    danger: str
    unsure: str
    posterior: str
    prior: str
    estimate: str
    histogram: str
    transient: str
    gates: str
    truth: str


_DARK = Theme(
    "dark", window="#14171c", panel="#1d2128", field="#282d37", plot="#0f1115", border="#363d4a",
    text="#dde2ea", muted="#939dad", accent="#4c9aff", on_accent="#08111f", good="#4cc38a",
    warning="#f0b445", danger="#ff6b6b", unsure="#5b616c", posterior="#4c9aff", prior="#a892f5",
    estimate="#ff8a5c", histogram="#8794a8", transient="#4cc38a", gates="#f0b445", truth="#f2f4f8",
)  # fmt: skip
_LIGHT = Theme(
    "light", window="#e9ecf1", panel="#f7f8fa", field="#ffffff", plot="#ffffff", border="#c3cad6",
    text="#171b22", muted="#556072", accent="#1663d6", on_accent="#ffffff", good="#157a49",
    warning="#9a5f00", danger="#c62828", unsure="#a9aeb7", posterior="#1663d6", prior="#7a4fd6",
    estimate="#d9480f", histogram="#6b778a", transient="#157a49", gates="#b87400", truth="#171b22",
)  # fmt: skip
THEMES = {theme.name: theme for theme in (_DARK, _LIGHT)}

# Combo boxes and ticked boxes are left to the palette: a style sheet would take
# their arrows and ticks away.
_STYLE_SHEET = Template("""
QToolTip { color: $text; background: $field; border: 1px solid $border; padding: 4px; }
QMainWindow::separator, QSplitter::handle { background: $window; width: 5px; height: 5px; }
QToolBar { background: $window; border: none; spacing: 4px; padding: 3px 6px; }
QToolBar::separator { background: $border; width: 1px; margin: 6px 5px; }
QMenuBar, QStatusBar { background: $window; }
QMenuBar::item:selected { background: $field; }
QStatusBar::item { border: none; }
QDockWidget::title { background: $window; padding: 6px 8px; }
QPushButton, QToolButton {
    color: $text; background: $field; border: 1px solid $border; border-radius: 4px;
    padding: 4px 10px;
}
QToolBar QToolButton { padding: 4px 6px; }
QTabBar QToolButton, QLineEdit QToolButton { padding: 0; }
/* Qt's own symbols are dark in either theme. */
QFileDialog QToolButton { padding: 2px; background: #c3cad6; }
QToolBar QToolBarExtension { padding: 0; background: #c3cad6; }
QPushButton:hover, QToolButton:hover, QPushButton:focus { border-color: $accent; }
QPushButton:pressed, QToolButton:pressed { background: $border; }
QPushButton:checked, QToolButton:checked { color: $accent; border-color: $accent; }
QAbstractButton[role="primary"], QPushButton:default {
    color: $on_accent; background: $accent; border-color: $accent;
}
QAbstractButton[role="danger"] { color: $danger; border-color: $danger; }
QPushButton:disabled, QToolButton:disabled, QAbstractButton[role]:disabled {
    color: $unsure; background: transparent; border-color: $border;
}
QDialogButtonBox { dialogbuttonbox-buttons-have-icons: 0; }
QCheckBox::indicator:unchecked, QRadioButton::indicator:unchecked {
    width: 12px; height: 12px; background: $field; border: 1px solid $unsure; border-radius: 2px;
}
QRadioButton::indicator:unchecked { border-radius: 7px; }
QLineEdit[role="invalid"] { color: $danger; border: 2px solid $danger; border-radius: 2px; }
QTabWidget::pane { border: none; }
QTabBar { qproperty-drawBase: 0; }
QTabBar::tab {
    color: $muted; background: transparent; padding: 5px 10px;
    border-bottom: 2px solid transparent;
}
QTabBar::tab:hover { color: $text; }
QTabBar::tab:disabled { color: $unsure; }
QTabBar::tab:selected { color: $text; border-bottom-color: $accent; }
QProgressBar {
    background: $field; border: none; border-radius: 3px; text-align: center; color: $text;
}
QProgressBar::chunk { background: $accent; border-radius: 3px; }
QScrollBar { background: transparent; border: none; }
QScrollBar:vertical { width: 10px; }
QScrollBar:horizontal { height: 10px; }
QScrollBar::handle {
    background: $border; border-radius: 3px; margin: 2px; min-height: 24px; min-width: 6px;
}
QScrollBar::add-line, QScrollBar::sub-line { width: 0; height: 0; }
QScrollBar::add-page, QScrollBar::sub-page { background: none; }
QLabel[role="heading"] { font-weight: bold; }
QLabel[role="muted"] { color: $muted; }
QLabel[role="good"] { color: $good; }
QLabel[role="warning"] { color: $warning; }
QLabel[role="danger"] { color: $danger; }
""")

_current = _DARK
_followers: list[tuple[QObject, Callable[[Theme], None]]] = []


def current_theme() -> Theme:
    return _current


def follow_theme(owner: QObject, restyle: Callable[[Theme], None]) -> None:
    """Call `restyle` now, and at each change of theme for as long as `owner` lives."""
    _followers[:] = [each for each in _followers if not sip.isdeleted(each[0])]
    _followers.append((owner, restyle))
    restyle(_current)


def apply_theme(name: str) -> None:
    """Switch the whole application to the dark or the light theme."""
    global _current
    application: object = QApplication.instance()
    assert isinstance(application, QApplication)
    theme = _current = THEMES[name]
    sheet = _STYLE_SHEET.substitute(asdict(theme))
    if application.styleSheet() != sheet:
        if not application.styleSheet():
            application.setStyle("Fusion")  # The native styles ignore much of a palette.
        application.setPalette(_palette(theme))
        application.setStyleSheet(sheet)
        for owner, restyle in tuple(_followers):
            if not sip.isdeleted(owner):
                restyle(theme)


def _palette(theme: Theme) -> QPalette:
    role = QPalette.ColorRole
    palette = QPalette(QColor(theme.field), QColor(theme.panel))
    texts = (role.WindowText, role.Text, role.ButtonText, role.ToolTipText)
    for colour, roles in (
        (theme.text, texts),
        (theme.field, (role.Base, role.ToolTipBase)),
        (theme.panel, (role.AlternateBase,)),
        (theme.muted, (role.PlaceholderText,)),
        (theme.accent, (role.Highlight, role.Link, role.Accent)),
        (theme.on_accent, (role.HighlightedText,)),
        (theme.border, (role.Mid,)),
    ):
        for each in roles:
            palette.setColor(each, QColor(colour))
    for each in (*texts, role.PlaceholderText):
        palette.setColor(QPalette.ColorGroup.Disabled, each, QColor(theme.unsure))
    return palette


def set_role(widget: QWidget, role: str) -> None:
    """Give a widget one of the looks that the module's docstring lists."""
    if widget.property("role") != role:
        widget.setProperty("role", role)
        if style := widget.style():  # Style sheets do not notice a changed property.
            style.unpolish(widget)
            style.polish(widget)


def translucent(colour: str, opacity: float) -> QColor:
    faded = QColor(colour)
    faded.setAlphaF(opacity)
    return faded


def style_axis(axis: pg.AxisItem) -> None:
    theme = current_theme()
    axis.setPen(theme.border)
    axis.setTickPen(theme.border)
    axis.setTextPen(theme.muted)


def style_plot(plot: pg.PlotWidget | pg.PlotItem) -> None:
    """Style a plot's background, axes and legend, now and at each change of theme.

    Add the legend first. Colour the curves, and redraw those with a legend, in `follow_theme`.
    """
    item = plot if isinstance(plot, pg.PlotItem) else plot.getPlotItem()
    item.setMenuEnabled(False)
    item.hideButtons()
    axes = [item.getAxis(side) for side in ("left", "bottom", "right", "top")]
    for axis in axes:
        axis.enableAutoSIPrefix(False)  # Labels name their own units.
        axis.setStyle(maxTickLevel=1)

    def restyle(theme: Theme) -> None:
        if (view := item.getViewWidget()) is not None:
            view.setBackground(theme.plot)
        for axis in axes:
            style_axis(axis)
        if item.legend is not None:
            item.legend.setBrush(translucent(theme.plot, 0.75))
            item.legend.setLabelTextColor(theme.text)

    follow_theme(plot, restyle)


class CurvePlot(pg.PlotWidget):  # type: ignore[misc]
    """One curve with gaps at NaN, in the theme's `colour`, on axes that the mouse does not move."""

    def __init__(self, colour: str, margins: tuple[int, int, int, int]) -> None:
        super().__init__(enableMenu=False)
        self.setMouseEnabled(False, False)
        self.curve = self.getPlotItem().plot(connect="finite")
        self.getPlotItem().layout.setContentsMargins(*margins)
        style_plot(self)
        follow_theme(self, lambda theme: self.curve.setPen(getattr(theme, colour)))
