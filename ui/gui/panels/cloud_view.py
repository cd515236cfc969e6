"""The run as a point cloud that turns under the mouse."""

import time
from dataclasses import replace

import numpy as np
import pyqtgraph as pg
from matplotlib.ticker import MaxNLocator
from PyQt6.QtCore import QLineF, QPointF, Qt
from PyQt6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QWheelEvent
from PyQt6.QtWidgets import QWidget

from lidarctl.model.arrays import Array
from ui.gui.background import Worker, explain
from ui.gui.model.layers import MapStyle
from ui.gui.model.picture import Picture
from ui.gui.model.point_cloud import Camera, PointCloud, cloud_of, render
from ui.gui.theme import current_theme

_REBUILD_INTERVAL_S = 0.5  # During a scan. More often would take processor time from it.
_DEGREES_A_PIXEL = 0.4  # How far a drag turns the cloud.
_ZOOM_STEP = 1.0015  # For an eighth of a degree of the wheel: 20 % for the usual notch of 15°.

Frame = tuple[PointCloud, Camera, Array]


class CloudView(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.camera = Camera()
        self.frame: Frame | None = None
        self._worker = Worker(self, "point-cloud")
        self._source: tuple[Picture, int] | None = None
        self._built_s = 0.0
        self._caption = self._absence = ""
        self._grabbed = QPointF()
        self.setCursor(Qt.CursorShape.OpenHandCursor)

    def fit(self) -> None:
        self.camera = Camera()

    def refresh(self, picture: Picture, style: MapStyle) -> None:
        camera = replace(self.camera, size_px=(self.width(), self.height()))
        due = time.perf_counter() - self._built_s > _REBUILD_INTERVAL_S
        rebuild = due and (picture, picture.version) != self._source
        if self._worker.busy or not (rebuild or (self.frame and self.frame[1] != camera)):
            return
        earlier, levels = self.frame[0] if self.frame else None, picture.levels
        if rebuild:
            self._source, self._built_s = (picture, picture.version), time.perf_counter()
            self._caption = "Colour: {}, {:.4g} to {:.4g}".format(style.layer.label, *levels)

        def draw() -> Frame | None:
            cloud = cloud_of(picture, style, levels) if rebuild else earlier
            return (cloud, camera, render(cloud, camera)) if cloud else None

        self._worker.submit(draw, self._show, lambda error: self._show(None, explain(error)))

    def _show(self, frame: Frame | None, absence: str = "No pixel has a sure depth yet.") -> None:
        self.frame, self._absence = frame, absence
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        theme = current_theme()
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(theme.plot))
            painter.setPen(QColor(theme.muted))
            if not self.frame:
                painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, self._absence)
                return
            cloud, camera, argb = self.frame
            _draw_floor(painter, cloud, camera)
            image_format = QImage.Format.Format_ARGB32_Premultiplied
            painter.drawImage(0, 0, pg.functions.ndarray_to_qimage(argb, image_format))
            painter.setPen(QColor(theme.muted))
            painter.drawText(10, 20, f"{len(cloud.rgb):,} points. {self._caption}")

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if event:
            self._grabbed = event.position()

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if not event:
            return
        moved, self._grabbed = event.position() - self._grabbed, event.position()
        camera = self.camera
        if event.buttons() & Qt.MouseButton.LeftButton:
            tilt_deg = min(max(camera.tilt_deg + moved.y() * _DEGREES_A_PIXEL, -90), 90)
            turn_deg = camera.turn_deg - moved.x() * _DEGREES_A_PIXEL
            self.camera = replace(camera, turn_deg=turn_deg, tilt_deg=tilt_deg)
        else:
            right, down = camera.shift_px
            self.camera = replace(camera, shift_px=(right + moved.x(), down + moved.y()))

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event:
            zoom = self.camera.zoom * _ZOOM_STEP ** event.angleDelta().y()
            self.camera = replace(self.camera, zoom=min(max(zoom, 0.2), 50))


def _draw_floor(painter: QPainter, cloud: PointCloud, camera: Camera) -> None:
    """A grid of squares under the cloud, labelled with the distance ahead."""
    theme, (left, floor, near), (right, _, far) = current_theme(), cloud.low_m, cloud.high_m
    ticks = MaxNLocator(14, steps=[1, 2, 5, 10]).tick_values(0, 2 * cloud.radius_m)
    step = ticks[1] - ticks[0]
    xs, zs = (
        step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)
        for low, high in ((left, right), (near, far))
    )
    lines = [((x, zs[0]), (x, zs[-1]), "") for x in xs]
    lines += [((xs[0], z), (xs[-1], z), f"{z:.6g} m") for z in zs]
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    for *ends, text in lines:
        x, y, _ = camera.project(cloud, np.array([(x, floor, z) for x, z in ends]))
        painter.setPen(QColor(theme.border))
        painter.drawLine(QLineF(x[0], y[0], x[1], y[1]))
        painter.setPen(QColor(theme.muted))
        painter.drawText(QPointF(x[1] + 6, y[1] + 12), text)
