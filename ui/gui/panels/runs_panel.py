"""The runs in the folder, newest first, and an account of the one on show."""

import html
from pathlib import Path

from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QFrame, QListWidget, QListWidgetItem, QTextBrowser, QWidget

from lidarctl.api.run import Run
from lidarctl.storage.runs.description import describe
from ui.gui.background import Worker, explain
from ui.gui.model.station import Station
from ui.gui.panels.map_panel import Guard
from ui.gui.panels.parts import STRETCH, Readout, across, action_button, down

_MOST_RUNS = 200


def _runs_in(folder: Path) -> list[str]:
    paths = [path for path in folder.glob("*.h5") if not path.name.startswith(".")]
    paths.sort(key=lambda path: path.stat().st_mtime, reverse=True)
    return [path.name for path in paths[:_MOST_RUNS]]


def _account_of(run: Run) -> str:
    lines = [("Run", run.path.name), *describe(run).items()]
    lines += [(notice["kind"].capitalize(), notice["message"]) for notice in run.account.notices]
    return "<br>".join(f"<b>{name}</b> {html.escape(text)}" for name, text in lines)


class RunsPanel(QWidget):
    def __init__(
        self, station: Station, guard: Guard, choose_folder: QAction, actions: list[QAction]
    ) -> None:
        super().__init__()
        self._station, self._guard = station, guard
        self._worker = Worker(self, "run-list")
        self._listed: object = None
        self._folder = Readout()
        self.names = QListWidget()
        self.names.setToolTip("Click a run to open it")
        self.names.itemClicked.connect(self._open)
        self.names.itemActivated.connect(self._open)
        self.account = QTextBrowser()
        self.account.setPlaceholderText("Every scan is saved, and listed here.")
        for box in (self.names, self.account):
            box.setFrameShape(QFrame.Shape.NoFrame)
            box.setMinimumHeight(40)
        head = across(self._folder, action_button(choose_folder))
        buttons = across(*map(action_button, actions), STRETCH, spacing=4)
        layout = down(head, self.names, self.account, buttons, margin=6)
        layout.setStretch(1, 2)
        layout.setStretch(2, 3)
        self.setLayout(layout)

    def _open(self, item: QListWidgetItem) -> None:
        self._guard(lambda: self._station.open_run(self._station.folder / item.text()))

    def refresh(self) -> None:
        station = self._station
        folder, run = station.folder, station.picture.run
        self.names.setEnabled(station.activity is None)
        if (folder, run, station.runs_ended) == self._listed:
            return
        self._listed = folder, run, station.runs_ended
        self._folder.show_text(f"Saving in {folder.name or folder}")
        self._folder.setToolTip(str(folder))
        self._worker.submit(lambda: _runs_in(folder), self._list, lambda _: self._list([]))
        if run and not station.scanning:
            self._worker.submit(
                lambda: _account_of(run),
                self.account.setHtml,
                lambda error: self.account.setPlainText(explain(error)),
            )
        else:
            self.account.clear()

    def _list(self, names: list[str]) -> None:
        self.names.clear()
        self.names.addItems(names)
        run = self._station.picture.run
        if run and run.path.parent == self._station.folder and run.path.name in names:
            self.names.setCurrentRow(names.index(run.path.name))
