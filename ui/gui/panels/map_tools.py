"""What appears under the map once a region or a line has been dragged."""

import math

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QWidget

from lidarctl.model.config.scan import MAX_SIDE_PIXELS, Region
from lidarctl.storage.runs.description import knows_angles
from ui.gui.model.layers import MapStyle
from ui.gui.model.picture import profile_of
from ui.gui.model.runs import for_region
from ui.gui.model.station import Station
from ui.gui.panels.map_plot import MapPlot
from ui.gui.panels.number_box import NumberBox
from ui.gui.panels.time_estimate import TimeEstimate
from ui.gui.panels.widgets import Readout, across, button, down
from ui.gui.theme import CurvePlot


class RegionBar(QWidget):
    plane_wanted = pyqtSignal(object, object, arguments=["run", "region"])

    def __init__(self, station: Station, plot: MapPlot) -> None:
        super().__init__()
        self._station, self._plot = station, plot
        self._region: Region | None = None
        self.rows, self.columns = (
            NumberBox(
                f"The region's {unit}",
                1,
                MAX_SIDE_PIXELS,
                4,
                f"The new run's {unit}",
                unit=unit,
                value=1,
                whole=True,
            )
            for unit in ("rows", "columns")
        )
        self._size, self.time = Readout(), TimeEstimate()
        self.rescan = button(
            "Rescan region", lambda: station.carry_out(self._rescan), role="primary"
        )
        clear = button("Clear", plot.clear_region)
        self.plane = button("Fit a plane", self._ask_for_plane, "The residuals of a flat target")
        boxes = across(self._size, self.rows, self.columns, self.rescan, clear)
        self.setLayout(down(boxes, across((self.time, 1), self.plane), spacing=2))
        self.hide()

    def refresh(self) -> None:
        if self._plot.getViewBox().dragging and self.isHidden():
            return  # The bar would shrink the map under the pointer.
        region = self._plot.region()
        self.setVisible(region is not None)
        self.rescan.setEnabled(self._station.available)
        self.plane.setEnabled(bool(self._plot.picture.run) and not self._station.scanning)
        if region and region != self._region:
            grid = self._plot.picture.grid
            height_deg = (region[2] - region[0]) * grid.fov_y_deg
            width_deg = (region[3] - region[1]) * grid.fov_x_deg
            # As many pixels along the longer side as the map has, and at least twice as fine.
            share = (region[3] - region[1]) / (grid.region[3] - grid.region[1])
            per_deg = max(
                max(grid.shape) / max(height_deg, width_deg), 2 * share * grid.columns / width_deg
            )
            for box, side_deg in ((self.rows, height_deg), (self.columns, width_deg)):
                box.set_value(min(max(round(side_deg * per_deg), 1), MAX_SIDE_PIXELS))
            self._size.show_text(f"{width_deg:.2f}° × {height_deg:.2f}°")
        self._region = region
        if region and not (self.rows.refusal or self.columns.refusal):
            config, size = self._station.draft.config, (self.rows.count(), self.columns.count())
            self.time.estimate(for_region(config, self._plot.picture, region, *size))

    def _ask_for_plane(self) -> None:
        self.plane_wanted.emit(self._plot.picture.run, self._region)

    def _rescan(self) -> None:
        if self._region:
            self._station.rescan(self._region, self.rows.count(), self.columns.count())
            self._plot.setFocus()  # As the bar goes, a number box would get the keyboard.


class ProfileView(QWidget):
    """The layer along the ruler, and how far apart its ends are."""

    def __init__(self, plot: MapPlot) -> None:
        super().__init__()
        self._plot = plot
        self._shown: object = None
        self.measures = Readout()
        self._chart = CurvePlot("posterior", margins=(4, 6, 8, 6))
        self._chart.setLabel("bottom", "Along the line (°)")
        self.curve = self._chart.curve
        self.setLayout(down(self._chart, self.measures, spacing=2))
        self.setFixedHeight(160)

    def refresh(self, style: MapStyle) -> None:
        picture, ends = self._plot.picture, self._plot.ruler
        if (picture, picture.version, ends) == self._shown:
            return
        self._shown = picture, picture.version, ends
        if not (picture.run and ends):
            self.curve.clear()
            self.measures.show_text("Drag a line across the map.")
            return
        profile = profile_of(picture, style, *ends)
        self._chart.setLabel("left", style.layer.unit or style.layer.name)
        self.curve.setData(profile.along_deg, profile.values)
        text = f"{profile.along_deg[-1]:.2f}° long. An end has no sure depth."
        if math.isfinite(profile.length_m):
            right, up, ahead = profile.ends_m[1] - profile.ends_m[0]
            text = (
                f"The ends are {profile.length_m:.3f} m apart: "
                f"{right:+.3f} right, {up:+.3f} up, {ahead:+.3f} ahead"
            )
        assumed = "" if knows_angles(picture.run) else "For an assumed field of view. "
        self.measures.show_text(assumed + text)
