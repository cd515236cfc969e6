"""Reconstructions in one call."""

from collections.abc import Mapping
from typing import Any

from lidarctl.api.run import Run, open_run
from lidarctl.reconstruction.pipeline import Options, reconstruct_into
from lidarctl.storage.flags import PathLike
from lidarctl.storage.formats.recording import Selection


def reconstruct(
    path: PathLike,
    out: PathLike | None = None,
    *,
    bin_ps: float | None = None,
    unit_ps: float | None = None,
    period_ns: float | None = None,
    cycles: int | None = None,
    dead_time_ns: float | None = None,
    pulse_sigma_ps: float | None = None,
    estimator: str | None = None,
    prior: PathLike | None = None,
    range_m: tuple[float, float] | None = None,
    surfaces: int | None = None,
    variable: str | None = None,
    time_axis: int | None = None,
    channel: int | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Run:
    """Estimate depths from a recording or an earlier run, and save them as a new run.

    The keywords are the options of `lidarctl reconstruct`; `settings` is `--set`.
    """
    changes = dict(settings or {})
    if pulse_sigma_ps is not None:
        changes |= {"laser.pulse_sigma_ps": pulse_sigma_ps, "laser.pulse_file": None}
    if estimator is not None:
        changes["inference.estimator"] = estimator
    if range_m is not None:
        changes["inference.range_m"] = range_m
    if surfaces is not None:
        changes["inference.surfaces"] = surfaces
    selection = Selection(variable, time_axis, channel)
    options = Options(bin_ps, unit_ps, period_ns, cycles, dead_time_ns, prior, selection)
    return open_run(reconstruct_into(path, out, options, changes, overwrite))
