"""lidarctl reconstruct"""

import re
import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lidarctl.model.errors import InputError, LidarWarning
from ui.cli import options

Variable = Annotated[
    str | None, Option(metavar="NAME", help="Which array holds the photons, if several could.")
]
TimeAxis = Annotated[
    int | None, Option(metavar="N", help="Which axis of the histograms is time, counting from 0.")
]
Channel = Annotated[
    int | None,
    Option(metavar="N", help="One detector channel, as info lists them. By default all."),
]
Values = Annotated[
    str | None,
    Option(metavar="counts|times", help="Whether an array holds histograms or arrival times."),
]
Curve = Annotated[
    int | None, Option(metavar="N", help="One curve of a file of histograms, counting from 1.")
]
SyncChannel = Annotated[
    int | None, Option(metavar="N", help="The channel of T2 time tags that has the laser's pulses.")
]
Rows = Annotated[
    int | None,
    Option(metavar="N", help="Rows of the picture that markers or a list of pixels make."),
]
Columns = Annotated[int | None, Option(metavar="N", help="Its columns.")]
Markers = Annotated[
    str | None,
    Option(metavar="START,STOP,FRAME", help="The markers' numbers, such as 1,2,3; 0 for none."),
]
LinePulses = Annotated[
    int | None, Option(metavar="N", help="Laser pulses that a line lasts, without its fly-back.")
]
SkipLines = Annotated[
    int | None, Option(metavar="N", help="Settling lines at the start of each frame.")
]
TwoWay = Annotated[
    bool | None, Option("--two-way/--one-way", help="Whether every second row runs backwards.")
]
LagPulses = Annotated[
    int | None, Option(metavar="N", help="Laser pulses by which the mirror trails the markers.")
]


def parse_markers(text: str | None) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\s*\d(\s*[, ]\s*\d){2}\s*", text):
        raise InputError(f"--markers {text}: write START,STOP,FRAME, such as 1,2,3 or 1,0,3.")
    return [int(number) for number in re.findall(r"\d", text)]


def reconstruct(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="A run, a PicoQuant file, NumPy, MATLAB, HDF5, JSON or text."
        ),
    ],
    bin_ps: Annotated[
        float | None,
        Option(
            metavar="N",
            help="Bin width. If the file or --unit-ps gives the file's own, bin anew to this.",
        ),
    ] = None,
    unit_ps: Annotated[
        float | None,
        Option(metavar="N", help="One step of the file's times, if it differs from --bin-ps."),
    ] = None,
    period_ns: Annotated[float | None, Option(metavar="N", help="The laser's period.")] = None,
    cycles: Annotated[
        int | None,
        Option(metavar="N", help="Cycles a pixel, each armed at time 0. Corrects pile-up."),
    ] = None,
    dead_time_ns: Annotated[
        float | None,
        Option(
            metavar="N",
            help="The detector ran freely with this dead time, and cycles are laser pulses. "
            "Corrects pile-up.",
        ),
    ] = None,
    pulse_sigma_ps: Annotated[
        float | None,
        Option(metavar="N", help="Width of a Gaussian pulse. By default the shape is estimated."),
    ] = None,
    estimator: Annotated[str | None, Option(metavar="NAME", help="map or coates.")] = None,
    prior: Annotated[
        str | None,
        Option(
            metavar="KIND|FILE",
            help="spatial (for a photon or two a pixel), pooled, uniform, flatness, neighbours, or "
            "a depth map.",
        ),
    ] = None,
    range_m: options.RangeWindow = None,
    surfaces: options.Surfaces = None,
    variable: Variable = None,
    time_axis: TimeAxis = None,
    channel: Channel = None,
    values: Values = None,
    curve: Curve = None,
    sync_channel: SyncChannel = None,
    rows: Rows = None,
    columns: Columns = None,
    markers: Markers = None,
    line_pulses: LinePulses = None,
    skip_lines: SkipLines = None,
    two_way: TwoWay = None,
    lag_pulses: LagPulses = None,
    assignments: options.Assignments = None,
    out: Annotated[
        Path | None, Option(metavar="RUN.h5", help="By default FILE-reconstructed.h5, here.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Estimate depths from recorded photons, and save a run with a picture beside it."""
    from lidarctl.api import recordings as api
    from lidarctl.storage.config_file import parse_assignments
    from ui.cli.summary import report

    # The summary has the same notices.
    with warnings.catch_warnings(action="ignore", category=LidarWarning):
        run = api.reconstruct(
            file,
            out,
            bin_ps=bin_ps,
            unit_ps=unit_ps,
            period_ns=period_ns,
            cycles=cycles,
            dead_time_ns=dead_time_ns,
            pulse_sigma_ps=pulse_sigma_ps,
            estimator=estimator,
            prior=prior,
            range_m=options.parse_range_m(range_m),
            surfaces=surfaces,
            variable=variable,
            time_axis=time_axis,
            channel=channel,
            values=values,
            curve=curve,
            sync_channel=sync_channel,
            rows=rows,
            columns=columns,
            markers=parse_markers(markers),
            line_pulses=line_pulses,
            skip_lines=skip_lines,
            two_way=two_way,
            lag_pulses=lag_pulses,
            settings=parse_assignments(assignments or []),
            overwrite=overwrite,
        )
    report(run, as_json, replace_picture=overwrite)
