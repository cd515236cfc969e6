"""lidarctl gui"""

from pathlib import Path
from typing import Annotated

import typer

from ui.cli import options


def gui(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[CONFIG.toml | RUN.h5]", help="Settings, or a run to look at."),
    ] = None,
    rig: options.RigKind = None,
    assignments: options.Assignments = None,
) -> None:
    """Open the operator's window. With no argument it is on a simulated rig, ready to scan."""
    from lidarctl.model.backends import require_backend
    from lidarctl.storage.runs.hdf5 import is_run, opened
    from ui.cli.running import on_stop_signals
    from ui.gui.requirements import require_qt

    run_path = file if file and (file.suffix.lower() in (".h5", ".hdf5") or is_run(file)) else None
    config = options.config_from(None if run_path else file, assignments, rig=rig)
    require_backend("rig", config.rig.kind)
    if run_path:
        with opened(run_path):  # A wrong name is refused here, with the usual exit status.
            pass
    require_qt()

    from ui.gui.app import run_gui

    if run_gui(config, run_path.absolute() if run_path else None, on_stop_signals):
        raise typer.Exit(130)
