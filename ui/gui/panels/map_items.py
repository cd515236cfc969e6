"""What a map is drawn from: the picture, and its colour bar."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF
from PyQt6.QtGui import QBrush, QColor, QImage, QPainter, QPixmap, QTransform

from lidarctl.model.digits import rounded
from lidarctl.model.durations import duration
from lidarctl.storage.scales import NINES_TICKS
from ui.gui.model.layers import EXPOSURE, Layer, colour_map
from ui.gui.model.picture import Picture
from ui.gui.theme import Theme, style_axis


def hatching(theme: Theme) -> QBrush:
    """What unscanned pixels look like."""
    tile = QPixmap(8, 8)
    tile.fill(QColor(theme.plot))
    with QPainter(tile) as painter:
        painter.setPen(QColor(theme.border))
        painter.drawLine(0, 7, 7, 0)
    return QBrush(tile)


class PictureItem(pg.GraphicsObject):  # type: ignore[misc]
    """Draws straight from the picture's buffer, where `ImageItem` would convert all of it anew."""

    def __init__(self, picture: Picture) -> None:
        super().__init__()
        self.background = QBrush()
        self.redraws = 0
        """Paints that showed something new: pixels, or where the light is going."""
        self.show_picture(picture)

    def show_picture(self, picture: Picture) -> None:
        self.prepareGeometryChange()
        self._picture, self._has_news = picture, False
        rows, columns = picture.argb.shape
        self._image, self._light = (
            pg.functions.ndarray_to_qimage(argb, QImage.Format.Format_ARGB32_Premultiplied)
            for argb in (picture.argb, picture.light.argb)
        )
        left, top, right, bottom = picture.grid.edges_deg()
        self.setTransform(
            QTransform((right - left) / columns, 0, 0, (bottom - top) / rows, left, top)
        )
        self.update()

    def redraw(self, rows: range) -> None:
        self._has_news = True
        self.update(QRectF(0, rows.start, self._image.width(), len(rows)))

    def boundingRect(self) -> QRectF:
        return QRectF(self._image.rect())

    def paint(self, painter: QPainter, *_: Any) -> None:
        on_screen = painter.transform().mapRect(self.boundingRect())
        painter.save()
        painter.resetTransform()  # The hatching does not zoom.
        painter.fillRect(on_screen.intersected(QRectF(painter.viewport())), self.background)
        painter.restore()
        painter.drawImage(self.boundingRect(), self._image)
        if self._picture.light.showing:
            painter.drawImage(self.boundingRect(), self._light)
        self.redraws, self._has_news = self.redraws + self._has_news, False


class ColourBar(pg.ColorBarItem):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(width=14, interactive=False, colorMapMenu=False)
        self._scale: tuple[Layer, tuple[float, float]] | None = None
        self.axis.setWidth(74)
        self.axis.enableAutoSIPrefix(False)
        self.axis.setStyle(maxTickLevel=0, tickLength=4, hideOverlappingLabels=False)
        self.axis.setTickDensity(1.6)

    def restyle(self) -> None:
        for side in ("left", "right", "top", "bottom"):
            style_axis(self.getAxis(side))

    def show_scale(self, picture: Picture) -> None:
        if not picture.style or (picture.style.layer, picture.levels) == self._scale:
            return
        layer, levels = picture.style.layer, picture.levels
        timed = layer.name == EXPOSURE.name
        if not self._scale or layer != self._scale[0]:
            self.setColorMap(colour_map(layer.colours))
            self.axis.setLabel(layer.name if timed else layer.label)
        self._scale = layer, levels
        self.setLevels(tuple(layer.spaced(levels)))
        nines = [list(NINES_TICKS)] if layer.spacing == "nines" else None
        self.axis.setTicks([_exposure_ticks(*levels)] if timed else nines)


def _exposure_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """On a logarithmic scale of microseconds, each in the unit that suits it."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)))
    values = [step * 10.0**decade for decade in decades for step in (1, 2, 5)]
    values = [value for value in values if low <= value <= high]
    if len(values) < 3:
        values = [rounded(value, 3) for value in np.linspace(low, high, 7)[1::2]]
    return [(math.log10(value), duration(value / 1e6)) for value in values]
