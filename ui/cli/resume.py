"""lidarctl resume"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ui.cli import options


def resume(
    run: Annotated[Path, Argument(metavar="RUN.h5", help="A stopped, failed or killed run.")],
    config: Annotated[
        Path | None,
        Argument(metavar="CONFIG.toml", help="Gives new ports, addresses, timeouts or retries."),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="SECTION.KEY=VALUE",
            help="A new port, address, timeout or retry count; repeatable.",
        ),
    ] = None,
    time_s: Annotated[
        float | None, options.number("Sweep for this much more rig time, even if it is finished.")
    ] = None,
    yes: options.Unattended = False,
    as_json: options.AsJson = False,
) -> None:
    """Finish a run that was cut short, or add light to a sweep.

    The run keeps its own settings, scene and calibration. Only how the instruments are reached
    can change.
    """
    from lidarctl.api.controller import ScanController
    from lidarctl.api.run import open_run
    from lidarctl.storage.config_file import parse_assignments
    from lidarctl.storage.runs.leftovers import tidy_folder
    from ui.cli.running import operator_for, run_and_report
    from ui.cli.summary import report

    if time_s is None and (earlier := open_run(run)).status == "finished":
        tidy_folder(run.parent)  # It may have been killed in its last moment.
        options.say(
            f"{run} is complete already." + " --time-s N sharpens it." * earlier.config.sweeps
        )
        report(earlier, as_json)
        return
    controller = ScanController.resuming(
        run,
        operator=operator_for(yes),
        config=config,
        settings=parse_assignments(assignments or []),
        time_s=time_s,
    )
    run_and_report(controller, as_json, replace_picture=True)
