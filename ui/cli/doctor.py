"""lidarctl doctor"""

import dataclasses
from typing import TYPE_CHECKING

import typer

from ui.cli import options

if TYPE_CHECKING:
    from lidarctl.acquisition.bench.doctor import Check
    from lidarctl.model.config import Config

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red"}


def doctor(
    config: options.ConfigFile = None,
    rig: options.RigKind = None,
    assignments: options.Assignments = None,
    as_json: options.AsJson = False,
) -> None:
    """Check this computer and each instrument, without scanning.

    The mirrors stay at rest. The exit status is 1 if a check fails.
    """
    chosen = options.config_from(config, assignments, rig=rig)

    from lidarctl.acquisition.bench.doctor import check_computer

    checks = check_computer() + _check_rig(chosen)
    healthy = all(check.status != "failed" for check in checks)
    if as_json:
        options.print_json({"ok": healthy, "checks": [dataclasses.asdict(c) for c in checks]})
    else:
        width = max(len(check.name) for check in checks)
        for check in checks:
            status = typer.style(f"{check.status:7}", fg=_COLOURS[check.status])
            typer.echo(f"{status}  {check.name:{width}}  {check.message}")
    if not healthy:
        raise typer.Exit(1)


def _check_rig(config: "Config") -> list["Check"]:
    from lidarctl.acquisition.bench.doctor import Check, check_instruments
    from lidarctl.acquisition.bench.instruments import Instruments
    from lidarctl.acquisition.instrument_rig import InstrumentRig
    from lidarctl.acquisition.rig import create_rig, nobody

    if config.rig.kind == "real":
        # Not through the rig, which would stop at a field of view that is out of reach.
        config = config.resolved()
        checks = check_instruments(Instruments.from_config(config, nobody), config)
        return [Check("rig", "ok", InstrumentRig.label), *checks]
    rig = create_rig(config)
    if not isinstance(rig, InstrumentRig):
        return [Check("rig", "ok", f"{rig.label}; it has no instruments to check")]
    return [Check("rig", "ok", rig.label), *check_instruments(rig.instruments, rig.config)]
