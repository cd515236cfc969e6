"""lidarctl init"""

from pathlib import Path
from typing import Annotated

import typer

from ui.cli import options


def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("lidarctl.toml"),
    rig: options.RigKind = None,
    assignments: options.Assignments = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a configuration with every key explained."""
    from lidarctl.acquisition.connection import missing_settings
    from lidarctl.model.backends import require_backend
    from lidarctl.storage.config_file import save_config
    from lidarctl.storage.files import require_new

    config = options.config_from(None, assignments, rig=rig)
    require_backend("rig", config.rig.kind)
    require_new(path, overwrite)
    save_config(config, path)
    real = config.rig.kind == "real"
    missing = missing_settings(config) if real else {}
    edit = f"Fill in {', '.join(missing)}" if missing else "Edit it"
    typer.echo(f'Wrote {path}. {edit}, then run: lidarctl {"doctor" if real else "scan"} "{path}"')
