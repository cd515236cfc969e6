"""The plot of the map: the picture on axes of angle, a marker, a region and a colour bar."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QBrush, QColor, QImage, QPainter, QPixmap, QTransform

from lidarctl.model.config.scan import Region
from lidarctl.model.durations import duration
from ui.gui.model.inspection import Place
from ui.gui.model.picture import EXPOSURE, Layer, Picture
from ui.gui.theme import Theme, follow_theme, style_axis, style_plot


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
        """Paints that showed something new."""
        self.show_picture(picture)

    def show_picture(self, picture: Picture) -> None:
        self.prepareGeometryChange()
        self._picture, self._painted_version = picture, 0
        rows, columns = picture.argb.shape
        self._image = pg.functions.ndarray_to_qimage(
            picture.argb, QImage.Format.Format_ARGB32_Premultiplied
        )
        left, top, right, bottom = picture.edges_deg()
        self.setTransform(
            QTransform((right - left) / columns, 0, 0, (bottom - top) / rows, left, top)
        )
        self.update()

    def redraw(self, rows: range) -> None:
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
        self.redraws += self._painted_version != self._picture.version
        self._painted_version = self._picture.version


class _View(pg.ViewBox):  # type: ignore[misc]
    """The left button chooses; the others pan."""

    def __init__(
        self, clicked: Callable[[QPointF], None], dragged: Callable[[QRectF], None]
    ) -> None:
        super().__init__(lockAspect=True, enableMenu=False)
        self._clicked, self._dragged = clicked, dragged

    def mouseClickEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            event.accept()
            self._clicked(self.mapToView(event.pos()))

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        event.accept()
        here = self.mapToView(event.pos())
        if event.button() != Qt.MouseButton.LeftButton:
            self.translateBy(self.mapToView(event.lastPos()) - here)
        elif axis is None:
            self._dragged(QRectF(self.mapToView(event.buttonDownPos()), here).normalized())


class MapPlot(pg.PlotWidget):  # type: ignore[misc]
    def __init__(self, picture: Picture, chosen: Callable[[Place], None]) -> None:
        super().__init__(viewBox=_View(self._click, self._drag), enableMenu=False)
        self.picture, self._chosen = picture, chosen
        self.hovered: Place | None = None
        self.selectable = True
        self._scale: tuple[Layer, tuple[float, float]] | None = None
        self._marked: tuple[Picture, Place | None] | None = None
        self.image = PictureItem(picture)
        self._marker = pg.ScatterPlotItem(
            pen=[pg.mkPen("k", width=4), pg.mkPen("w", width=2)], brush=None, x=[0, 0], y=[0, 0]
        )
        self._marker.setSize(15)
        self._marker.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
        self._box = pg.ROI((0, 0), rotatable=False, pen=pg.mkPen("w", width=2))
        for corner in ((0, 0), (0, 1), (1, 0), (1, 1)):
            self._box.addScaleHandle(corner, (1 - corner[0], 1 - corner[1]))
        self._box.setAcceptedMouseButtons(Qt.MouseButton.LeftButton)
        self._box.sigClicked.connect(  # It would swallow clicks on the pixels inside it.
            lambda box, event: self._click(box.mapToParent(event.pos()))
        )
        plot = self.getPlotItem()
        for item in (self.image, self._marker, self._box):
            plot.addItem(item, ignoreBounds=True)
        plot.setLabels(bottom="Angle to the right (°)", left="Angle upwards (°)")
        plot.layout.setContentsMargins(4, 8, 4, 4)
        self._bar = pg.ColorBarItem(width=14, interactive=False, colorMapMenu=False)
        self._bar.axis.setWidth(70)
        self._bar.axis.enableAutoSIPrefix(False)
        self._bar.axis.setStyle(maxTickLevel=0, tickLength=4)
        self._bar.axis.setTickDensity(1.6)
        plot.layout.addItem(self._bar, 2, 5)
        plot.layout.setColumnFixedWidth(4, 6)
        style_plot(self)
        for side in ("left", "bottom"):
            plot.getAxis(side).setStyle(maxTextLevel=0, hideOverlappingLabels=False)
        follow_theme(self, self._restyle)
        self.scene().sigMouseMoved.connect(self._hover)
        self._zoomed = False
        plot.vb.sigRangeChangedManually.connect(self._note_zoom)
        plot.vb.sigResized.connect(lambda: None if self._zoomed else self.fit())
        self.show_picture(picture)

    def _restyle(self, theme: Theme) -> None:
        self.image.background = hatching(theme)
        self._box.setPen(theme.text, width=2)
        self._box.hoverPen = pg.mkPen(theme.accent, width=2)
        for handle in self._box.getHandles():
            handle.pen = handle.currentPen = pg.mkPen(theme.text, width=2)
        for side in ("left", "right", "top", "bottom"):
            style_axis(self._bar.getAxis(side))
        self.image.update()

    def show_picture(self, picture: Picture) -> None:
        self.picture, self.hovered = picture, None
        self.image.show_picture(picture)
        self.clear_region()
        self.fit()

    def fit(self) -> None:
        left, top, right, bottom = self.picture.edges_deg()
        self._zoomed = False
        self.getViewBox().setRange(xRange=(left, right), yRange=(bottom, top), padding=0.01)

    def _note_zoom(self) -> None:
        self._zoomed = True

    def show_scale(self, layer: Layer, levels: tuple[float, float]) -> None:
        if (layer, levels) == self._scale:
            return
        if not self._scale or layer != self._scale[0]:
            self._bar.setColorMap(pg.colormap.get(layer.colours))
            self._bar.axis.setLabel(layer.name if layer is EXPOSURE else layer.label)
        self._scale = layer, levels
        self._bar.setLevels(tuple(np.log10(levels)) if layer.logarithmic else levels)
        self._bar.axis.setTicks([_exposure_ticks(*levels)] if layer is EXPOSURE else None)

    def mark(self, place: Place | None) -> None:
        if (self.picture, place) != self._marked:
            self._marked = self.picture, place
            self._marker.setVisible(place is not None)
            if place:
                self._marker.setPos(*self.picture.direction_deg(*place))

    def region(self) -> Region | None:
        """The dragged box, as fractions of the whole frame."""
        if not self._box.isVisible():
            return None
        (x, y), (width, height), grid = self._box.pos(), self._box.size(), self.picture.grid
        corners = (*grid.place(x, y + height), *grid.place(x + width, y))
        top, left, bottom, right = (min(max(round(part, 6), 0.0), 1.0) for part in corners)
        return (top, left, bottom, right) if top < bottom and left < right else None

    def clear_region(self) -> None:
        self._box.hide()

    def _drag(self, box: QRectF) -> None:
        left, top, right, bottom = self.picture.edges_deg()
        frame = QRectF(left, bottom, right - left, top - bottom)
        if self.selectable and not (box := box.intersected(frame)).isEmpty():
            self._box.maxBounds = frame
            self._box.setPos(box.topLeft())
            self._box.setSize((box.width(), box.height()))
            self._box.show()

    def _click(self, point: QPointF) -> None:
        if place := self.picture.pixel_at(point.x(), point.y()):
            self._chosen(place)

    def _hover(self, in_scene: QPointF) -> None:
        view = self.getViewBox()
        point = view.mapSceneToView(in_scene)
        inside = view.sceneBoundingRect().contains(in_scene)
        self.hovered = self.picture.pixel_at(point.x(), point.y()) if inside else None

    def leaveEvent(self, event: Any) -> None:
        self.hovered = None
        super().leaveEvent(event)


def _exposure_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """On a logarithmic scale of microseconds, each in the unit that suits it."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)))
    values = [step * 10.0**decade for decade in decades for step in (1, 2, 5)]
    values = [value for value in values if low <= value <= high]
    if len(values) < 3:
        values = [float(f"{value:.3g}") for value in np.linspace(low, high, 7)[1::2]]
    return [(math.log10(value), duration(value / 1e6)) for value in values]
