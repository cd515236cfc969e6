"""Scans and calibrations in one call."""

from collections.abc import Mapping
from typing import Any, overload

from lidarctl.acquisition.bench.owner import InstrumentOwner, nobody
from lidarctl.api.controller import ScanController
from lidarctl.api.given import split_flags
from lidarctl.api.run import Run, open_run
from lidarctl.inference.policies.custom import GatingFunction
from lidarctl.model.backends import load_backend
from lidarctl.model.config import Config
from lidarctl.model.devices import Operator
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.flags import PathLike, configure, names_run


def controller_for(
    config: Config | PathLike | None,
    connection: InstrumentOwner | None = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    operator: Operator = nobody,
    repeat: int | None = None,
    inputs: tuple[PathLike, ...] = (),
    independent: bool = False,
    interval_s: float | None = None,
    **flags: Any,
) -> ScanController:
    """The controller that `scan` runs."""
    named, given = split_flags(flags)
    return ScanController(
        configure(config, **named),
        out,
        operator=operator,
        overwrite=overwrite,
        repeat=1 if repeat is None else repeat,
        connection=connection,
        independent=independent,
        interval_s=interval_s,
        like=config if names_run(config) and not isinstance(config, Config) else None,
        inputs=inputs if isinstance(config, Config) else (config, *inputs),
        **given,
    )


def carry_out(controller: ScanController, repeat: int | None) -> Run | list[Run]:
    run = controller.run()
    return run if repeat is None else [open_run(path) for path in controller.frames]


@overload
def scan(config: Config | PathLike | None = None, *, repeat: int, **flags: Any) -> list[Run]: ...
@overload
def scan(config: Config | PathLike | None = None, *, repeat: None = None, **flags: Any) -> Run: ...
def scan(
    config: Config | PathLike | None = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    operator: Operator = nobody,
    repeat: int | None = None,
    **flags: Any,
) -> Run | list[Run]:
    """Scan, save and return a run. Each doubt is a `LidarWarning`.

    Args:
        config: The settings, their TOML file, or a run to repeat. By default, those of
            `lidarctl scan`.
        out: The run file. By default it is named after the time.
        overwrite: Whether a run that is there may be replaced.
        operator: Called when a person must do something at the bench; returns once it is done.
        repeat: Take this many frames, each with the last as its prior, and return a list of them.
        **flags: Those of `configure`. Here `scene` and `prior` may also be depth maps in metres,
            and `gating` a function that takes a `LivePixel`. `independent` and `interval_s` are
            as for `ScanController`.
    """
    controller = controller_for(
        config, out=out, overwrite=overwrite, operator=operator, repeat=repeat, **flags
    )
    return carry_out(controller, repeat)


def resume(
    path: PathLike,
    *,
    operator: Operator = nobody,
    config: Config | PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    gating: GatingFunction | None = None,
    time_s: float | None = None,
) -> Run:
    """Complete a run that was stopped, failed or was killed, or sharpen a swept one.

    Args:
        path: The run file.
        operator: As for `scan`.
        config: Settings, or their file, with other ports, addresses, libraries, timeouts or
            retries. Any other key that is neither at its default nor as in the run is refused.
        settings: Such changes by key, as in `{"delayer.port": "COM5"}`.
        gating: The function again, if the run was taken with one.
        time_s: Sweep for this much more rig time, even if the run is finished.
    """
    return ScanController.resuming(
        path, operator=operator, config=config, settings=settings, gating=gating, time_s=time_s
    ).run()


def calibrate(config: Config | PathLike, **options: Any) -> Calibration:
    """Measure, save and return a calibration, as `lidarctl calibrate` does.

    Args:
        config: The rig's settings, or their file.
        **options: `out`, `steps`, `update`, `overwrite`, `operator`, `target_m`, `block_laser`,
            `map_side`, `signal_per_pulse` and `sheet_mm`, as for `calibration.calibrate`.
    """
    calibration: Calibration = load_backend("procedure", "calibrate")(config, **options)
    return calibration
