"""lidarctl scan"""

from pathlib import Path
from typing import Annotated

from typer import Option

from ui.cli import options


def scan(
    config: options.ConfigFile = None,
    rig: options.RigKind = None,
    scene: Annotated[
        str | None,
        Option(
            metavar="NAME|FILE",
            help="leaves, stairs, bust, office, random, wall, poles, veil, corner, or a file.",
        ),
    ] = None,
    size: Annotated[str | None, Option(metavar="ROWSxCOLS", help="Pixels, as in 64x128.")] = None,
    gating: Annotated[
        str | None,
        Option(metavar="POLICY", help="fixed, uniform, free-running, thompson or search."),
    ] = None,
    estimator: Annotated[str | None, Option(metavar="NAME", help="map or coates.")] = None,
    exposure_us: Annotated[
        float | None, options.number("Each pixel's exposure; with --stop-below, the cap.")
    ] = None,
    stop_below: Annotated[
        float | None, options.number("Move on once 1 - confidence is below this.", "EPS")
    ] = None,
    stop_sigma_mm: Annotated[float | None, options.number("Also stay until this precise.")] = None,
    motion: Annotated[
        str | None,
        Option(metavar="step|sweep", help="Instruments: stop at each pixel, or keep moving."),
    ] = None,
    range_m: options.RangeWindow = None,
    surfaces: options.Surfaces = None,
    prior: Annotated[
        list[str] | None,
        Option(
            metavar="KIND|FILE",
            help="uniform, flatness, neighbours, a depth map, an earlier run or a photo. "
            "Give a kind and a file to combine them.",
        ),
    ] = None,
    calibration: Annotated[
        Path | None, Option(metavar="FILE", help="From lidarctl calibrate.")
    ] = None,
    assignments: options.Assignments = None,
    seed: Annotated[int | None, Option(metavar="N", help="Seeds every random choice.")] = None,
    out: Annotated[
        Path | None, Option(metavar="RUN.h5", help="By default, named after the time.")
    ] = None,
    repeat: Annotated[
        int, Option(metavar="N", help="Take N frames, RUN-001.h5 and on; each guides the next.")
    ] = 1,
    overwrite: options.Overwrite = False,
    yes: options.Unattended = False,
    as_json: options.AsJson = False,
) -> None:
    """Scan, and save the run with a picture beside it.

    With no flags: search gating, the neighbours prior, and stopping below 0.005. A named --gating
    means a uniform prior and a fixed exposure unless you say otherwise.
    """
    chosen = options.config_from(
        config,
        assignments,
        rig=rig,
        scene=scene,
        size=options.parse_size(size),
        gating=gating,
        estimator=estimator,
        exposure_us=exposure_us,
        stop_below=stop_below,
        stop_sigma_mm=stop_sigma_mm,
        motion=motion,
        range_m=options.parse_range_m(range_m),
        surfaces=surfaces,
        prior=prior,
        calibration=calibration,
        seed=seed,
    )

    from lidarctl.api.controller import ScanController
    from ui.cli.running import operator_for, run_and_report

    controller = ScanController(
        chosen, out, operator=operator_for(yes), overwrite=overwrite, repeat=repeat, inputs=[config]
    )
    run_and_report(controller, as_json, replace_picture=overwrite)
