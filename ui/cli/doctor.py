"""lidarctl doctor"""

import dataclasses
from typing import TYPE_CHECKING, Any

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

    It parks the mirrors, and otherwise moves them by at most 20 mV. The exit status is 1 if a
    check fails.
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
    from lidarctl.acquisition.bench.owner import InstrumentOwner, nobody
    from lidarctl.model.backends import load_backend

    rig_class: Any = load_backend("rig", config.rig.kind)
    label, owner = rig_class.label, InstrumentOwner()
    with owner.borrowed(nobody):
        if not (instruments := owner.instruments_for(config)):
            return [Check("rig", "ok", f"{label}; it has no instruments to check")]
        return [Check("rig", "ok", label), *check_instruments(instruments, config.resolved())]
