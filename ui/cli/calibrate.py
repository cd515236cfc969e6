"""lidarctl calibrate"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from lidarctl.model.errors import InputError, RunError
from ui.cli import options

if TYPE_CHECKING:
    from calibration.api import Job
    from calibration.outcome import Outcome
    from lidarctl.acquisition.events import Event
    from lidarctl.model.devices import Request

_LABEL_WIDTH = 16  # Characters. It is fixed, as results are printed before all labels are known.


def calibrate(
    config: options.ConfigFile = None,
    rig: Annotated[str | None, Option(metavar="KIND", help="emulated or real.")] = None,
    steps: Annotated[
        list[str] | None,
        Option(
            metavar="NAME,NAME",
            help="Only these of: dark, dead-time, ambient, pulse, background, lag, angles, gate, "
            "overheads, advice.",
        ),
    ] = None,
    update: Annotated[
        Path | None,
        Option(metavar="FILE", help="Renew these steps in a calibration, and keep the others."),
    ] = None,
    target_m: Annotated[
        float | None,
        options.number(
            "The flat target's distance, by default 2. With --yes: it is there now.", "M"
        ),
    ] = None,
    sheet_mm: Annotated[
        str | None,
        Option(metavar="WIDTHxHEIGHT", help="The sheet for the angles. By default A3: 420x297."),
    ] = None,
    block_laser: Annotated[
        bool, Option("--block-laser", help="Measure ambient light with the beam blocked.")
    ] = False,
    map_side: Annotated[
        int, Option(metavar="N", help="Points a side of the ambient map; 0 for none.")
    ] = 5,
    signal: Annotated[
        float | None, options.number("Advise for this many photons a pulse, not those seen.")
    ] = None,
    assignments: options.Assignments = None,
    out: Annotated[
        Path | None, Option(metavar="FILE.toml", help="By default, named after the time.")
    ] = None,
    overwrite: options.Overwrite = False,
    yes: Annotated[
        bool, Option("--yes", help="Ask nothing, and skip the steps that need a person.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Measure what scans assume about the rig, and save it with a report beside it."""
    chosen = options.config_from(config, assignments, rig=rig)
    rig_is_set = any(text.strip().startswith("rig.kind") for text in assignments or [])
    if not (config or rig or rig_is_set):
        options.say("No configuration or --rig given, so this calibrates the emulated rig.")
        chosen = chosen.updated({"rig.kind": "emulated"})

    from calibration.api import Job
    from calibration.options import Options

    terminal = _Terminal(as_json)
    job = Job(
        chosen,
        out,
        steps or None,
        options=Options(target_m, block_laser, map_side, signal, _parse_sheet_mm(sheet_mm)),
        update=update,
        overwrite=overwrite,
        operator=None if yes else terminal.ask,
        config_file=config,
    )
    options.say(f"Calibrating the {job.session.label}. Intervals and ± are 95 %.")
    try:
        terminal.run(job)
    except BaseException:
        if job.path:
            options.say(f"The finished steps are saved. {_how_to_complete(job)}")
        raise
    if as_json:
        options.print_json(
            {
                "path": job.path and str(job.path),
                "report": job.report and str(job.report),
                "measured": list(job.session.outcomes),
                "failed": job.failed,
                "skipped": job.skipped,
                "calibration": job.path and job.session.calibration.model_dump(mode="json"),
            }
        )
    elif job.path:
        typer.echo(f"{'Saved':<{_LABEL_WIDTH}}{job.path} and {job.report}")
        typer.echo(f"{'Use it':<{_LABEL_WIDTH}}with --calibration, or as rig.calibration")
    if not job.path:
        raise RunError("No step gave a result, so nothing was saved.")
    if job.failed:
        raise RunError(f"Failed, and not stored: {', '.join(job.failed)}. {_how_to_complete(job)}")


def _parse_sheet_mm(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        width_mm, height_mm = map(float, re.split("[xX×]", text))
    except ValueError:
        raise InputError(f"--sheet-mm {text}: write WIDTHxHEIGHT, such as 420x297.5.") from None
    return width_mm, height_mm


def _how_to_complete(job: "Job") -> str:
    from lidarctl.storage.shell import command_line

    assert job.path
    missing = ",".join(name for name in job.step_names if name not in job.session.outcomes)
    where = command_line("--update", job.path, "--steps", missing)
    return f"Measure the rest with {where}" if missing else f"See {job.path}."


class _Terminal:
    """A calibration at the terminal: its prompts and results, Ctrl+C and SIGTERM."""

    def __init__(self, as_json: bool) -> None:
        from lidarctl.acquisition.control import Control

        self._as_json, self._prompting = as_json, False
        self._control = Control(self._show_notice)

    def run(self, job: "Job") -> None:
        from calibration.steps import STEPS
        from ui.cli.running import on_stop_signals

        with on_stop_signals(self._interrupt):
            job.run(self._control, lambda name: options.say(f"{STEPS[name].title}..."), self._show)

    def ask(self, request: "Request") -> None:
        self._prompting = True
        try:
            self._control.checkpoint()
            options.ask_operator(request)
        finally:
            self._prompting = False

    def _interrupt(self) -> None:
        """Stop at the next block, so that no exchange with an instrument is cut in two."""
        self._control.request_stop()
        if self._prompting:
            raise KeyboardInterrupt

    def _show_notice(self, event: "Event") -> None:
        from lidarctl.acquisition.events import Notice

        if isinstance(event, Notice):
            options.say(f"{event.kind.capitalize()}: {event.message}")

    def _show(self, result: "Outcome | RunError") -> None:
        from calibration.outcome import StepFailed

        if isinstance(result, RunError):
            options.say(f"{'Failed' if isinstance(result, StepFailed) else 'Skipped'}: {result}")
            return
        for label, text in result.lines.items():
            typer.echo(f"{label:<{_LABEL_WIDTH}}{text}", err=self._as_json)
        for warning in result.warnings:
            options.say(f"Warning: {warning}")
