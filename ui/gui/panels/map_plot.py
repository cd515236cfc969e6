"""The plot of a map: the picture on axes of angle, a marker, a region, a ruler and a colour bar."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyqtgraph as pg
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtWidgets import QGraphicsRectItem

from lidarctl.model.config.scan import Region
from ui.gui.model.inspection import Place
from ui.gui.model.layers import MapStyle
from ui.gui.model.picture import Direction, Picture
from ui.gui.panels.map_items import ColourBar, PictureItem, hatching
from ui.gui.theme import Theme, follow_theme, style_plot


class _View(pg.ViewBox):  # type: ignore[misc]
    """The left button clicks pixels, and drags a region or the ruler. The other buttons pan."""

    def __init__(
        self, clicked: Callable[[QPointF], None], dragged: Callable[[QPointF, QPointF], None]
    ) -> None:
        super().__init__(lockAspect=True, enableMenu=False)
        self._clicked, self._dragged = clicked, dragged
        self.dragging = False

    def mouseClickEvent(self, event: Any) -> None:
        # The axes pass their clicks on to the view, with places in their own coordinates.
        if event.button() == Qt.MouseButton.LeftButton:
            event.accept()
            self._clicked(self.mapSceneToView(event.scenePos()))

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        event.accept()
        here, self.dragging = self.mapToView(event.pos()), not event.isFinish()
        if event.button() != Qt.MouseButton.LeftButton:
            self.translateBy(self.mapToView(event.lastPos()) - here)
            self.sigRangeChangedManually.emit([True, True])
        elif axis is None:
            self._dragged(self.mapToView(event.buttonDownPos()), here)


def _frame_of(picture: Picture) -> QRectF:
    left, top, right, bottom = picture.grid.edges_deg()
    return QRectF(left, bottom, right - left, top - bottom)


class MapPlot(pg.PlotWidget):  # type: ignore[misc]
    def __init__(self, picture: Picture, chosen: Callable[[Place], None] = lambda _: None) -> None:
        super().__init__(viewBox=_View(self._click, self._drag), enableMenu=False)
        self.picture, self._chosen = picture, chosen
        self.pointer_deg: Direction | None = None
        self.tool = "region"
        """What a drag makes: region, ruler or nothing."""
        self.ruler: tuple[Direction, Direction] | None = None
        self.zoomed = False
        self.image, self._beneath = PictureItem(picture), PictureItem(picture)
        self._outline = QGraphicsRectItem()
        pens = [pg.mkPen("k", width=4), pg.mkPen("w", width=2)]
        self._marker = pg.ScatterPlotItem(pen=pens, brush=None, x=[0, 0], y=[0, 0], size=15)
        self._marker.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
        self._marker.hide()
        self._line = [pg.PlotCurveItem(pen=pen, antialias=True) for pen in pens]
        self._box = pg.ROI((0, 0), rotatable=False, pen=pg.mkPen("w", width=2))
        for corner in ((0, 0), (0, 1), (1, 0), (1, 1)):
            self._box.addScaleHandle(corner, (1 - corner[0], 1 - corner[1]))
        self._box.setAcceptedMouseButtons(Qt.MouseButton.LeftButton)
        self._box.sigClicked.connect(  # It would swallow clicks on the pixels inside it.
            lambda box, event: self._click(box.mapToParent(event.pos()))
        )
        plot = self.getPlotItem()
        overlays = self._outline, *self._line, self._marker, self._box
        for item in (self._beneath, self.image, *overlays):
            plot.addItem(item, ignoreBounds=True)
        plot.setLabels(bottom="Angle to the right (°)", left="Angle upwards (°)")
        plot.layout.setContentsMargins(4, 8, 4, 4)
        self.bar = ColourBar()
        plot.layout.addItem(self.bar, 2, 5)
        plot.layout.setColumnFixedWidth(4, 14)
        style_plot(self)
        for side in ("left", "bottom"):
            plot.getAxis(side).setStyle(maxTextLevel=0)
        follow_theme(self, self._restyle)
        self.scene().sigMouseMoved.connect(self._hover)
        plot.vb.sigRangeChangedManually.connect(lambda: setattr(self, "zoomed", True))
        plot.vb.sigResized.connect(lambda: None if self.zoomed else self.fit())
        self.show_picture(picture)

    def _restyle(self, theme: Theme) -> None:
        self.image.background = self._beneath.background = hatching(theme)
        self._outline.setPen(pg.mkPen(theme.text, style=Qt.PenStyle.DashLine))
        self._box.setPen(theme.text, width=2)
        self._box.hoverPen = pg.mkPen(theme.accent, width=2)
        for handle in self._box.getHandles():
            handle.pen = handle.currentPen = pg.mkPen(theme.text, width=2)
        self.bar.restyle()
        self.image.update()

    @property
    def hovered(self) -> Place | None:
        return self.picture.pixel_at(*self.pointer_deg) if self.pointer_deg else None

    def show_picture(self, picture: Picture) -> None:
        """The zoom and the ruler are kept if the new picture covers the same angles."""
        same_view, self.picture = _frame_of(picture) == _frame_of(self.picture), picture
        self.image.show_picture(picture)
        self._beneath.show_picture(picture.parent or picture)
        self._outline.setRect(_frame_of(picture))
        for item in (self._beneath, self._outline):
            item.setVisible(picture.parent is not None)
        self.clear_region()
        if not same_view:
            self.set_ruler(None)
        if not (same_view and self.zoomed):
            self.fit()

    def repaint_stale(self, style: MapStyle) -> None:
        """Colour and redraw one batch of out-of-date rows, which is cheap enough for every tick."""
        picture = self.picture
        if rows := picture.paint(style):
            self.image.redraw(rows)
        if picture.light.fade():
            self.image.redraw(range(picture.grid.rows))
        parent = picture.parent
        if parent and (rows := parent.paint(replace(style, levels=picture.levels))):
            self._beneath.redraw(rows)

    def fit(self) -> None:
        self.zoomed = False
        self.getViewBox().setRange(_frame_of(self.picture.parent or self.picture), padding=0.01)

    def mark(self, direction_deg: Direction | None) -> None:
        self._marker.setVisible(direction_deg is not None)
        if direction_deg:
            self._marker.setPos(*direction_deg)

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

    def set_ruler(self, ends: tuple[Direction, Direction] | None) -> None:
        self.ruler = ends
        for curve in self._line:
            curve.setData([x for x, _ in ends or ()], [y for _, y in ends or ()])

    def _drag(self, start: QPointF, end: QPointF) -> None:
        frame = _frame_of(self.picture.parent or self.picture)
        box = QRectF(start, end).normalized().intersected(frame)
        if self.tool == "ruler":
            self.set_ruler(((start.x(), start.y()), (end.x(), end.y())))
        elif self.tool == "region" and not box.isEmpty():
            self._box.maxBounds = frame
            self._box.setPos(box.topLeft())
            self._box.setSize((box.width(), box.height()))
            self._box.show()

    def _click(self, point: QPointF) -> None:
        in_view = self.getViewBox().viewRect().contains(point)
        if in_view and (place := self.picture.pixel_at(point.x(), point.y())):
            self._chosen(place)

    def _hover(self, in_scene: QPointF) -> None:
        view = self.getViewBox()
        point = view.mapSceneToView(in_scene)
        inside = view.sceneBoundingRect().contains(in_scene)
        self.pointer_deg = (point.x(), point.y()) if inside else None

    def leaveEvent(self, event: Any) -> None:
        self.pointer_deg = None
        super().leaveEvent(event)
