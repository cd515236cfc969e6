"""The runs in the folder, newest first, and the name, notes and account of the one on show."""

import html
from pathlib import Path

import pyqtgraph as pg
from PyQt6.QtCore import QSize, Qt
from PyQt6.QtGui import QAction, QIcon, QImage, QPixmap
from PyQt6.QtWidgets import QFrame, QLineEdit, QListWidget, QListWidgetItem, QWidget

from lidarctl.api.run import Run
from lidarctl.storage.runs.description import describe
from ui.gui.background import Worker, explain
from ui.gui.model.run_list import ListedRun, RunList
from ui.gui.model.setting_names import in_window_words
from ui.gui.model.station import Station
from ui.gui.panels.widgets import STRETCH, Readout, across, action_button, down, text_box

_THUMBNAIL = QSize(44, 44)


def thumbnail(listed: ListedRun) -> QIcon:
    image = pg.functions.ndarray_to_qimage(listed.argb, QImage.Format.Format_ARGB32)
    icon = QIcon(pixmap := QPixmap(image.scaled(_THUMBNAIL, Qt.AspectRatioMode.KeepAspectRatio)))
    icon.addPixmap(pixmap, QIcon.Mode.Selected)  # Untinted, as its colours are depths.
    return icon


def _account_of(run: Run) -> str:
    lines = [("File", run.path.name), *describe(run).items()]
    lines = [line for line in lines if line[0] not in ("Name", "Notes")]  # They have their fields.
    lines += [(notice["kind"].capitalize(), notice["message"]) for notice in run.account.notices]

    def reworded(name: str, text: str) -> str:
        return text if name == "File" else in_window_words(text)

    return "<br>".join(f"<b>{name}</b> {html.escape(reworded(name, text))}" for name, text in lines)


class RunsPanel(QWidget):
    def __init__(self, station: Station, folder: QAction, adopt: QAction) -> None:
        super().__init__()
        self._station = station
        self._worker, self.run_list = Worker(self, "run-account"), RunList(self, station)
        self._listed: list[ListedRun] = []
        self._run: Run | None = None
        self._described: object = None
        self._folder = Readout()
        self.names = QListWidget()
        self.names.setWordWrap(True)
        self.names.setIconSize(_THUMBNAIL)
        self.names.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.names.itemClicked.connect(self._open)
        self.names.itemActivated.connect(self._open)
        self.name, self.notes = QLineEdit(), QLineEdit()
        for field, words in ((self.name, "Name of this run"), (self.notes, "Notes")):
            field.setPlaceholderText(words)
            field.editingFinished.connect(self.save_labels)
        self.account = text_box("Every scan is saved, and listed here.")
        self.names.setFrameShape(QFrame.Shape.NoFrame)
        for box in (self.names, self.account):
            box.setMinimumHeight(40)
        head = across(self._folder, action_button(folder))
        foot = across(action_button(adopt), STRETCH)
        body = (self.names, 1), self.name, self.notes, (self.account, 1)
        self.setLayout(down(head, *body, foot, margin=6))

    def _open(self, item: QListWidgetItem) -> None:
        path: Path = item.data(Qt.ItemDataRole.UserRole)
        self._station.carry_out(lambda: self._station.open_run(path))

    def save_labels(self) -> None:
        """Save the name and notes in the run they were typed for, even if another is on show."""
        run, station = self._run, self._station
        typed = {"name": self.name, "notes": self.notes}
        changes = {key: field.text().strip() for key, field in typed.items() if field.isModified()}
        for field in typed.values():
            field.setModified(False)
        if run and changes:
            station.files.submit(
                lambda: run.relabel(**changes),
                lambda _: self.run_list.expire(),
                station.messages.report,
            )

    def refresh(self) -> None:
        station = self._station
        run = None if station.scanning else station.picture.run
        self.names.setEnabled(station.activity is None)
        self._folder.show_text(f"Saving in {station.folder.name or station.folder}")
        self._folder.setToolTip(str(station.folder))
        self.run_list.refresh()
        if self.run_list.runs is not self._listed or run is not self._run:
            self._list(run)
        if (run, station.runs_saved) != self._described:
            self._described = run, station.runs_saved
            self._describe(run)

    def _describe(self, run: Run | None) -> None:
        self.save_labels()
        self._run = run
        self.name.setText(run.labels.name if run else "")
        self.notes.setText(run.labels.notes if run else "")
        for field in (self.name, self.notes):
            field.setEnabled(run is not None)
        self.account.clear()
        if run:
            self._worker.submit(
                lambda: _account_of(run),
                self.account.setHtml,
                lambda error: self.account.setPlainText(explain(error)),
            )

    def _list(self, shown: Run | None) -> None:
        if self.run_list.runs is not self._listed:
            self._listed = self.run_list.runs
            self.names.clear()
            for listed in self._listed:
                item = QListWidgetItem(thumbnail(listed), f"{listed.title}\n{listed.facts}")
                item.setData(Qt.ItemDataRole.UserRole, listed.path)
                item.setToolTip(html.escape(f"{listed.path.name} {listed.notes}"))
                self.names.addItem(item)
        paths = [listed.path for listed in self._listed]
        self.names.setCurrentRow(paths.index(shown.path) if shown and shown.path in paths else -1)
