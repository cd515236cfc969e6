"""The live map with its layers, levels, read-out and region."""

from collections.abc import Callable

from PyQt6.QtCore import QLocale
from PyQt6.QtGui import QBrush, QColor, QPainter, QPixmap
from PyQt6.QtWidgets import (
    QAbstractSpinBox,
    QCheckBox,
    QDoubleSpinBox,
    QLabel,
    QSpinBox,
    QStackedWidget,
    QTabBar,
    QWidget,
)

from lidarctl.model.config.scan import MAX_SIDE_PIXELS, Region
from ui.gui.model.picture import DEPTH, LAYERS, Look
from ui.gui.model.station import Station
from ui.gui.panels.cloud import CloudView
from ui.gui.panels.map_plot import MapPlot, hatching
from ui.gui.panels.parts import STRETCH, Readout, across, button, down, label, number
from ui.gui.theme import Theme, current_theme, follow_theme

Guard = Callable[[Callable[[], object]], None]
"""Carries out a command, and shows the operator any error."""


class _NumberBox(QDoubleSpinBox):
    """Narrow, with a decimal point whatever the locale, and without trailing zeros."""

    def __init__(self, low: float, high: float, digits: int, tip: str) -> None:
        super().__init__()
        self.setLocale(QLocale.c())
        self.setDecimals(9)
        self.setRange(low, high)
        self.setToolTip(tip)
        self.setKeyboardTracking(False)
        self.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        self.setFixedWidth(self.fontMetrics().horizontalAdvance("0" * (digits + 2)))

    def textFromValue(self, value: float) -> str:
        return f"{value:.9f}".rstrip("0").rstrip(".")


class RegionBar(QWidget):
    """Appears once a region has been dragged."""

    def __init__(self, station: Station, plot: MapPlot, guard: Guard) -> None:
        super().__init__()
        self._station, self._plot = station, plot
        self._region: Region | None = None
        self.rows, self.columns = QSpinBox(), QSpinBox()
        for box, unit in ((self.rows, " rows"), (self.columns, " columns")):
            box.setRange(1, MAX_SIDE_PIXELS)
            box.setSuffix(unit)
        self._size = Readout()
        self.rescan = button("Rescan region", lambda: guard(self._rescan), role="primary")
        clear = button("Clear", plot.clear_region)
        self.setLayout(across(self._size, self.rows, self.columns, self.rescan, clear))
        self.hide()

    def refresh(self) -> None:
        region = self._plot.region()
        self.setVisible(region is not None)
        self.rescan.setEnabled(self._station.available)
        if region and region != self._region:
            grid = self._plot.picture.grid
            height_deg = (region[2] - region[0]) * grid.fov_y_deg
            width_deg = (region[3] - region[1]) * grid.fov_x_deg
            # As many pixels along the longer side as now, and at least twice as fine.
            share = (region[3] - region[1]) / (grid.region[3] - grid.region[1])
            per_deg = max(
                max(grid.shape) / max(height_deg, width_deg), 2 * share * grid.columns / width_deg
            )
            self.rows.setValue(round(height_deg * per_deg))
            self.columns.setValue(round(width_deg * per_deg))
            self._size.show_text(f"Region of {width_deg:.2f}° × {height_deg:.2f}°")
        self._region = region

    def _rescan(self) -> None:
        if self._region:
            self._station.rescan(self._region, self.rows.value(), self.columns.value())


