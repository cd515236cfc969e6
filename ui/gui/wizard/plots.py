"""Draws a calibration step's plots side by side, with pyqtgraph."""

import math
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF, Qt
from PyQt6.QtWidgets import QFrame

from calibration.outcome import Plot, Series
from ui.gui.panels.widgets import across, down, holding, label
from ui.gui.theme import Theme, current_theme, follow_theme, style_axis, style_plot

_HEADROOM = 0.3  # The share of the data's range that is left free above it, for the legend.


class PlotRow(QFrame):
    """Shows a line of text until there is something to plot."""

    def __init__(self) -> None:
        super().__init__()
        self.plots: Sequence[Plot] = ()
        self.placeholder = label(role="muted", wrap=True)
        self.placeholder.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._views: list[_View] = []
        self._row = across(self.placeholder, margin=1, spacing=0)
        self.setLayout(self._row)
        self.setFrameShape(QFrame.Shape.StyledPanel)
        self.setMinimumHeight(120)

    def show_plots(self, plots: Sequence[Plot]) -> None:
        if plots is self.plots:
            return
        self.plots = plots
        self.placeholder.setVisible(not plots)
        while len(self._views) < len(plots):
            self._views.append(_View())
            self._row.addWidget(self._views[-1].with_title, 1)
        for index, view in enumerate(self._views):
            view.with_title.setVisible(index < len(plots))
            if index < len(plots):
                view.draw(plots[index])


class _View(pg.PlotWidget):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        # The plot's own title cannot wrap, and would push a narrow plot out of view.
        self._title = label(wrap=True)
        self._title.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.with_title = holding(down(self._title, (self, 1), spacing=2))
        self._item = item = self.getPlotItem()
        item.addLegend(offset=(4, 1), colCount=3, horSpacing=2)
        item.setMouseEnabled(False, False)
        item.layout.setContentsMargins(4, 4, 12, 4)
        style_plot(self)
        self._plot: Plot | None = None
        self._bar: pg.ColorBarItem | None = None
        self._image = pg.ImageItem(axisOrder="row-major")
        follow_theme(self, lambda _: self.draw(self._plot) if self._plot else None)

    def draw(self, plot: Plot) -> None:
        self._plot, item, theme = plot, self._item, current_theme()
        item.clear()
        self._title.setText(plot.title)
        item.setLabel("bottom", plot.x_label, color=theme.muted)
        item.setLabel("left", plot.y_label, color=theme.muted)
        item.legend.setVisible(len(plot.series) > 1)
        if plot.image is not None:
            self._draw_image(plot)
            return
        colours = (theme.posterior, theme.estimate, theme.transient)
        for series, colour in zip(plot.series, colours, strict=False):
            self._draw_series(series, colour, plot.log, theme)
        x = np.concatenate([series.x for series in plot.series])
        y = np.concatenate([series.y for series in plot.series])
        if plot.x_names:
            item.getAxis("bottom").setTicks([list(enumerate(plot.x_names))])
            x, y = np.array([-0.5, len(plot.x_names) - 0.5]), np.append(y, 0)
        if plot.log:
            x, y = np.log10(x), np.log10(y)
            item.getAxis("bottom").setTicks([_log_ticks(x.min(), x.max())])
            item.getAxis("left").setTicks([_log_ticks(y.min(), y.max())])
        if (y := y[np.isfinite(y)]).size:
            span = np.ptp(y) or abs(y[0]) or 1
            top = y.max() + span * _HEADROOM * (len(plot.series) > 1)
            item.setRange(xRange=(x.min(), x.max()), yRange=(y.min(), top), padding=0.04)

    def _draw_series(self, series: Series, colour: str, log: bool, theme: Theme) -> None:
        x, y = (np.log10(series.x), np.log10(series.y)) if log else (series.x, series.y)
        if series.style == "bars":
            brushes = [theme.posterior, theme.estimate, theme.transient][: len(x)]
            self._item.addItem(pg.BarGraphItem(x=x, height=y, width=0.6, brushes=brushes, pen=None))
            return
        looks = {
            "line": {"pen": pg.mkPen(colour), "antialias": len(x) < 1000},
            "guide": {"pen": pg.mkPen(theme.text, style=Qt.PenStyle.DashLine)},
            "points": {
                "pen": None, "symbol": "o", "symbolSize": 7 if len(x) < 50 else 3,
                "symbolBrush": colour, "symbolPen": None,
            },
        }  # fmt: skip
        self._item.plot(x, y, name=series.label, connect="finite", **looks[series.style])

    def _draw_image(self, plot: Plot) -> None:
        assert plot.image is not None
        left, right, bottom, top = plot.extent
        known = plot.image[np.isfinite(plot.image)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        levels = low, max(high, low * 1.01, 1e-12)
        self._image.setImage(plot.image[::-1], levels=levels)
        self._image.setRect(QRectF(left, bottom, right - left, top - bottom))
        self._item.addItem(self._image)
        self._item.setAspectLocked(True)
        self._item.setRange(xRange=(left, right), yRange=(bottom, top), padding=0)
        if self._bar is None:
            self._bar = pg.ColorBarItem(
                levels, 12, pg.colormap.get("viridis"), interactive=False, colorMapMenu=False
            )
            self._bar.setImageItem(self._image, self._item)
            self._bar.axis.setWidth(55)
            self._item.layout.setColumnFixedWidth(4, 14)
        self._bar.setLevels(levels)
        style_axis(self._bar.axis)


def _log_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Ticks between two logarithms. The more decades they span, the fewer each one gets."""
    steps = range(1, 10) if high - low < 0.7 else (1, 2, 5) if high - low < 2.5 else (1,)
    values = [s * 10.0**d for d in range(math.floor(low), math.ceil(high) + 1) for s in steps]
    return [(math.log10(value), f"{value:g}") for value in values]
