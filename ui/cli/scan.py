"""lidarctl scan"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ui.cli import options
from ui.cli.options import flag, number, with_flags

_SETTING_FLAGS = {
    "rig": options.RigKind,
    "scene": flag(
        str,
        "leaves, stairs, bust, office, random, wall, poles, veil, corner, or a file.",
        "NAME|FILE",
    ),
    "size": flag(str, "Pixels, as in 64x128, or one number for both.", "ROWSxCOLS"),
    "gating": flag(str, "fixed, uniform, free-running, thompson or search.", "POLICY"),
    "estimator": flag(str, "map or coates.", "NAME"),
    "exposure_us": Annotated[
        float | None, number("Each pixel's exposure; with --stop-below, the cap.")
    ],
    "max_exposure_us": Annotated[
        float | None, number("Cap each pixel's light, and change nothing else.")
    ],
    "time_s": Annotated[float | None, number("Sweeps: the best frame in this rig time.")],
    "stop_below": Annotated[
        float | None, number("Move on once 1 - confidence is below this.", "EPS")
    ],
    "stop_sigma_mm": Annotated[float | None, number("Also stay until this precise.")],
    "motion": flag(str, "Instruments: stop at each pixel, or keep moving.", "step|sweep"),
    "range_m": options.RangeWindow,
    "surfaces": options.Surfaces,
    "prior": flag(
        list[str],
        "uniform, flatness, neighbours, a depth map, an earlier run or a photo. "
        "Give a kind and a file to combine them.",
        "KIND|FILE",
    ),
    "calibration": flag(Path, "From lidarctl calibrate.", "FILE"),
}
"""Each reaches `configure` as the keyword of that name."""


@with_flags(_SETTING_FLAGS)
def scan(
    config: Annotated[
        Path | None,
        Argument(metavar="CONFIG.toml|RUN.h5", help="Settings, or a run to take again."),
    ] = None,
    assignments: options.Assignments = None,
    seed: Annotated[int | None, Option(metavar="N", help="Seeds every random choice.")] = None,
    out: Annotated[
        Path | None, Option(metavar="RUN.h5", help="By default, named after the time.")
    ] = None,
    repeat: Annotated[
        int, Option(metavar="N", help="Take N frames, RUN-001.h5 and on; each guides the next.")
    ] = 1,
    independent: Annotated[
        bool, Option("--independent", help="With --repeat: no frame guides the next.")
    ] = False,
    interval_s: Annotated[
        float | None, number("With --repeat: begin frames this far apart.")
    ] = None,
    overwrite: options.Overwrite = False,
    yes: options.Unattended = False,
    as_json: options.AsJson = False,
    **flags: Any,
) -> None:
    """Scan, and save the run with a picture beside it.

    With no flags: search gating, the neighbours prior, and stopping below 0.005. A named --gating
    means a uniform prior and a fixed exposure unless you say otherwise. A sweep ends when it
    expects under 0.8 % of the frame to be wrong.
    """
    flags["range_m"] = options.parse_range_m(flags["range_m"])
    chosen = options.config_from(config, assignments, seed=seed, **flags)

    from lidarctl.api.controller import ScanController
    from lidarctl.storage.flags import names_run
    from ui.cli.running import operator_for, run_and_report

    controller = ScanController(
        chosen,
        out,
        operator=operator_for(yes),
        overwrite=overwrite,
        repeat=repeat,
        inputs=[config],
        like=config if names_run(config) else None,
        independent=independent,
        interval_s=interval_s,
    )
    run_and_report(controller, as_json, replace_picture=overwrite)
