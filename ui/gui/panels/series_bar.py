"""A slider over the frames of a series, shown while one of them is on the map."""

from pathlib import Path

from PyQt6.QtCore import QSignalBlocker, Qt
from PyQt6.QtWidgets import QSlider, QWidget

from lidarctl.api.run import Run
from lidarctl.api.series import frame_paths
from ui.gui.model.station import Station
from ui.gui.panels.widgets import Readout, across


def _frames_of(run: Run) -> list[Path]:
    """Those that are beside it. There are none if it has been renamed."""
    if not (series := run.account.series):
        return []
    paths = frame_paths(run.path.parent / f"{Path(series['name']).name}.h5", series["frames"])
    there = set(run.path.parent.iterdir()) if run.path.parent.is_dir() else set()
    return [path for path in paths if path in there] if run.path in paths else []


class SeriesBar(QWidget):
    def __init__(self, station: Station) -> None:
        super().__init__()
        self._station = station
        self._shown: Run | None = None
        self._paths: list[Path] = []
        self._wanted: Path | None = None
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setPageStep(1)
        self.slider.setAccessibleName("Frame of the series")
        self.slider.valueChanged.connect(lambda at: setattr(self, "_wanted", self._paths[at]))
        self.caption = Readout(self.fontMetrics().horizontalAdvance("Frame 888 of 888, 88:88:88.8"))
        self.setLayout(across(self.caption, (self.slider, 1)))
        self.hide()

    def refresh(self) -> None:
        station = self._station
        run = None if station.activity else station.picture.run
        if run is not self._shown:
            self._shown, self._paths = run, _frames_of(run) if run else []
            self.setVisible(len(self._paths) > 1)
            if run and run.path in self._paths:
                series, began = run.account.series, run.account.began[11:21]
                self.caption.show_text(f"Frame {series['frame']} of {series['frames']}, {began}")
                if not (self._wanted or self.slider.isSliderDown()):
                    with QSignalBlocker(self.slider):
                        self.slider.setRange(0, len(self._paths) - 1)
                        self.slider.setValue(self._paths.index(run.path))
        if self._wanted and not station.files.busy:  # Frames that a drag has passed are skipped.
            path, self._wanted = self._wanted, None
            if run:
                station.open_run(path, keep_pixel=True)
