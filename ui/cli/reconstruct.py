"""lidarctl reconstruct"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ui.cli import options

Variable = Annotated[
    str | None, Option(metavar="NAME", help="Which array holds the photons, if several could.")
]
TimeAxis = Annotated[
    int | None, Option(metavar="N", help="Which axis of the histograms is time, counting from 0.")
]


def reconstruct(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="A run, .ptu, .pt3, raw T3 records, .npy, .npz, HDF5 or .mat."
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
    channel: Annotated[
        int | None, Option(metavar="N", help="One T3 channel, from 1. By default all.")
    ] = None,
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
        settings=parse_assignments(assignments or []),
        overwrite=overwrite,
    )
    report(run, as_json, replace_picture=overwrite)
