"""lidarctl init"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ui.cli import options

if TYPE_CHECKING:
    from lidarctl.model.config import Config


def _can_sweep(config: "Config") -> bool:
    """Judged by the settings alone, as nothing may be connected yet. `doctor` asks the NI card."""
    scanner = config.scanner
    if config.rig.kind == "ideal" or config.tcspc.mode != "t3":
        return False
    generator = scanner.generator or config.emulator.generator
    return scanner.backend == "nidaqmx" or (config.rig.kind == "emulated" and not generator)


def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("lidarctl.toml"),
    rig: options.RigKind = None,
    assignments: options.Assignments = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a configuration with every key explained."""
    from lidarctl.acquisition.bench.instruments import missing_settings
    from lidarctl.model.backends import require_backend
    from lidarctl.storage.config_file import input_files, parse_assignments, save_config
    from lidarctl.storage.files import require_new
    from lidarctl.storage.shell import command_line

    config = options.config_from(None, assignments, rig=rig)
    require_backend("rig", config.rig.kind)
    require_new(path, overwrite, input_files(config))
    if "acquisition.motion" not in parse_assignments(assignments or []):
        config = config.updated({"acquisition.motion": "sweep" if _can_sweep(config) else "step"})
    save_config(config, path)
    missing = missing_settings(config) if config.rig.kind == "real" else {}
    edit = f"Fill in {', '.join(missing)}" if missing else "Edit it"
    typer.echo(f"Wrote {path}. {edit}, then run:")
    commands: list[tuple[str | Path, ...]] = [("scan", path)]
    if config.rig.kind != "ideal":
        calibration = config.rig.calibration or path.with_name(f"{path.stem}-calibration.toml")
        measure = [] if config.rig.calibration else [("calibrate", path, "--out", calibration)]
        commands = [("doctor", path), *measure, ("scan", path, "--calibration", calibration)]
    for words in commands:
        typer.echo(f"  {command_line('lidarctl', *words)}")
