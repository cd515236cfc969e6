"""Reconstructions in one call."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from lidarctl.api.run import Run, open_run
from lidarctl.model.errors import LidarWarning
from lidarctl.reconstruction.binning import TimingOptions
from lidarctl.reconstruction.pipeline import Reconstruction
from lidarctl.storage.files import PathLike
from lidarctl.storage.formats.options import ReadingOptions
from lidarctl.storage.runs.leftovers import tidy_folder
from lidarctl.storage.runs.side_files import SideFiles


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
    background: PathLike | None = None,
    estimator: str | None = None,
    prior: PathLike | None = None,
    range_m: tuple[float, float] | None = None,
    surfaces: int | None = None,
    variable: str | None = None,
    time_axis: int | None = None,
    channel: int | None = None,
    values: str | None = None,
    curve: int | None = None,
    sync_channel: int | None = None,
    rows: int | None = None,
    columns: int | None = None,
    markers: Sequence[int] | None = None,
    line_pulses: int | None = None,
    skip_lines: int | None = None,
    two_way: bool | None = None,
    lag_pulses: int | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Callable[[str], object] | None = None,
) -> Run:
    """Estimate depths from a recording or an earlier run, and save them as a new run.

    The keywords are the options of `lidarctl reconstruct`. Each guess about the file, and any
    photons left out, give a `LidarWarning` and a notice in the run.

    Args:
        path: The recording or run.
        out: The new run. By default NAME-reconstructed.h5, in the current folder.
        bin_ps: One step of the file's times. If the file or `unit_ps` gives that, the width to bin
            to.
        unit_ps: One step of the file's times, if it differs from `bin_ps`.
        period_ns: The laser's period. Later arrival times are folded into it.
        cycles: Cycles a pixel, each armed at time 0 and ended by its first photon. Corrects
            pile-up.
        dead_time_ns: Of a detector that ran freely; cycles are then laser pulses. Corrects pile-up.
        pulse_sigma_ps: Width of a Gaussian pulse. By default the shape is estimated.
        background: A recording or run of the same bench with no target in the beam. By default the
            background is learnt from what all pixels share.
        estimator: "map" or "coates".
        prior: "uniform", "pooled", "spatial", "flatness", "neighbours", or a depth map's file.
        range_m: Look only between these true ranges, (near, far).
        surfaces: 1 or 2, the surfaces to find in each pixel.
        variable: Which array holds the photons, if several could.
        time_axis: Which of its axes is time, counting from 0.
        channel: One detector channel, as `info` lists them. By default all.
        values: Whether an array holds the "counts" of histograms, or arrival "times".
        curve: One curve of a file of histograms, counting from 1.
        sync_channel: The channel of T2 time tags that has the laser's pulses.
        rows: Of the picture that a file's markers or its list of pixels make.
        columns: Likewise.
        markers: The numbers of the line-start, line-stop and frame markers; 0 for none.
        line_pulses: The laser pulses that a line lasts, without its fly-back.
        skip_lines: Settling lines at the start of each frame.
        two_way: Whether every second row was scanned backwards.
        lag_pulses: By how many laser pulses the mirror trails the markers.
        settings: As `--set`, such as `{"rig.time_zero_ps": 1200}`.
        overwrite: Replace `out` if it exists. An input is never replaced.
        progress: Called with a few words as each stage of the work begins.

    Raises:
        MissingOption: The file leaves something open. Its `option` is the keyword to pass.
        InputError: The file cannot be read, or an option is wrong.
    """
    keywords = locals()  # The two groups of options take theirs by name.
    reading = ReadingOptions(**{f.name: keywords[f.name] for f in fields(ReadingOptions)})
    timing = TimingOptions(**{f.name: keywords[f.name] for f in fields(TimingOptions)})
    changes = dict(settings or {})
    if pulse_sigma_ps is not None:
        changes |= {"laser.pulse_sigma_ps": pulse_sigma_ps, "laser.pulse_file": None}
    for name, value in {"estimator": estimator, "range_m": range_m, "surfaces": surfaces}.items():
        if value is not None:
            changes[f"inference.{name}"] = value
    measured = None if background is None else Path(background)
    reconstruction = Reconstruction(
        Path(path), reading, timing, prior, changes, measured, progress or (lambda stage: None)
    )
    replaced = None
    if overwrite and out is not None:
        tidy_folder(Path(out).parent)  # A spent journal would pass for a scan in progress.
        replaced = SideFiles.of(Path(out))
    run = open_run(reconstruction.write(out, overwrite))
    doubts = [notice["message"] for notice in run.account.notices]
    for message in doubts + (replaced.remove([path, background, *run.files()]) if replaced else []):
        warnings.warn(message, LidarWarning, stacklevel=2)
    return run
