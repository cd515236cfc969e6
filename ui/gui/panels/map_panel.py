"""The live map with its layers, levels, read-out, region and ruler."""

from dataclasses import replace

from PyQt6.QtGui import QBrush, QColor, QPainter, QPixmap
from PyQt6.QtWidgets import QCheckBox, QLabel, QStackedWidget, QWidget

from lidarctl.model.digits import rounded
from lidarctl.storage.scales import NO_RETURN_COLOUR
from ui.gui.model.layers import MapStyle
from ui.gui.model.station import Station
from ui.gui.panels.cloud_view import CloudView
from ui.gui.panels.layer_choice import LayerChoice
from ui.gui.panels.map_items import hatching
from ui.gui.panels.map_plot import MapPlot
from ui.gui.panels.map_tools import ProfileView, RegionBar
from ui.gui.panels.number_box import NumberBox
from ui.gui.panels.series_bar import SeriesBar
from ui.gui.panels.widgets import STRETCH, Readout, across, button, down, label
from ui.gui.theme import Theme, current_theme, follow_theme

_NO_SPAN = "The high level must be above the low one, and on a logarithmic scale both above 0."


class MapPanel(QWidget):
    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station = station
        self.plot = MapPlot(station.picture, station.choose_pixel)
        self.cloud = CloudView()
        self._views = QStackedWidget()
        self._views.addWidget(self.plot)
        self._views.addWidget(self.cloud)
        self.choice = LayerChoice()
        self.region_bar = RegionBar(station, self.plot)
        self.series = SeriesBar(station)
        self.profile = ProfileView(self.plot)
        self.profile.hide()
        self.cloud_button = button("3-D", lambda: None, "Show a point cloud, Ctrl+D")
        self.ruler_button = button("Ruler", lambda: None, "Drag a line to measure along, Ctrl+M")
        for toggle in (self.cloud_button, self.ruler_button):
            toggle.setCheckable(True)
        self.cloud_button.toggled.connect(self._views.setCurrentIndex)
        self.ruler_button.toggled.connect(self._show_ruler)
        self.readout = Readout()

        self.automatic = QCheckBox("Auto levels")
        self.automatic.setChecked(True)
        self.choice.layers.currentIndexChanged.connect(lambda: self.automatic.setChecked(True))
        self.low, self.high = (
            NumberBox(f"{end} level", -1e9, 1e9, 6, f"The {end.lower()} end of the colour bar")
            for end in ("Low", "High")
        )
        tip = "Depths of less confidence are grey, and are not exported"
        self.unsure_below = NumberBox(
            "Confidence below", 0, 1, 4, tip, value=MapStyle.unsure_below, step=0.05
        )
        self._keys = {name: QLabel() for name in ("unscanned", "empty", "lit", "unsure")}
        self._lit_caption = label("Being lit", "muted")
        key = across(
            *(self._keys["unscanned"], label("Not scanned", "muted")),
            *(self._keys["empty"], label("No return", "muted")),
            *(self._keys["unsure"], label("Confidence below", "muted"), self.unsure_below),
            *(self._keys["lit"], self._lit_caption, STRETCH),
        )
        fit = button("Fit", self.fit, "Show the whole picture, Ctrl+0")
        levels, tools = (self.automatic, self.low, self.high), (self.ruler_button, fit)
        head = across(self.choice, *levels, STRETCH, *tools, self.cloud_button, spacing=4)
        below = self.series, self.profile, self.region_bar, self.readout, key
        self.setLayout(down(head, (self._views, 1), *below, margin=6, spacing=4))
        follow_theme(self, self._restyle)

    def _restyle(self, theme: Theme) -> None:
        colours = {"empty": NO_RETURN_COLOUR, "lit": "white", "unsure": theme.unsure}
        for name, key in self._keys.items():
            brush = QBrush(QColor(colours[name])) if name in colours else hatching(theme)
            swatch = QPixmap(16, 16)
            with QPainter(swatch) as painter:
                painter.setPen(QColor(theme.border))
                painter.setBrush(brush)
                painter.drawRect(0, 0, 15, 15)
            key.setPixmap(swatch)

    def _show_ruler(self, shown: bool) -> None:
        self.profile.setVisible(shown)
        self.cloud_button.setChecked(False)
        self.plot.clear_region()
        self.plot.set_ruler(None)
        self.refresh()

    def fit(self) -> None:
        self.plot.fit()
        self.cloud.fit()

    def map_style(self) -> MapStyle:
        layer = self._station.picture.in_known_unit(self.choice.layer())
        style = MapStyle(layer, self.unsure_below.value(), current_theme().unsure)
        levels = self.low.value(), self.high.value()
        manual = not self.automatic.isChecked() and layer.can_span(*levels)
        return replace(style, levels=levels) if manual else style

    def redraw(self) -> None:
        """Update the picture alone, which is cheap enough for every tick."""
        picture, style = self._station.picture, self.map_style()
        if picture is not self.plot.picture:
            self.plot.show_picture(picture)
            self.cloud.fit()
        self.plot.repaint_stale(style)
        if self.cloud.isVisible():
            self.cloud.refresh(picture, style)
        self.readout.show_text(self._under_cursor(style))

    def refresh(self) -> None:
        station, picture = self._station, self._station.picture
        self.choice.offer(picture.has)
        self.plot.bar.show_scale(picture)
        pinned = station.inspection.pinned
        marked = picture.direction_deg(*pinned) if pinned else None
        self.plot.mark(station.aim_deg if station.staring else marked)
        fixed = station.staring or (picture.run and picture.run.header.source)
        self.plot.tool = "ruler" if self.ruler_button.isChecked() else "" if fixed else "region"
        for box, level in zip((self.low, self.high), picture.levels, strict=True):
            box.setVisible(not self.automatic.isChecked())
            if self.automatic.isChecked():
                box.set_value(rounded(level, 5))
        spans = self.choice.layer().can_span(self.low.value(), self.high.value())
        self.high.object_to("" if spans or self.automatic.isChecked() else _NO_SPAN)
        for widget in (self._keys["lit"], self._lit_caption):
            widget.setVisible(station.scanning and picture.is_swept)
        self.series.refresh()
        self.region_bar.refresh()
        if self.profile.isVisible():
            self.profile.refresh(self.map_style())

    def _under_cursor(self, style: MapStyle) -> str:
        picture, place = self.plot.picture, self.plot.hovered
        if self.cloud.isVisible():
            return "Drag to turn, right-drag to move, scroll to zoom."
        if place is None:
            if self._station.staring:
                return "Click to aim the mirrors."
            if not picture.run:
                return "Press Start to scan this frame, or drag a region of it."
            rescan = " drag a region to rescan it," if self.plot.tool == "region" else ""
            return f"Click a pixel to inspect it,{rescan} scroll to zoom."
        x_deg, y_deg = picture.direction_deg(*place)
        where = f"Row {place[0]}, column {place[1]} ({x_deg:.2f}°, {y_deg:.2f}°)"
        return f"{where}:  {picture.reading(style.layer, place)}"
