"""Commands that ask for a file, and then read or write it on a worker thread."""

from collections.abc import Callable
from pathlib import Path

from PyQt6.QtWidgets import QFileDialog, QWidget

from lidarctl.model.config import Config
from lidarctl.model.errors import StateError
from lidarctl.storage.config_file import input_files, load_config, save_config
from lidarctl.storage.files import require_new, side_file
from lidarctl.storage.formats.exports import EXPORT_FORMATS, export
from lidarctl.storage.formats.reading import ENDINGS
from lidarctl.storage.runs.hdf5 import is_run
from ui.gui.model.draft import first_settings
from ui.gui.model.run_list import ListedRun
from ui.gui.model.station import Station
from ui.gui.questions import ask
from ui.gui.recording_dialog import RecordingDialog

_SETTINGS = "Settings (*.toml)"
_UPRIGHT_CLOUD = "Point cloud with y upwards, left-handed (*.ply)"


class FileCommands:
    def __init__(self, parent: QWidget, station: Station) -> None:
        self._parent, self._station, self._messages = parent, station, station.messages

    def ask_to_open(self, title: str, kinds: str) -> Path | None:
        folder, kinds = str(self._station.folder), f"{kinds};;All files (*)"
        name, _ = QFileDialog.getOpenFileName(self._parent, title, folder, kinds)
        return Path(name) if name else None

    def ask_to_save(
        self,
        title: str,
        suggestion: Path,
        kinds: dict[str, str],
        write: Callable[[Path, str], str],
    ) -> None:
        """`kinds` maps the dialog's filters to file endings.

        `write` gets the path and the chosen filter, may overwrite, and returns a line for the log.
        """
        name, kind = QFileDialog.getSaveFileName(
            self._parent, title, str(suggestion), ";;".join(kinds)
        )
        if not name:
            return
        whole = Path(name).suffix.lower() in kinds.values()
        path = Path(name if whole else name + kinds.get(kind, next(iter(kinds.values()))))

        def save() -> None:
            self._messages.tell(f"Writing {path.name}…")
            self._station.files.submit(
                lambda: write(path, kind), self._messages.tell, self._messages.report
            )

        if not whole and path.is_file():  # The dialog never saw this name, so it gave no warning.
            ask(self._parent, f"{path.name} exists already.", {"Replace it": save})
        else:
            save()

    def choose_and_open(self) -> None:
        kinds = f"Runs and recordings (*{' *'.join(ENDINGS)})"
        if path := self.ask_to_open("Open a run or a recording", kinds):
            self.open(path)

    def open(self, path: Path) -> None:
        """A run, settings, or another program's recording."""
        station = self._station

        def show(a_run: bool) -> None:
            if station.activity is None:
                station.open_run(path) if a_run else RecordingDialog(self._parent, station, path)

        if station.activity or station.calibration:
            raise StateError("Stop the rig before you open a file.")
        if path.suffix.lower() == ".toml":
            self._load_settings(path)
        else:
            station.files.submit(lambda: is_run(path), show, self._messages.report)

    def offer_to_resume(self, runs: list[ListedRun]) -> None:
        """At the start, if the newest run in the folder was left unfinished."""
        station = self._station
        if not (runs and runs[0].unfinished) or station.activity or station.picture.run:
            return
        newest = runs[0]

        def answer(resume: bool) -> Callable[[], None]:
            return lambda: station.carry_out(lambda: station.open_run(newest.path, resume=resume))

        text = f"The last run is not finished: {newest.title} ({newest.facts})."
        ask(self._parent, text, {"Resume the scan": answer(True), "Only show it": answer(False)})

    def export_run(self, unsure_below: float) -> None:
        """Export the run on show, without the unsure depths that the map draws grey."""
        if not (run := self._station.picture.run):
            return

        def write(path: Path, kind: str) -> str:
            axes = "y-up" if kind == _UPRIGHT_CLOUD else None
            export(run, path, min_confidence=unsure_below, axes=axes, overwrite=True)
            return f"Exported {path.name}, with depths of confidence {unsure_below:g} or more."

        kinds = {f"{text} (*{ending})": ending for ending, text in EXPORT_FORMATS.items()}
        kinds[_UPRIGHT_CLOUD] = ".ply"
        self.ask_to_save("Export the run", side_file(run.path, ""), kinds, write)

    def choose_settings(self) -> None:
        if path := self.ask_to_open("Load settings", _SETTINGS):
            self._load_settings(path)

    def _load_settings(self, path: Path) -> None:
        self._station.files.submit(
            lambda: load_config(path), lambda config: self._use(config, path), self._messages.report
        )

    def adopt_settings(self) -> None:
        if run := self._station.picture.run:
            self._use(run.config, run.path)

    def _use(self, config: Config, source: Path) -> None:
        self._station.draft.replace(config)
        self._messages.tell(f"Loaded the settings of {source.name}.")

    def default_settings(self) -> None:
        text = "Every setting goes back to its default, the rig's ports and calibration too."
        draft = self._station.draft
        ask(self._parent, text, {"Use the defaults": lambda: draft.replace(first_settings())})

    def save_settings(self) -> None:
        config = self._station.draft.checked()

        def write(path: Path, kind: str) -> str:
            require_new(path, True, input_files(config))
            save_config(config, path)
            return f"Saved {path.name}."

        suggestion = self._station.folder / "lidarctl.toml"
        self.ask_to_save("Save the settings", suggestion, {_SETTINGS: ".toml"}, write)

    def choose_folder(self) -> None:
        station = self._station
        name = QFileDialog.getExistingDirectory(self._parent, "Save runs in", str(station.folder))
        if name:
            station.folder = Path(name)