class MapPanel(QWidget):
    def __init__(self, station: Station, guard: Guard) -> None:
        super().__init__()
        self._station = station
        self.plot = MapPlot(station.picture, station.choose_pixel)
        self.cloud = CloudView()
        self._views = QStackedWidget()
        self._views.addWidget(self.plot)
        self._views.addWidget(self.cloud)
        self.layers = QTabBar()
        self.layers.setExpanding(False)
        for index, layer in enumerate(LAYERS):
            self.layers.addTab(layer.name)
            self.layers.setTabToolTip(index, f"{layer.name}, Ctrl+{index + 1}")
        self.cloud_button = button("3-D", lambda: None, "Show a point cloud, Ctrl+D")
        self.cloud_button.setCheckable(True)
        self.cloud_button.toggled.connect(self._views.setCurrentIndex)
        self.region_bar = RegionBar(station, self.plot, guard)
        self.readout = Readout()

        self.automatic = QCheckBox("Auto levels")
        self.automatic.setChecked(True)
        self.layers.currentChanged.connect(lambda: self.automatic.setChecked(True))
        self.low = _NumberBox(-1e9, 1e9, 7, "The low end of the colour bar")
        self.high = _NumberBox(-1e9, 1e9, 7, "The high end of the colour bar")
        self.unsure_below = _NumberBox(0, 1, 4, "Depths of less confidence are grey")
        self.unsure_below.setSingleStep(0.05)
        self.unsure_below.setValue(0.5)
        self._unscanned_key, self._unsure_key = QLabel(), QLabel()
        key = across(
            *(self._unscanned_key, label("Not scanned", "muted"), self._unsure_key),
            *(label("Confidence below", "muted"), self.unsure_below, STRETCH),
            *(self.automatic, self.low, self.high),
        )
        fit = button("Fit", self.fit, "Show the whole picture, Ctrl+0")
        head = across(self.layers, STRETCH, fit, self.cloud_button, spacing=4)
        layout = down(head, self._views, self.region_bar, self.readout, key, margin=6, spacing=4)
        layout.setStretch(1, 1)
        self.setLayout(layout)
        follow_theme(self, self._restyle)

    def _restyle(self, theme: Theme) -> None:
        for key, brush in (
            (self._unscanned_key, hatching(theme)),
            (self._unsure_key, QBrush(QColor(theme.unsure))),
        ):
            swatch = QPixmap(16, 16)
            with QPainter(swatch) as painter:
                painter.setPen(QColor(theme.border))
                painter.setBrush(brush)
                painter.drawRect(0, 0, 15, 15)
            key.setPixmap(swatch)

    def fit(self) -> None:
        self.plot.fit()
        self.cloud.fit()

    def look(self) -> Look:
        layer = self._station.picture.measured(LAYERS[self.layers.currentIndex()])
        levels = self.low.value(), self.high.value()
        usable = levels[0] < levels[1] and (levels[0] > 0 or not layer.logarithmic)
        manual = levels if usable and not self.automatic.isChecked() else None
        return Look(layer, self.unsure_below.value(), current_theme().unsure, manual)

    def redraw(self) -> None:
        """Only the picture, which is cheap enough for every tick."""
        picture, look = self._station.picture, self.look()
        if picture is not self.plot.picture:
            self.plot.show_picture(picture)
            self.cloud.fit()
        if rows := picture.paint(look):
            self.plot.image.redraw(rows)
        if self.cloud.isVisible():
            self.cloud.refresh(picture, look)
        self.readout.show_text(self._under_cursor(look))

    def refresh(self) -> None:
        station, picture = self._station, self._station.picture
        for index, layer in enumerate(LAYERS):
            if self.layers.isTabEnabled(index) != picture.has(layer):
                if index == self.layers.currentIndex():
                    self.layers.setCurrentIndex(0)
                self.layers.setTabEnabled(index, picture.has(layer))
        if picture.look:
            self.plot.show_scale(picture.look.layer, picture.levels)
        self.plot.mark(station.aim if station.staring else station.inspection.pinned)
        self.plot.selectable = not station.staring and not (
            picture.run and picture.run.header.source
        )
        for box, level in zip((self.low, self.high), picture.levels, strict=True):
            box.setEnabled(not self.automatic.isChecked())
            if self.automatic.isChecked() and box.value() != (rounded := float(f"{level:.4g}")):
                box.setValue(rounded)
        self.region_bar.refresh()

    def _under_cursor(self, look: Look) -> str:
        picture, place = self.plot.picture, self.plot.hovered
        if self.cloud.isVisible():
            return "Drag to turn, right-drag to move, scroll to zoom."
        if place is None:
            if self._station.staring:
                return "Click to aim the mirrors."
            if not picture.run:
                return "Press Start to scan this frame, or drag a region of it."
            rescan = " drag a region to rescan it," if self.plot.selectable else ""
            return f"Click a pixel to inspect it,{rescan} scroll to zoom."
        x_deg, y_deg = picture.direction_deg(*place)
        text = f"Row {place[0]}, column {place[1]} ({x_deg:.2f}°, {y_deg:.2f}°):  "
        if not picture.run or not picture.run.table["visits"][place]:
            return text + "not scanned"
        index, layer = place[0] * picture.grid.columns + place[1], look.layer
        value = picture.values(layer, slice(index, index + 1))[0]
        text += (
            f"{layer.name.lower()} {number(value, '.3f' if layer is DEPTH else '.4g', layer.unit)}"
        )
        if layer is DEPTH:
            text += f", confidence {picture.run.table['confidence'][place]:.3f}"
        return text
