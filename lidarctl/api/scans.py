"""Scans in one call."""

from collections.abc import Mapping
from typing import Any

from lidarctl.acquisition.rig import nobody
from lidarctl.api.controller import ScanController
from lidarctl.api.run import Run
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.storage.flags import PathLike, configure


def scan(
    config: Config | PathLike | None = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    operator: Operator = nobody,
    **flags: Any,
) -> Run:
    """Scan, save and return a run. Further keywords are those of `configure`."""
    chosen = configure(config, **flags)
    inputs = [] if isinstance(config, Config) else [config]
    return ScanController(chosen, out, operator=operator, overwrite=overwrite, inputs=inputs).run()


def resume(
    path: PathLike,
    *,
    operator: Operator = nobody,
    config: Config | PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Run:
    """Complete a run that was stopped, failed or was killed."""
    return ScanController.resuming(path, operator=operator, config=config, settings=settings).run()
