"""The pixel inspector: which pixel is on show, and its numbers above its plots."""

import math

from PyQt6.QtWidgets import QCheckBox, QGridLayout, QWidget

from lidarctl.inference.posterior.results import LIKELY
from lidarctl.inference.view import PixelView
from lidarctl.model.config import Config
from lidarctl.model.durations import duration
from lidarctl.model.pulse import Pulse
from lidarctl.storage.runs.description import depth_in_words
from ui.gui.model.station import Station
from ui.gui.panels.pixel_plots import PixelPlots, Titles
from ui.gui.panels.widgets import NOTHING, Readout, across, down, label, number

_FACTS = {
    "Depth": "The best estimate",
    "Depth σ": "Its standard error, given that the right peak has been found",
    "Confidence": "Probability that a surface lies within the tolerance of the depth; with no "
    "return, that there is none. It includes the prior, such as what the neighbours say",
    "Error": "Depth less the simulated scene's own",
    "Exposure": "Time spent collecting photons",
    "Signal": "Photons from the surface: a pulse, or in all if the cycles are unknown",
    "Signal σ": "Its standard error",
    "Ambient": "Background photons a nanosecond: in one cycle, or in all if they are unknown",
}


class Inspector(QWidget):
    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station = station
        self._view: PixelView | None = None
        self._chosen: object = None
        self.title = Readout()
        self.follow = QCheckBox("Follow the scan")
        self.follow.setToolTip("Show the pixel being taken. Click the map to stay on one.")
        self.title.setMinimumHeight(self.follow.sizeHint().height())
        self.follow.clicked.connect(self._set_following)
        self.facts = {name: Readout(56, emphasis=1) for name in _FACTS}
        table = QGridLayout()
        table.setVerticalSpacing(0)
        for index, (name, fact) in enumerate(self.facts.items()):
            fact.setToolTip(_FACTS[name])
            table.addWidget(label(name, "muted"), index % 4, index // 4 * 2)
            table.addWidget(fact, index % 4, index // 4 * 2 + 1)
        self.second, self._second_caption = Readout(emphasis=1), label("Second", "muted")
        self.second.setToolTip("The weaker of two surfaces")
        table.addWidget(self._second_caption, 4, 0)
        table.addWidget(self.second, 4, 1, 1, 3)
        width_of = self.second.fontMetrics().horizontalAdvance
        for column, widest in ((1, "+888.8 mm"), (3, "0.00888 / pulse")):
            table.setColumnMinimumWidth(column, width_of(widest))
            table.setColumnStretch(column, len(widest))

        self.canvas = PixelPlots()
        self.setLayout(down(across(self.title, self.follow), table, (self.canvas, 1), margin=6))
        self._show(None)

    def _set_following(self, following: bool) -> None:
        inspection = self._station.inspection
        view = inspection.view
        inspection.pin(None if following or not view else (view.row, view.column))

    def refresh(self) -> None:
        station, inspection = self._station, self._station.inspection
        view, place = inspection.view, inspection.pinned
        self.follow.setChecked(place is None)
        self.follow.setVisible(station.scanning)
        if view and self._off_the_grid():
            self.title.show_text("At {:z.3f}°, {:z.3f}°".format(*station.aim_deg))
        elif view:
            self.title.show_text(f"Row {view.row}, column {view.column}")
        elif place:
            self.title.show_text(f"Row {place[0]}, column {place[1]}: {inspection.absence}")
        else:
            self.title.show_text("No pixel yet: press Start, or Stare")
        if not view and not station.picture.run:
            timing = station.config.timing()
            self.canvas.set_axis(timing.start_m, timing.start_m + timing.range_m)
        run = station.picture.run
        self.canvas.set_titles(
            Titles(
                corrected=not station.picture.nominal_cycles,
                gated=self._config().acquisition.gating != "free-running",
                truth=run.truth_depth_m is not None if run else station.config.rig.kind != "real",
            )
        )
        self.canvas.scanning = station.scanning
        chosen = station.picture, place, station.aiming.wanted if station.staring else None
        if chosen != self._chosen:  # Another pixel's peak would lie outside this zoom.
            self._chosen = chosen
            self.canvas.show_all()
        if view is not self._view:
            self._view = view
            self._show(view)

    def _config(self) -> Config:
        """That with which the pixel on show was taken."""
        run = self._station.picture.run
        return run.config if run and not self._station.staring else self._station.config

    def _off_the_grid(self) -> bool:
        return self._station.staring and self._station.aiming.wanted.angles_deg is not None

    def _show(self, view: PixelView | None) -> None:
        texts, station = [NOTHING] * len(_FACTS), self._station
        run, shown = station.picture.run, self._config()
        for widget in (self._second_caption, self.second):
            widget.setVisible(shown.inference.surfaces > 1)
        self.second.show_text(NOTHING)
        if view:
            no_return = view.no_return > LIKELY
            second_m = view.second_depth_m if view.second_confidence > LIKELY else math.nan
            found = depth_in_words(second_m, view.second_depth_sigma_m)
            found += f", confidence {view.second_confidence:.3f}"
            self.second.show_text(found if math.isfinite(second_m) else "none found")
            pulse = run.header.pulse if run else Pulse.gaussian(shown.laser.pulse_sigma_ps / 1e12)
            truth_m, truth_known = math.nan, False
            if run and run.truth_depth_m is not None and not self._off_the_grid():
                truth_m, truth_known = float(run.truth_depth_m[view.row, view.column]), True
            depth_m = math.nan if no_return else view.depth_m
            texts = [
                "no return" if no_return else number(depth_m, ".3f", "m"),
                number(view.depth_sigma_m * 1e3, ".1f", "mm"),
                number(view.no_return if no_return else view.confidence, ".4f"),
                number((depth_m - truth_m) * 1e3, "+.1f", "mm"),
                duration(view.exposure_s) if view.exposure_s > 0 else NOTHING,
                *_fluxes(view, station.picture.nominal_cycles),
            ]
            for name in ("Depth σ", "Signal", "Signal σ") if no_return else ():
                texts[list(_FACTS).index(name)] = NOTHING
            if truth_known and no_return != math.isnan(truth_m):
                texts[list(_FACTS).index("Error")] = "missed" if no_return else "it is sky"
            self.canvas.show_pixel(view, pulse, depth_m=depth_m, second_m=second_m, truth_m=truth_m)
        else:
            self.canvas.show_nothing()
        for fact, text in zip(self.facts.values(), texts, strict=True):
            fact.show_text(text)


def _fluxes(view: PixelView, nominal_cycles: int | None) -> tuple[str, str, str]:
    signal, sigma, ambient = view.signal_per_pulse, view.signal_sigma_per_pulse, view.ambient_per_ns
    if not nominal_cycles:
        return (
            number(signal, ".3g", "/ pulse"),
            number(sigma, ".2g", "/ pulse"),
            number(ambient, ".3g", "/ ns"),
        )
    return (
        number(round(signal * nominal_cycles, 2), ".4g", "photons"),
        number(round(sigma * nominal_cycles, 1), ".4g", "photons"),
        number(round(ambient * nominal_cycles, 4), ".3g", "photons / ns"),
    )
