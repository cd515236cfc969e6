"""lidarctl gui"""

from pathlib import Path
from typing import Annotated

import typer

from lidarctl.model.errors import InputError
from ui.cli import options


def _last_settings() -> Path | None:
    from lidarctl.model.backends import require_backend
    from lidarctl.storage.config_file import load_config
    from ui.gui import user_files

    path = user_files.settings_path(user_files.default_path())
    if not path.is_file():
        return None
    try:
        require_backend("rig", load_config(path).rig.kind)
    except InputError as error:
        options.say(f"Starting from the defaults, as the last settings cannot be used. {error}")
        return None
    return path


def gui(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[CONFIG.toml | RUN.h5]", help="Settings, or a run to look at."),
    ] = None,
    rig: options.RigKind = None,
    assignments: options.Assignments = None,
    defaults: Annotated[
        bool, typer.Option("--defaults", help="Start from the defaults, not the last settings.")
    ] = False,
) -> None:
    """Open the operator's window. With no settings file, its settings are as you left them."""
    from lidarctl.model.backends import require_backend
    from lidarctl.storage.runs.hdf5 import is_run, opened
    from ui.cli.running import on_stop_signals
    from ui.gui.model.draft import first_settings
    from ui.gui.requirements import require_qt

    run_path = file if file and (file.suffix.lower() in (".h5", ".hdf5") or is_run(file)) else None
    settings_file = (None if run_path else file) or (None if defaults else _last_settings())
    config = options.config_from(settings_file, assignments, rig=rig)
    if not settings_file:  # Another rig need not be able to sweep, so it keeps the plain defaults.
        first = options.config_from(first_settings(), assignments, rig=rig)
        config = first if first.rig.kind == "emulated" else config
    require_backend("rig", config.rig.kind)
    if run_path:
        with opened(run_path):  # A wrong name is refused here, with the usual exit status.
            pass
    require_qt()

    from ui.gui.app import run_gui

    if run_gui(config, run_path.absolute() if run_path else None, on_stop_signals):
        raise typer.Exit(options.INTERRUPTED)
