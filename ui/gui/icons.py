"""The toolbar's symbols, drawn so that they take the theme's colours at any scale."""

from PyQt6.QtCore import QPointF, QRectF, QSize, Qt
from PyQt6.QtGui import QColor, QIcon, QPainter, QPainterPath, QPen, QPixmap, QPolygonF

from ui.gui.theme import current_theme

SIZE = QSize(20, 16)
"""A square symbol, and a gap before the text."""
_SCALE = 4  # Drawn this much larger, to stay sharp on high-density screens.

Stroke = tuple[tuple[float, float], ...]

_SOLIDS: dict[str, tuple[Stroke, ...]] = {
    "start": (((4, 2.5), (13.5, 8), (4, 13.5)),),
    "pause": (
        ((3.5, 3), (6.5, 3), (6.5, 13), (3.5, 13)),
        ((9.5, 3), (12.5, 3), (12.5, 13), (9.5, 13)),
    ),
    "stop": (((3, 3), (13, 3), (13, 13), (3, 13)),),
    "resume": (((2.5, 3), (4.5, 3), (4.5, 13), (2.5, 13)), ((6.5, 3), (14.5, 8), (6.5, 13))),
}
_LINES: dict[str, tuple[Stroke, ...]] = {
    "stare": (((8, 1), (8, 5)), ((8, 11), (8, 15)), ((1, 8), (5, 8)), ((11, 8), (15, 8))),
    "park": (((1.5, 8), (8, 2), (14.5, 8)), ((3.5, 7), (3.5, 14), (12.5, 14), (12.5, 7))),
    "open": (((1.5, 3), (6, 3), (8, 5), (14.5, 5), (14.5, 13), (1.5, 13), (1.5, 3)),),
    "export": (((8, 10), (8, 2)), ((5, 5), (8, 2), (11, 5)), ((2, 9), (2, 14), (14, 14), (14, 9))),
    "calibrate": (((1, 13), (5, 13), (8, 2.5), (11, 13), (15, 13)),),
}
NAMES = (*_SOLIDS, *_LINES)


def _draw(name: str, colour: str) -> QPixmap:
    pixmap = QPixmap(SIZE * _SCALE)
    pixmap.fill(Qt.GlobalColor.transparent)
    path = QPainterPath()
    for stroke in (_SOLIDS | _LINES)[name]:
        path.addPolygon(QPolygonF([QPointF(*point) for point in stroke]))
    if name == "stare":
        path.addEllipse(QRectF(3, 3, 10, 10))
    with QPainter(pixmap) as painter:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.scale(_SCALE, _SCALE)
        if name in _SOLIDS:
            painter.fillPath(path, QColor(colour))
        else:
            painter.strokePath(path, QPen(QColor(colour), 1.5))
    return pixmap


def icon(name: str, colour: str) -> QIcon:
    made = QIcon(_draw(name, colour))
    made.addPixmap(_draw(name, current_theme().unsure), QIcon.Mode.Disabled)
    return made
