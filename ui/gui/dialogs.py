"""Commands that begin by asking for a file. The reading and writing happen on a worker."""

from pathlib import Path

from PyQt6.QtWidgets import QFileDialog, QWidget

from lidarctl.model.config import Config
from lidarctl.storage.config_file import load_config, save_config
from lidarctl.storage.files import require_new
from lidarctl.storage.formats.exports import EXPORT_FORMATS, export
from ui.gui.model.station import Station

_SETTINGS = "Settings (*.toml)"


def _ask_to_open(parent: QWidget, title: str, folder: Path, kinds: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, str(folder), f"{kinds};;All files (*)")
    return Path(name) if name else None


def _ask_to_save(
    parent: QWidget, title: str, suggestion: Path, kinds: dict[str, str]
) -> tuple[Path, bool] | None:
    """The path, and whether the dialog has had its chance to warn of a file of that name."""
    name, kind = QFileDialog.getSaveFileName(parent, title, str(suggestion), ";;".join(kinds))
    if not name:
        return None
    if Path(name).suffix.lower() in kinds.values():
        return Path(name), True
    return Path(name + kinds.get(kind, next(iter(kinds.values())))), False


def open_run(parent: QWidget, station: Station) -> None:
    if path := _ask_to_open(parent, "Open a run", station.folder, "Runs (*.h5)"):
        station.open_run(path)


def export_run(parent: QWidget, station: Station, unsure_below: float) -> None:
    """Depths that are grey on the map are left out."""
    if not (run := station.picture.run):
        return
    kinds = {f"{text} (*{ending})": ending for ending, text in EXPORT_FORMATS.items()}
    if chosen := _ask_to_save(parent, "Export the run", run.path.with_suffix(""), kinds):
        path, confirmed = chosen
        station.desk.tell(f"Exporting {path.name}…")
        station.files.submit(
            lambda: export(run, path, min_confidence=unsure_below, overwrite=confirmed),
            lambda _: station.desk.tell(
                f"Exported {path.name}, with depths of confidence {unsure_below:g} or more."
            ),
            station.desk.report,
        )


def load_settings(parent: QWidget, station: Station) -> None:
    if path := _ask_to_open(parent, "Load settings", station.folder, _SETTINGS):

        def use(config: Config) -> None:
            station.draft.replace(config)
            station.desk.tell(f"Loaded the settings of {path.name}.")

        station.files.submit(lambda: load_config(path), use, station.desk.report)


def save_settings(parent: QWidget, station: Station) -> None:
    config, suggestion = station.draft.checked(), station.folder / "lidarctl.toml"
    if chosen := _ask_to_save(parent, "Save the settings", suggestion, {_SETTINGS: ".toml"}):
        path, confirmed = chosen

        def save() -> None:
            require_new(path, overwrite=confirmed)
            save_config(config, path)

        station.files.submit(
            save, lambda _: station.desk.tell(f"Saved {path.name}."), station.desk.report
        )


def choose_folder(parent: QWidget, station: Station) -> None:
    if name := QFileDialog.getExistingDirectory(parent, "Save runs in", str(station.folder)):
        station.folder = Path(name)
